"""The bound and the rivals, where the controls are not (p, K)."""

import numpy as np
import pytest
from agreement import ERRORS, assert_positive_mean, standard_error
from reference_tables import table

import mcra_gym
from mcra_gym import InputError, Scenario, evaluate, make_scenario, theory
from mcra_gym.baselines import Planner
from mcra_gym.scenario.coverage import ModelWarning
from mcra_gym.theory.bound import is_bound_loose, scenario_bound, why_no_bound

POINTS = table("elastic")


def elastic(row):
    names = ("channels", "error_prob", "load", "channel_price")
    return {name: row[name] for name in names}


@pytest.mark.parametrize("row", POINTS)
def test_the_bound_with_the_channels_as_a_control(row):
    assert theory.feasible_bound(**elastic(row)) == pytest.approx(row["bound"], rel=0.01)
    scenario = make_scenario("elastic", **elastic(row))
    assert scenario_bound(scenario) == theory.feasible_bound(**elastic(row))
    assert not is_bound_loose(scenario)


@pytest.mark.parametrize("row", POINTS)
def test_the_bound_pays_for_channels_that_are_no_control(row):
    share = row["best_fixed_channels"] / row["channels"]
    fixed = elastic(row) | {"channels": row["best_fixed_channels"], "load": row["load"] / share}
    assert share * scenario_bound(Scenario(**fixed)) == pytest.approx(
        row["bound_with_them"], rel=0.01
    )


def test_free_channels_are_all_worth_opening():
    usual = theory.feasible_bound(6, 0.15, 0.2)
    assert theory.feasible_bound(6, 0.15, 0.2, channel_price=0) == pytest.approx(usual)


def test_without_replicas_the_bound_lies_between_h1_and_the_usual_one():
    bound, h1 = scenario_bound(Scenario(controls=("p",))), theory.h1_backlog(10, 0.1, 0.2)
    assert bound == pytest.approx(h1, rel=1e-3)  # at this load, nobody needs holding back
    assert bound > 3 * theory.feasible_bound(10, 0.1, 0.2)


def test_the_bound_says_where_it_does_not_choose_the_channels():
    assert "collision channels" in why_no_bound(make_scenario("elastic", cancellation=True))
    with pytest.raises(InputError, match="from 1 to 32"):
        theory.feasible_bound(40, 0.1, 0.2, channel_price=0.1)


@pytest.mark.parametrize("row", POINTS)
def test_planner_beats_every_fixed_number_of_channels_and_not_the_bound(row):
    costs = evaluate("Planner", scenario="elastic", slots=100_000, **elastic(row)).run_costs
    assert_positive_mean(row["bound_with_them"] - np.array(costs))
    assert np.mean(costs) > row["bound"] - ERRORS * standard_error(costs)


@pytest.mark.slow
def test_the_tuned_rule_beats_every_fixed_number_of_channels():
    rule = mcra_gym.tune(
        "Proportional", scenario="elastic", channel_price=1, effort=0.2, progress=False
    )
    costs = evaluate(rule, scenario="elastic", channel_price=1, slots=100_000).run_costs
    assert_positive_mean(POINTS[1]["bound_with_them"] - np.array(costs))


def test_the_rule_opens_channels_in_proportion_to_its_estimate():
    # In slot 0 the estimate is the arrival rate, 2.
    station = mcra_gym.BaseStation("Proportional(3, 1, replicas=2)", scenario="elastic", load=0.2)
    assert station.announcement == (1.0, 2, 7, None)


def test_tuning_searches_just_the_controls():
    rule = mcra_gym.tune(
        "Fixed", controls=("channels",), channel_price=5, effort=0.05, progress=False
    )
    assert rule.tuned.keys() == {"channels"}
    assert 3 < rule.channels < 10


@pytest.mark.parametrize("system", [{}, {"max_attempts": 5}], ids=str)
@pytest.mark.parametrize("name", ["Planner", "Universal"])
def test_a_rival_plans_for_one_replica_where_it_cannot_announce_more(name, system):
    def first_replicas(**controls):
        station = mcra_gym.BaseStation(name, scenario=system | controls)
        return np.ravel(station.controller.act(station._announcer.view())[1])[0]

    assert first_replicas(controls=("p",)) == 1 < first_replicas()


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("Bayes", {"scenario": "elastic"}),
        ("Planner", {"controls": ("replicas",)}),
        ("Planner", {"controls": ("p", "backoff"), "backoff": (1, 5)}),
    ],
)
def test_a_model_says_that_it_leaves_a_control_out(name, keywords):
    assert name != "Planner" or not Planner.covers(make_scenario(**keywords))
    with pytest.warns(ModelWarning, match="leaves out controls"):
        evaluate(name, slots=100, warmup=0, **keywords)
