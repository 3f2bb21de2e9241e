import dataclasses
import json
import math
import pickle
from typing import Any

import numpy as np
import pytest
from simulations import EVERY_OPTION

from mcra_gym import evaluate
from mcra_gym.scenario import NAMED_SCENARIOS, Scenario, make_scenario
from mcra_gym.support.checks import InputError, InputWarning
from mcra_gym.traces import Trace

BURST = {"channels": 54, "error_prob": 0.2, "traffic": "beta"}
TEN = {"channels": 10, "error_prob": 0.2}


def at(utilization: float) -> dict[str, Any]:
    return TEN | {"load": pytest.approx(utilization * 0.8 / math.e)}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (None, TEN | {"load": 0.1}),
        ("burst", BURST | {"devices": 10_000}),
        ("burst-overload", BURST | {"devices": 30_000}),
        ("blind", {"channels": 10, "utilization_range": [0.1, 0.9], "error_prob_range": [0, 0.4]}),
        ("delayed", at(0.7) | {"feedback_delay": 4}),
        ("periodic", at(0.7) | {"feedback_interval": 16}),
        ("lossy", at(0.6) | {"feedback_loss": 0.1, "errors_as_collisions": True}),
        ("varying", at(0.6) | {"channel_range": [5, 15]}),
    ],
)
def test_the_named_scenarios(name: str | None, expected: dict[str, Any]) -> None:
    scenario = make_scenario(name)
    assert scenario.describe() == expected
    assert scenario.is_paper_model is (name is None)
    assert scenario.label() == (name or "M=10 γ=0.2 u=0.34")


@pytest.mark.parametrize(
    "scenario", [Scenario(**EVERY_OPTION), *map(make_scenario, NAMED_SCENARIOS)], ids=Scenario.label
)
def test_a_scenario_survives_json_and_pickle(scenario: Scenario) -> None:
    rebuilt = Scenario(**json.loads(json.dumps(scenario.describe())))
    assert {rebuilt, pickle.loads(pickle.dumps(scenario))} == {scenario}


def test_a_scenario_is_frozen() -> None:
    with pytest.raises(dataclasses.FrozenInstanceError):
        Scenario().channels = 3


def test_numpy_numbers_become_plain_ones() -> None:
    given = Scenario(channels=np.int8(5), load=np.float32(0.125), initial_backlog=np.array([1, 2]))
    plain = Scenario(channels=5, load=0.125, initial_backlog=(1, 2))
    assert json.dumps(given.describe()) == json.dumps(plain.describe())


def test_a_keyword_replaces_its_rivals_in_a_named_scenario() -> None:
    assert make_scenario("delayed", load=0.1) == Scenario(feedback_delay=4)
    assert make_scenario("blind", utilization=0.5, error_prob=0) == Scenario(
        load=0.5 / math.e, error_prob=0
    )
    assert make_scenario("burst", traffic="poisson") == Scenario(channels=54)
    assert make_scenario("lossy", traffic=[1, 2]).load is None
    assert make_scenario(Scenario(channels=4), load=0.2) == Scenario(channels=4, load=0.2)


def test_a_named_scenario_keeps_its_utilization_when_the_errors_change() -> None:
    assert make_scenario("delayed", error_prob=0.5).utilization == pytest.approx(0.7)


def test_a_named_burst_keeps_its_devices_under_the_other_3gpp_model() -> None:
    assert make_scenario("burst", traffic="uniform").devices == 10_000


def test_utilization_refers_to_the_mean_number_of_channels() -> None:
    scenario = Scenario(channel_range=(2, 7), utilization=0.5, error_prob=0)
    assert scenario.load * scenario.channels == pytest.approx(0.5 * 4.5 / math.e)


@pytest.mark.parametrize(
    ("keywords", "overloaded"),
    [
        ({"utilization": 0.999}, False),
        ({"utilization": 1}, True),
        ({"utilization": 0.85, "feedback_loss": 0.1}, False),
        ({"utilization": 0.95, "feedback_loss": 0.1}, True),
        ({"utilization_range": (0.1, 1.5)}, False),
        ({"utilization_range": (0.9, 1.5)}, True),
        ({"traffic": [1000]}, False),
    ],
)
def test_overload_is_judged_in_the_long_run(keywords: dict[str, Any], overloaded: bool) -> None:
    assert Scenario(**keywords).overloaded is overloaded


@pytest.mark.parametrize("name", ["redraw_slots", "channel_change_prob"])
def test_a_keyword_without_effect_warns_once(name: str) -> None:
    with pytest.warns(InputWarning, match=f"{name} has no effect") as caught:
        evaluate("H1", slots=100, **{name: 1})
    assert len(caught) == 1


@pytest.mark.parametrize(
    "keywords",
    [
        {"traffic": "beta", "devices": 10**9},
        {"traffic": [10**9]},
        {"traffic": [1], "initial_backlog": 10**9},
    ],
)
def test_traffic_that_would_take_too_long_to_drain_is_refused(keywords: dict[str, Any]) -> None:
    with pytest.raises(InputError, match="slots to drain, and the limit is 5,000,000"):
        evaluate("H1", **keywords)


def test_own_traffic_is_described_by_its_content() -> None:
    def described(traffic: Any, **keywords: int) -> str:
        return Scenario(traffic=traffic, **keywords).describe()["traffic"]

    assert described([1, 0, 2]) == described(Trace.from_counts([1, 0, 2])) != described([1, 2, 0])
    assert described(float, duration=3) == described(lambda slot: slot, duration=3)
    assert described(float, duration=3) != described(lambda slot: 2 * slot, duration=3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"channels": 0}, "channels must be a whole number from 1 to 1,024, got 0"),
        ({"channels": 2.5}, "channels must be a whole number"),
        ({"channels": True}, "channels must be a whole number"),
        ({"channels": "10"}, "channels must be a whole number .* got '10'"),
        ({"load": -0.1}, r"load must be a number in \[0, 1000\]"),
        ({"load": math.inf}, "load must be a number"),
        ({"utilization": math.nan}, "utilization must be a number"),
        ({"error_prob": 1}, r"error_prob must be a number in \[0, 1\)"),
        ({"load": 0.1, "utilization": 0.5}, "give load or utilization, not both"),
        ({"error_prob": 0.1, "error_prob_range": (0, 0.2)}, "not both"),
        ({"initial_backlog": (5, 2)}, r"initial_backlog must be a pair \(low, high\)"),
        ({"initial_backlog": (1, 2, 3)}, "initial_backlog must be a pair"),
        ({"initial_backlog": 10**10}, "initial_backlog .* from 0 to 1,000,000,000"),
        ({"feedback_delay": 1001}, "feedback_delay .* from 0 to 1,000"),
        ({"feedback_interval": 0}, "feedback_interval .* from 1 to 1,000"),
        ({"feedback_loss": 1}, r"feedback_loss .* \[0, 1\)"),
        ({"errors_as_collisions": "no"}, "errors_as_collisions must be True or False"),
        ({"channel_range": (1, 129)}, "channel_range .* from 1 to 128"),
        ({"channel_range": (5, 15), "channels": 20}, "channels must lie in channel_range"),
        ({"error_prob_range": (0, 1)}, r"error_prob_range .* \[0, 1\)"),
        ({"redraw_slots": 0}, "redraw_slots"),
        ({"energy_price": -1}, "energy_price"),
        ({"traffic": "Beta"}, "Did you mean 'beta'"),
        ({"traffic": "beta"}, "devices must be a whole number"),
        ({"traffic": "beta", "devices": 9, "load": 0.1}, "load applies only to traffic='poisson'"),
        ({"traffic": "beta", "devices": 9, "duration": 10**9}, "duration .* to 20,000,000"),
        ({"devices": 100}, "devices applies only to"),
        ({"traffic": [1], "duration": 5}, "duration applies only to"),
        ({"traffic": [1, -2]}, "got -2 at index 1"),
        ({"traffic": float}, "duration must be a whole number"),
        ({"traffic": lambda slot: 2 - slot, "duration": 5}, r"traffic\(3\) must be a number"),
        ({"gamma": 0.2}, "error_prob"),
        ({"feedback_dealy": 1}, "Did you mean 'feedback_delay'"),
        ({"xyz": 1}, "Known keywords: .*channels"),
    ],
)
def test_a_mistake_is_named(keywords: dict[str, Any], message: str) -> None:
    with pytest.raises(InputError, match=message):
        Scenario(**keywords)
