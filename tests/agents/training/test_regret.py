import numpy as np
import pytest
from agreement import assert_mean
from hypothesis import given, settings
from hypothesis import strategies as st
from simulations import started

from mcra_gym.agents.training.regret import expected_failures, fewest_failures


@pytest.mark.parametrize(
    ("backlog", "load", "channels", "error_prob", "p", "replicas"),
    [
        (0, 0.1, 10, 0.2, 1.0, 4),
        (3, 0.2, 10, 0.0, 0.7, 2),
        (200, 0.1, 10, 0.4, 0.05, 1),
        (2, 0.05, 64, 0.5, 1.0, 20),
        (1, 0.1, 4, 0.3, 1.0, 4),
    ],
)
def test_expected_failures_are_the_channels_mean(backlog, load, channels, error_prob, p, replicas):
    system = {"channels": channels, "load": load, "error_prob": error_prob}
    simulator = started(100_000, initial_backlog=backlog, **system)
    simulator.step(p, replicas)
    hidden = simulator.state.hidden
    failed_alone = (hidden["replicas_sent"] == replicas) & (hidden["delivered"] == 0)
    for lone_weight in (1.0, 0.0):
        state = float(backlog), load * channels, channels, error_prob, lone_weight
        failures = hidden["backlog"] - (1 - lone_weight) * failed_alone
        assert_mean(failures, expected_failures(*state, p, replicas))


@settings(deadline=None, derandomize=True)
@given(st.integers(0, 100), st.floats(0.01, 0.3), st.integers(4, 64), st.floats(0, 0.5))
def test_no_control_does_clearly_better_than_the_best(backlog, load, channels, error_prob):
    system = float(backlog), load * channels, channels, error_prob, 1.0
    controls = [(1.0, k) for k in range(1, channels + 1)] + [(p, 1) for p in np.logspace(-2, 0)]
    least = min(expected_failures(*system, *control) for control in controls)
    # p = M/N is a shade off the optimum where N is uncertain.
    assert fewest_failures(*system) <= 1.005 * least + 1e-12
