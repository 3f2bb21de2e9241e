"""The costs that Universal learns from where a slot has laws."""

import numpy as np
import pytest
from agreement import assert_mean
from simulations import started

from mcra_gym import make_scenario
from mcra_gym.agents.training.counterfactual.capacity import crowd_of
from mcra_gym.agents.training.counterfactual.expected import ExpectedCosts
from mcra_gym.agents.training.counterfactual.trials import TERMS, Actions, Trials, fitted_terms

pytestmark = pytest.mark.slow  # their kernels take long to compile


def fitted(scenario, rate=None):
    expected = ExpectedCosts(1)
    expected.fit(0, scenario, crowd_of(scenario), rate or scenario.mean_load * scenario.channels)
    return expected


def costs_of(scenario, backlog, p, replicas, rate=None):
    log_p = np.log(np.broadcast_to(p, (1, len(replicas))), dtype=np.float32)
    expected = fitted(scenario, rate)
    return expected.of(np.array([0]), np.array([backlog]), log_p, np.array(replicas))[0]


@pytest.mark.parametrize(
    ("system", "backlog"),
    [
        ({"load": 0.1}, 0),
        ({"load": 0.2, "feedback_interval": 3}, 6),
        ({"load": 0.2, "cancellation": True}, 3),
        ({"load": 0.3, "receiver": "PowerLevels(3)", "feedback_interval": 2}, 9),
    ],
    ids=str,
)
def test_they_are_the_means_of_trials(system, backlog):
    p, replicas, lanes = [1, 1, 1, 0.8, 0.5], [1, 2, 3, 1, 2], 2000
    simulator = started(lanes, initial_backlog=backlog, **system)
    scenario = simulator.scenario
    terms = fitted_terms(scenario, crowd_of(scenario), scenario.feedback_interval)
    controls = np.array([p, replicas, [scenario.channels] * len(p)])[:, None].repeat(lanes, axis=1)
    one_class = np.zeros(len(p), int), np.zeros((lanes, 1), int)
    actions = Actions(controls, np.ones((lanes, len(p)), bool), *one_class)
    trials = Trials(np.array([terms], TERMS), np.random.default_rng(0))
    tried = trials.costs(simulator.state, np.arange(lanes), actions) / terms.hold
    for samples, cost in zip(tried.T, costs_of(scenario, backlog, p, replicas), strict=True):
        assert_mean(samples, cost, 0.01 * cost)  # the laws are sampled too


def test_a_lone_device_is_lost_only_if_all_its_replicas_are():
    scenario = make_scenario(load=0, error_prob=0.5)
    costs = costs_of(scenario, 1, 1.0, [1, 2, 3])
    assert costs == pytest.approx([0.5, 0.25, 0.125], rel=0.05)


@pytest.mark.parametrize(
    ("risk", "rate"),
    [
        ({"feedback_delay": 4}, 2.1),
        ({"collisions_as_idle": True}, 2.1),
        ({"utilization_range": (0.05, 1.2)}, 0.7),
    ],
    ids=str,
)
def test_many_replicas_cost_more_where_a_jam_is_heard_late_or_the_load_may_jump(risk, rate):
    def costs(**keywords):
        scenario = make_scenario(channels=24, error_prob=0.4, cancellation=True, **keywords)
        return costs_of(scenario, 0, 1.0, [3, 10], rate)

    timid, bold = costs(**risk) / costs()
    assert bold > 1.2 * timid


@pytest.mark.parametrize(
    "system",
    [{"scenario": "jammed"}, {"scenario": "burst"}, {"channels": 300}, {"feedback_loss": 0.1}],
    ids=str,
)
def test_what_the_laws_leave_out_is_left_to_trials(system):
    expected = fitted(make_scenario(**system))
    assert expected.backlogs[0] == 0
    assert 0 < expected.levels[0] < np.inf


def test_an_announcement_meets_the_backlog_that_its_delay_leaves():
    def met(delay):
        simulator = started(50, initial_backlog=1, load=0, error_prob=0, feedback_delay=delay)
        trials = Trials(np.zeros(1, TERMS), np.random.default_rng(0))
        backlogs = trials.first_backlogs(simulator.state, np.arange(50))
        assert (simulator.state.hidden["backlog"] == 1).all()
        return set(backlogs)

    assert (met(0), met(1)) == ({1}, {0})
