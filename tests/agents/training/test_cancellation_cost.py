import numpy as np
import pytest
from scipy import stats

from mcra_gym import make_scenario
from mcra_gym.agents.training.cancellation_cost import expected_cost, has_moments, heard_moments
from mcra_gym.control.announcement import plain_control

CHANNELS, RATE, PRICE = 16, 4.0, 0.25


def summed_cost(backlog, p, replicas):
    """Over the arrivals and then the transmitters, where the kernel splits old and new devices."""
    heard, squared = heard_moments(CHANNELS, 0.2)[replicas - 1]
    cost = 0.0
    for arrivals in range(40):
        present = backlog + arrivals
        chances = stats.binom.pmf(np.arange(len(heard)), present, p)
        costs = PRICE * (squared - 2 * present * heard) - heard
        cost += stats.poisson.pmf(arrivals, RATE) * chances @ costs
    return cost


@pytest.mark.parametrize(
    ("backlog", "p", "replicas"), [(0, 1.0, 4), (3, 1.0, 2), (9, 0.6, 3), (800, 0.01, 3), (5, 0, 1)]
)
def test_the_expected_cost_agrees_with_a_plain_sum(backlog, p, replicas):
    ours = expected_cost(
        heard_moments(CHANNELS, 0.2),
        backlog,
        RATE,
        plain_control(float(p), replicas, CHANNELS),
        PRICE,
    )
    assert ours == pytest.approx(summed_cost(backlog, p, replicas), rel=1e-5, abs=1e-9)


@pytest.mark.parametrize(
    "more", [{"feedback_delay": 1}, {"feedback_interval": 2}, {"lifetime": 3}, {"grants": 5}]
)
def test_what_the_table_does_not_describe_is_played_instead(more):
    assert has_moments(make_scenario("coded"))
    assert not has_moments(make_scenario("coded", **more))
