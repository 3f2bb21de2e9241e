import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcra_gym import Scenario, evaluate
from mcra_gym.baselines.planner.procedure.streaks import holding_cost, new_streaks, safe_replicas
from mcra_gym.baselines.planner.procedure.system import new_system
from mcra_gym.control import Setting
from mcra_gym.theory.success import loss_probabilities

pytestmark = pytest.mark.slow


def chain(slots=16, **keywords):
    system = new_system(Setting.of(Scenario(**keywords)), None)[0]
    return new_streaks(system, slots), system


@pytest.mark.parametrize("replicas", [1, 3, 7])
def test_the_chance_of_failure_in_a_crowd_is_exact(replicas):
    streaks, _ = chain(channels=10, error_prob=0.2, max_attempts=3)
    found = streaks.failure_probs[replicas - 1, 1:, 0]
    exact = loss_probabilities(len(found), 10, (0.2,), replicas, "exact")[0]
    np.testing.assert_allclose(found, exact, atol=1e-8)


def test_two_devices_that_only_each_other_can_spoil_fail_together():
    streaks, _ = chain(channels=6, error_prob=0, max_attempts=3)
    np.testing.assert_allclose(streaks.correlations[:3, 2], 1)


@pytest.mark.parametrize(
    ("keywords", "p", "replicas"),
    [
        ({"channels": 11, "error_prob": 0.4, "utilization": 0.35, "max_attempts": 5}, 1.0, 4),
        ({"channels": 6, "error_prob": 0, "utilization": 0.5, "max_attempts": 4}, 1.0, 2),
        ({"channels": 16, "utilization": 0.5, "max_attempts": 3, "power_ramping": True}, 0.8, 2),
        ({"utilization": 0.5, "max_attempts": 4, "grants": 3}, 1.0, 2),
        ({"utilization": 0.5, "max_attempts": 4, "feedback_loss": 0.1}, 1.0, 2),
        ({"utilization": 0.3, "max_attempts": 6, "energy_price": 0.5}, 1.0, 2),
    ],
)
def test_a_long_hold_costs_in_each_slot_about_what_a_simulation_does(keywords, p, replicas):
    streaks, system = chain(**keywords)
    short, long = (
        holding_cost(streaks._replace(slots=slots), system, system["known_rate"], p, replicas)
        for slots in (200, 300)
    )
    simulated = evaluate(f"Fixed(p={p}, replicas={replicas})", slots=2_000_000, **keywords)
    # The chain fits a slot's outcome by two moments, so it is not exact.
    assert (long - short) / 100 / system["channels"] == pytest.approx(simulated.cost, rel=0.1)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    channels=st.integers(1, 20),
    error_prob=st.floats(0, 0.95),
    max_attempts=st.integers(1, 30),
    rate=st.floats(0, 30),
    p=st.floats(0.56, 1),
    replicas=st.integers(1, 20),
)
def test_any_hold_has_a_cost_and_never_gains_replicas(rate, p, replicas, **keywords):
    streaks, system = chain(load=0.001, **keywords)
    replicas = min(replicas, keywords["channels"])
    assert 0 <= holding_cost(streaks, system, rate, p, replicas) < np.inf
    assert 1 <= safe_replicas(streaks, system, rate, p, replicas) <= replicas
