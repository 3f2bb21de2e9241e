import numpy as np
import pytest
from agreement import ERRORS, assert_positive_mean, backlog_error
from hypothesis import given, settings
from hypothesis import strategies as st
from reference_tables import point_id, table
from simulations import drive, started

from mcra_gym import InputError, Scenario, evaluate, load_controller, markov_traffic
from mcra_gym.benchmarking.suites import draw_systems
from mcra_gym.control import Setting


@pytest.mark.slow
@pytest.mark.parametrize("row", table("planning"), ids=point_id)
def test_planner_lies_between_the_bound_and_the_reference_planner(row):
    result = evaluate("Planner", slots=150_000, **{name: row[name] for name in list(row)[:5]})
    margin = ERRORS * backlog_error(result)
    assert row["bound"] - margin < result.backlog < row["planner"] + margin


@pytest.mark.parametrize("scenario", ["delayed", "periodic"])
def test_planning_ahead_beats_choosing_for_the_coming_slot(scenario):
    ours, bayes = (evaluate(name, scenario=scenario, slots=20_000) for name in ("Planner", "Bayes"))
    assert_positive_mean(np.multiply(bayes.run_backlogs, 0.85) - ours.run_backlogs)


@pytest.mark.slow
def test_planner_allows_for_traffic_that_is_declared_bursty():
    bursty = markov_traffic(rates=[0.6, 2.2], transitions=[[0.98, 0.02], [0.05, 0.95]])
    system = {"traffic": bursty, "feedback_delay": 4, "slots": 60_000}
    told, calm = (evaluate(name, **system) for name in ("Planner", "Planner(load_memory=500)"))
    assert_positive_mean(np.subtract(calm.run_backlogs, told.run_backlogs))


@settings(derandomize=True, deadline=None, max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([0, 3000]))
def test_planner_keeps_up_in_any_mix_of_keywords(seed, crowd):
    system = next(s for s in draw_systems(30, seed).values() if s.max_channels <= 16)
    simulator = started(4, system, initial_backlog=crowd)
    drive(simulator, load_controller("Planner"), 1500)
    hidden = simulator.state.hidden
    most = 1500 * system.capacity_load * system.channels * (1 - system.feedback_loss)
    assert hidden["total_delivered"].mean() > 0.7 * min(
        hidden["total_arrivals"].mean() + crowd, most
    )


@pytest.mark.parametrize("channels", [1, 64])
def test_planner_works_at_both_ends_of_its_channels(channels):
    simulator = started(4, channels=channels, utilization=0.6, feedback_delay=1)
    drive(simulator, load_controller("Planner"), 400)
    hidden = simulator.state.hidden
    assert hidden["total_delivered"].sum() > 0.95 * hidden["total_arrivals"].sum()


def test_planner_refuses_more_channels():
    with pytest.raises(InputError, match="channels for Planner"):
        load_controller("Planner").reset(Setting.of(Scenario(channels=65)), 1)
