from typing import Any

import numpy as np
import pytest
from agreement import assert_law, assert_mean
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from simulations import EVERY_OPTION, started

from mcra_gym.scenario.named import REALISTIC
from mcra_gym.traces import Trace


def ranges(ends: st.SearchStrategy[Any]) -> st.SearchStrategy[Any]:
    return st.lists(ends, min_size=2, max_size=2).map(sorted)


def keywords(**strategies: st.SearchStrategy[Any]) -> st.SearchStrategy[dict[str, Any]]:
    return st.fixed_dictionaries(strategies)


ARRAYS = st.lists(st.integers(0, 30), min_size=1, max_size=20)
SCENARIOS = st.tuples(
    keywords(channels=st.integers(1, 70))
    | keywords(channel_range=ranges(st.integers(1, 12)), channel_change_prob=st.floats(0, 1)),
    keywords(error_prob=st.floats(0, 0.99)) | keywords(error_prob_range=ranges(st.floats(0, 0.99))),
    keywords(load=st.floats(0, 1))
    | keywords(utilization_range=ranges(st.floats(0, 2)))
    | keywords(traffic=ARRAYS | ARRAYS.map(Trace.from_counts))
    | keywords(traffic=st.just(lambda slot: slot % 4), duration=st.integers(1, 20))
    | keywords(
        traffic=st.sampled_from(["uniform", "beta"]),
        devices=st.integers(1, 500),
        duration=st.integers(1, 20),
    ),
    keywords(
        initial_backlog=ranges(st.integers(0, 40)),
        feedback_delay=st.integers(0, 5),
        feedback_interval=st.integers(1, 5),
        feedback_loss=st.just(0) | st.floats(0, 0.99),
        errors_as_collisions=st.booleans(),
        redraw_slots=st.floats(1, 20),
    ),
).map(lambda parts: {name: value for part in parts for name, value in part.items()})


@pytest.mark.filterwarnings("ignore:redraw_slots has no effect")
@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(SCENARIOS, st.integers(0, 2**32))
def test_devices_are_conserved(scenario: dict[str, Any], seed: int) -> None:
    simulator, rng = started(8, **scenario), np.random.default_rng(seed)
    hidden, most = simulator.state.hidden, simulator.scenario.max_channels
    initial = hidden["backlog"].copy()
    for _ in range(24):
        before, view = hidden.copy(), simulator.view(oracle=True)
        simulator.step(rng.choice([0, 0.1, 0.5, 1], 8), rng.choice([1, min(2, most), most], 8))
        seen = simulator.view()
        repeats_heard = seen.delivered - hidden["delivered"]
        unacknowledged = hidden["repeaters"] - before["repeaters"] + repeats_heard
        laws = {
            "active": view.active == before["backlog"] + before["arrivals"] + before["repeaters"],
            "backlog": hidden["backlog"]
            == before["backlog"] + before["arrivals"] - hidden["delivered"],
            "no debts": (hidden["backlog"] >= 0) & (hidden["delivered"] >= 0),
            "repeats": (repeats_heard >= 0) & (repeats_heard <= before["repeaters"]),
            "losses": (unacknowledged >= 0) & (unacknowledged <= seen.delivered),
            "channels": seen.idle + seen.single + seen.collided == view.channels,
            "counts": (seen.idle >= 0) & (seen.collided >= 0) & (seen.delivered <= seen.single),
            "senders": hidden["replicas_sent"] <= view.active * seen.replicas,
            "replicas": seen.single + seen.collided <= hidden["replicas_sent"],
        }
        assert [name for name, holds in laws.items() if not holds.all()] == []
    assert np.array_equal(
        initial + hidden["total_arrivals"], hidden["total_delivered"] + hidden["backlog"]
    )
    if "devices" in scenario:
        assert (hidden["total_arrivals"] == scenario["devices"]).all()
    if scenario["feedback_loss"] == 0:
        assert not hidden["repeaters"].any()


@pytest.mark.parametrize(
    "scenario", [{}, EVERY_OPTION, *({"scenario": name} for name in REALISTIC)], ids=str
)
def test_every_controller_meets_the_same_traffic(scenario: dict[str, Any]) -> None:
    def traffic(p: float, replicas: int) -> np.ndarray:
        simulator, rows = started(8, **scenario), []
        for _ in range(300):
            simulator.step(p, replicas)
            view = simulator.view(oracle=True)
            rows.append([simulator.state.hidden["arrivals"].copy(), view.channels, view.error_prob])
        return np.array(rows)

    silent = traffic(0, 1)
    assert silent[:, 0].any()
    assert np.array_equal(silent, traffic(1, 3))
    assert np.array_equal(silent, traffic(0.3, 1))


@pytest.mark.parametrize(
    ("feedback", "in_force"),
    [
        ({}, [2, 3, 4, 5, 6, 7, 8]),
        ({"feedback_delay": 2}, [1, 1, 2, 3, 4, 5, 6]),
        ({"feedback_interval": 3}, [2, 2, 2, 5, 5, 5, 8]),
        ({"feedback_delay": 1, "feedback_interval": 2}, [1, 2, 2, 4, 4, 6, 6]),
    ],
)
def test_announcements_take_effect_on_time(feedback: dict[str, int], in_force: list[int]) -> None:
    simulator = started(1, **feedback)
    for announced, expected in enumerate(in_force, start=2):
        simulator.step(1 / announced, announced)
        assert (simulator.view().p[0], simulator.view().replicas[0]) == (1 / expected, expected)


def test_channels_wander_by_single_steps_and_stay_uniform() -> None:
    simulator = started(5000, "varying", channel_change_prob=0.8)
    for _ in range(60):
        before = simulator.view().channels
        simulator.step(0, 15)
        assert np.abs(simulator.view().channels - before).max() == 1
    assert np.array_equal(simulator.view().replicas, before)  # K is cut to the slot's channels
    assert_law(simulator.view().channels, stats.randint(5, 16))


def test_the_blind_scenario_is_redrawn_every_500_slots_within_its_ranges() -> None:
    simulator = started(5000, "blind")
    first = simulator.view(oracle=True)
    for _ in range(200):
        simulator.step(0, 1)
    last = simulator.view(oracle=True)
    assert_mean(last.error_prob == first.error_prob, (1 - 1 / 500) ** 200)
    utilization = last.arrival_rate / 10 * np.e / (1 - last.error_prob)
    assert_law(np.floor(utilization * 10), stats.randint(1, 9))
    assert_law(np.floor(last.error_prob * 20), stats.randint(0, 8))


@pytest.mark.parametrize(
    ("model", "seconds", "law"), [("uniform", 60, stats.uniform()), ("beta", 10, stats.beta(3, 4))]
)
def test_the_3gpp_models_have_their_standard_shapes(model: str, seconds: int, law: Any) -> None:
    simulator = started(100, traffic=model, devices=1000)
    for share in (0.25, 0.5, 0.75, 1.0):
        for _ in range(seconds * 200 // 4):
            simulator.step(0, 1)
        assert_mean(simulator.state.hidden["backlog"], 1000 * law.cdf(share))
