import warnings

import pytest

from mcra_gym import receiver
from mcra_gym.reports import speed, workloads
from mcra_gym.slot.receiver_code import SlowReceiverWarning


def test_measuring_an_older_id_gives_no_deprecation_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        workloads.single_steps("MCRA-Train-v0", (0.5, 0.3))
        workloads.vector_steps("MCRA-Train-v0", (0.5, 0.3), lanes=2)
    assert [str(each.message) for each in caught if "out of date" in str(each.message)] == []


@pytest.mark.slow
def test_the_receiver_that_is_timed_as_python_is_not_compiled():
    physics = receiver(speed._CollisionsInPython())
    with pytest.warns(SlowReceiverWarning):
        workloads.vector_steps("MCRA-v0", (1.0, 2.0), lanes=2, receiver=physics)
