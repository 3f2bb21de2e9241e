"""The shipped network that is told nothing, and the rivals that are told as little."""

import numpy as np
import pytest
from agreement import assert_positive_mean
from own_receivers import multipacket
from simulations import drive, started

from mcra_gym import BaseStation, InputError, Setting, evaluate, load_controller, make_scenario
from mcra_gym.agents import OutsideTrainingWarning

DEAF = {"channels": 6, "collisions_as_idle": True}
DEAF_CAPTURE = DEAF | {"error_prob": 0.4, "utilization": 0.6, "receiver": "Capture(10, 3)"}


@pytest.mark.parametrize("name", ["Universal", "AK-blind", "Bayes-blind"])
def test_it_reads_only_the_counts_and_what_a_base_station_sets(name):
    simulator = started(20, feedback_delay=2, utilization=0.8)
    told, misled = load_controller(name), load_controller(name)
    told.reset(Setting.of(simulator.scenario), 20)
    other = make_scenario("jammed", error_prob=0.5, feedback_delay=2, errors_as_collisions=True)
    misled.reset(Setting.of(other), 20)
    controls = []
    for _ in range(60):
        view = simulator.view()  # it raises if the backlog is asked for
        view.records["arrival_rate"], view.records["error_prob"] = 9.0, 0.7
        controls.append(np.array(told.act(simulator.view(oracle=True))))
        assert np.array_equal(misled.act(view), controls[-1])
        simulator.step(*controls[-1])
    assert len(np.unique(controls)) > 3


def test_a_lane_that_starts_again_is_forgotten():
    def controls():
        simulator, played = started(5), []
        for _ in range(30):
            played.append(agent.act(simulator.view()))
            simulator.step(*played[-1])
        return np.array(played)

    agent = load_controller("Universal")
    agent.reset(Setting.of(make_scenario()), 5)
    assert np.array_equal(controls(), controls())


def test_one_agent_serves_batches_of_any_size_in_turn():
    agent = load_controller("Universal")
    for lanes in (5, 3):
        simulator = started(lanes, load=0)
        drive(simulator, agent, 3)
        assert len(agent.act(simulator.view())[0]) == lanes


def test_it_warns_only_of_what_it_is_told(recwarn):
    BaseStation("Universal", scenario="lte", feedback_interval=2)
    assert not recwarn.list
    with pytest.warns(OutsideTrainingWarning, match="channels 4 to 64, not 100"):
        BaseStation("Universal", channels=100)


@pytest.mark.parametrize(
    "system",
    [{"scenario": "jammed"}, DEAF | {"utilization": 0.4}, {"cancellation": True, "channels": 5}],
    ids=str,
)
def test_learned_takes_it_where_no_other_network_was_trained(system, recwarn):
    agent = load_controller("Learned")
    agent.reset(Setting.of(make_scenario(**system)), 1)
    assert (agent.name, recwarn.list) == ("counterfactual-universal", [])


@pytest.mark.slow
@pytest.mark.parametrize(
    "system",
    [
        {"scenario": "capture"},
        {"scenario": "jammed"},
        {"channels": 40, "cancellation": True, "load": 0.3},
        {"receiver": multipacket(most=2), "load": 0.3},
    ],
    ids=range(4),
)
def test_it_beats_the_posterior_that_is_told_as_little(system):
    theirs, ours = (evaluate(name, slots=60_000, **system) for name in ("Bayes-blind", "Universal"))
    assert ours.status == "ok"
    if theirs.stable:
        assert_positive_mean(np.subtract(theirs.run_costs, ours.run_costs))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # models outside their scope
@pytest.mark.parametrize(
    ("system", "names"),
    [
        (DEAF | {"utilization": 0.4}, ["Learned", "Planner"]),
        ({"population": 12, "channels": 4, "load": 3}, ["Learned", "Planner", "Bayes"]),
        (
            {"channels": 1, "error_prob": 0.4, "cancellation": True}
            | {"lifetime": 5, "utilization": 0.2},
            ["Learned"],
        ),
    ],
    ids=["deaf", "saturated", "one channel"],
)
def test_outside_the_papers_model_none_is_far_behind_a1(system, names):
    simple = evaluate("A1", slots=100_000, **system).cost
    for name in names:
        assert evaluate(name, slots=100_000, **system).cost < 1.1 * simple, name


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Learned", "Planner"])
def test_a_deaf_cell_with_capture_is_served(name):
    assert evaluate(name, slots=200_000, **DEAF_CAPTURE).cost < 1.1 * 0.108  # another network's


@pytest.mark.parametrize(
    ("name", "system", "cause"),
    [
        ("Bayes", DEAF, "collisions_as_idle"),
        (
            "Planner",
            {"receiver": "PowerLevels(2)", "barring_slots": 5},
            "receiver .* barring_slots",
        ),
    ],
)
def test_a_model_that_would_fail_refuses_by_name(name, system, cause):
    with pytest.raises(InputError, match=cause):
        load_controller(name).reset(Setting.of(make_scenario(**system)), 1)
