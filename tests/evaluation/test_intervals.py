import math
from functools import cache

import numpy as np
import pytest
from agreement import ERRORS, assert_mean, assert_positive_mean
from scipy import stats

from mcra_gym import Result, evaluate, theory
from mcra_gym.evaluation.intervals import Term, cost_interval, mean_interval

POINTS = [("HK", 0.3, 200), ("H1", 0.9, 100)]  # controller, utilization, seeds


@cache
def short_evaluations(name: str, utilization: float, seeds: int) -> tuple[list[Result], float]:
    """Many seeds, each far too short to forget an empty start by itself, and the exact backlog."""
    load = utilization * theory.capacity(0.2)
    exact = {"H1": theory.h1_backlog, "HK": theory.hk_backlog}[name](10, load, 0.2)
    return [evaluate(name, load=load, slots=10_000, seed=seed) for seed in range(seeds)], exact


def assert_covers(intervals: list[tuple[float, float]], truth: float) -> None:
    """95% of the intervals hold the truth, and their middle thirds as often as they should."""
    low, high = np.transpose(intervals)
    middle_third = 2 * stats.norm.cdf(1.96 / 3) - 1
    for trim, level in [(0, 0.95), ((high - low) / 3, middle_third)]:
        share = np.mean((low + trim <= truth) & (truth <= high - trim))
        assert abs(share - level) <= ERRORS * math.sqrt(level * (1 - level) / len(low))


@pytest.mark.parametrize(("name", "utilization", "seeds"), POINTS)
@pytest.mark.slow
def test_intervals_cover_the_exact_values(name: str, utilization: float, seeds: int) -> None:
    results, exact = short_evaluations(name, utilization, seeds)
    load = utilization * theory.capacity(0.2)
    assert all(result.stable for result in results)
    assert_covers([result.backlog_ci for result in results], exact)
    assert_covers([result.delay_ci for result in results], 1 + exact / load)
    assert_covers([result.throughput_ci for result in results], load)


@pytest.mark.parametrize(("name", "utilization", "seeds"), POINTS)
@pytest.mark.slow
def test_there_is_no_start_up_bias(name: str, utilization: float, seeds: int) -> None:
    results, exact = short_evaluations(name, utilization, seeds)
    assert_mean([result.backlog for result in results], exact)


def test_without_the_warm_up_there_would_be() -> None:
    exact = theory.h1_backlog(10, 0.9 * theory.capacity(0.2), 0.2)
    cold = evaluate("H1", utilization=0.9, slots=40_000, warmup=0)
    assert not cold.stable or cold.backlog_ci[1] < exact


def test_a_large_initial_backlog_is_forgotten() -> None:
    result = evaluate("H1", initial_backlog=2000, slots=100_000)
    assert_mean(result.run_backlogs, theory.h1_backlog(10, 0.1, 0.2))


def test_one_seed_makes_paired_comparisons_tight() -> None:
    a1, hk = (evaluate(name, utilization=0.7, slots=500_000) for name in ("A1", "HK"))
    assert a1.arrivals == hk.arrivals
    assert_positive_mean(stats.zscore(a1.run_backlogs) * stats.zscore(hk.run_backlogs))


def test_the_mean_interval_is_students() -> None:
    samples = [1.0, 4.0, 2.0, 8.0]
    expected = stats.t.interval(0.95, 3, 3.75, stats.sem(samples))
    assert mean_interval(samples) == (3.75, pytest.approx(expected))


def test_a_backlogs_interval_is_never_negative_or_empty() -> None:
    low, high = cost_interval([Term(np.array([0.0, 0, 0, 1]), 1, 1)])
    assert 0 < low < 0.25 < high
    assert cost_interval([Term(np.zeros(100), 1, 1)]) == (0, pytest.approx(0.0369, abs=1e-4))
