import math

import numpy as np
import pytest
from agreement import ERRORS
from simulations import Constant

from mcra_gym import evaluate
from mcra_gym.traces import Trace


def assert_in_reach(expected: float, mean: float, interval: tuple[float, float]) -> None:
    assert mean == pytest.approx(expected, abs=ERRORS * (interval[1] - interval[0]) / 4)


def test_a_trace_is_replayed_once_and_exactly() -> None:
    trace = Trace(np.array([0, 3, 6]), np.array([1, 1, 1]), 20)
    result = evaluate(Constant(1, 2), traffic=trace, error_prob=0, slots=100)
    assert (result.stable, result.warmup, result.arrivals) == (True, 0, 3)
    assert type(result.arrivals) is int
    assert (result.backlog, result.delay, result.replicas_per_message) == (0, 1, 2)
    assert result.throughput == pytest.approx(3 / 20 / 10)
    assert (result.drain_time, result.drain_time_ci) == (7, (7, 7))


def test_waiting_after_the_last_slot_of_a_trace_counts() -> None:
    result = evaluate(Constant(0.1, 1), traffic=[0, 0, 1], error_prob=0.2, slots=6000)
    assert_in_reach(1 / 0.08, result.delay, result.delay_ci)
    assert result.drain_time == pytest.approx(2 + result.delay)


def test_an_array_and_its_trace_score_the_same() -> None:
    counts = [3, 0, 12, 0, 0, 1]
    results = [evaluate("AK", traffic=t, slots=100) for t in (counts, Trace.from_counts(counts))]
    assert results[0] == results[1]
    assert results[0].arrivals == 16


def test_a_function_gives_poisson_means() -> None:
    result = evaluate("A1", traffic=lambda slot: slot / 10, duration=20, slots=20_000)
    assert result.arrivals == pytest.approx(19, abs=ERRORS * math.sqrt(19 / result.runs))


def test_traffic_without_arrivals_has_no_backlog() -> None:
    result = evaluate("AK", traffic=[0, 0], slots=100, device_delays=True)
    assert (result.stable, result.arrivals, result.backlog, result.drain_time) == (True, 0, 0, 0)


def test_h1_drains_one_channel_in_the_expected_time() -> None:
    result = evaluate("H1", channels=1, error_prob=0.2, traffic=[25], slots=2000)
    expected = sum(1 / (0.8 * (1 - 1 / n) ** (n - 1)) for n in range(1, 26))
    assert_in_reach(expected, result.drain_time, result.drain_time_ci)


@pytest.mark.parametrize(("name", "devices"), [("burst", 10_000), ("burst-overload", 30_000)])
def test_the_named_bursts_are_scored_until_drained(name: str, devices: int) -> None:
    result = evaluate("Rivest", scenario=name, slots=100)
    assert (result.stable, result.arrivals) == (True, devices)
    assert result.throughput == pytest.approx(devices / 2000 / 54)
    assert (
        max(devices / (54 * 0.8 / math.e), 1800) < result.drain_time <= result.slots / result.runs
    )
