import numpy as np
import pytest

from mcra_gym import InputError, Scenario
from mcra_gym.baselines import ACB
from mcra_gym.channel.state import SEEN
from mcra_gym.control import Setting, View


def log_ps(controller, busy_channels):
    """After each of these slots of ten channels."""
    controller.reset(Setting.of(Scenario()), 1)
    seen, found = np.zeros(1, SEEN), []
    for busy in busy_channels:
        seen["idle"], seen["collided"] = 10 - busy, busy
        found.append(np.log(controller.act(View(seen, queue=None))[0][0]))
    return found


def test_by_default_it_only_integrates_the_error():
    assert log_ps(ACB(gain=1), [0, 10, 8, 0, 0]) == pytest.approx([0, -0.5, -0.8, -0.3, 0])


def test_smoothing_takes_a_running_mean_of_the_error():
    # From the 0.5 of an idle cell, the error moves halfway to −0.5 in each slot.
    assert log_ps(ACB(gain=1, smoothing=2), [10] * 3) == pytest.approx([0, -0.25, -0.625])


def test_the_proportional_term_follows_the_error_and_does_not_add_up():
    assert log_ps(ACB(gain=0, proportional=2), [10, 10, 5, 0]) == pytest.approx([-1, -1, 0, 0])


def test_only_the_rise_is_limited():
    assert log_ps(ACB(gain=1, max_rise=0.1), [10, 0, 5]) == pytest.approx([-0.5, -0.4, -0.3])


@pytest.mark.parametrize(
    ("name", "value"), [("smoothing", 0.5), ("proportional", -1), ("max_rise", "fast")]
)
def test_a_bad_option_is_refused_by_name(name, value):
    with pytest.raises(InputError, match=name):
        ACB(**{name: value})
