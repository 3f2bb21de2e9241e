import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from simulations import Constant

from mcra_gym import evaluate
from mcra_gym.evaluation.delays import DelayCounts
from mcra_gym.evaluation.intervals import (
    Term,
    cost_interval,
    log_interval,
    rate_interval,
    ratio_interval,
    share_interval,
)
from mcra_gym.evaluation.paired import paired_difference, paired_ratio

RUNS = 200
MESSAGES = np.full(RUNS, 1000.0)


def events(count, size=1):
    return size * (np.arange(RUNS) < count).astype(float)


@pytest.mark.parametrize("size", [1, 2, 300])
@pytest.mark.parametrize(("count", "limit"), [(0, 3.69), (1, 5.57), (2, 7.22)])  # Poisson's
def test_few_events_have_the_exact_limits(count, limit, size):
    _, (_, high) = rate_interval(events(count, size), MESSAGES, 1 if count else size)
    assert high * MESSAGES.sum() == pytest.approx(limit * size, rel=0.003)


@pytest.mark.parametrize("size", [1, 2])
def test_the_limits_rise_with_the_count(size):
    ends = [share_interval(events(count, size), MESSAGES)[1] for count in range(60)]
    assert (np.diff(ends, axis=0) > 0).all()


@given(st.lists(st.tuples(st.integers(0, 500), st.integers(1, 500)), min_size=2, max_size=30))
def test_the_interval_of_a_share_holds_it_and_stays_within_0_and_1(runs):
    counts, others = np.transpose(runs).astype(float)
    for some in (counts, others):
        share, (low, high) = share_interval(some, counts + others)
        assert 0 <= low <= share <= high <= 1


@pytest.mark.parametrize("mean_events", [0.3, 2, 4, 12, 25, 60])
@pytest.mark.parametrize("size", [1, 2])
def test_the_intervals_hold_the_true_loss_and_cost(mean_events, size):
    rng, trials, held = np.random.default_rng(0), 400, np.zeros(2)
    per_run = size * mean_events / RUNS
    for _ in range(trials):
        drops = size * rng.poisson(mean_events / RUNS, RUNS).astype(float)
        backlog = rng.poisson(30, RUNS) + 4 * drops
        low, high = share_interval(drops, MESSAGES, size)[1]
        held[0] += low <= per_run / 1000 <= high
        low, high = cost_interval([Term(backlog, 1, 2), Term(drops, 4000, size)])
        held[1] += low <= 30 + 4004 * per_run <= high
    assert (held / trials >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / trials)).all()


def test_with_hundreds_of_drops_the_intervals_are_as_narrow_as_students():
    result = evaluate("Fixed", scenario="urgent", slots=20_000)
    assert result.loss * result.arrivals > 200
    assert result.cost_ci == pytest.approx(log_interval(result.run_costs)[1], rel=1e-12)
    drops = np.random.default_rng(0).poisson(1.5, RUNS).astype(float)
    _, students = ratio_interval([(MESSAGES - drops, MESSAGES)])
    assert np.ptp(share_interval(drops, MESSAGES)[1]) <= np.ptp(students)


@pytest.mark.parametrize(("error_prob", "lost_at_once"), [(0.1, 1), (0, 2)])
def test_drops_that_were_not_seen_count(error_prob, lost_at_once):
    system = {"traffic": [1] + [0] * 9, "lifetime": 5, "drop_penalty": 4000, "slots": 1000}
    result = evaluate(Constant(1, 10), error_prob=error_prob, deadline=5, **system)
    unseen = 3.689 * lost_at_once / result.runs
    assert result.loss_ci == result.deadline_miss_ci == (0, pytest.approx(unseen, rel=1e-3))
    assert result.cost_ci == (0, pytest.approx(4000 * unseen / (10 * 10), rel=1e-3))
    for name in ("backlog", "delay", "attempts", "replicas_per_message"):
        assert getattr(result, f"{name}_ci")[1] > getattr(result, name)


def test_long_delays_show_how_many_are_late_at_once():
    longest = np.array([9] * 5 + [1] * 995)
    histogram = np.array([0, 5000, 0, 0, 0, 0, 0, 0, 0, 40])
    assert DelayCounts(histogram, longest * 0, longest).late_at_once() == pytest.approx(8, rel=0.01)


def test_no_win_is_declared_that_unseen_drops_could_overturn():
    system = {"utilization": 0.1, "lifetime": 12, "drop_penalty": 1e6, "slots": 20_000}
    ak, a1 = (evaluate(name, **system) for name in ("AK", "A1"))
    assert ak.loss == a1.loss == 0
    assert paired_ratio([(ak, a1)], "backlog")[1][1] < 1
    low, high = paired_ratio([(ak, a1)], "cost")[1]
    assert low < 1 < high
    low, high = paired_difference(ak, a1, "cost")[1]
    assert low < 0 < high
    assert paired_ratio([(ak, dataclasses.replace(ak))], "cost") == (1, (1, 1))


def test_where_nothing_is_rare_a_paired_ratio_rests_on_the_runs_alone():
    ak, a1 = (evaluate(name, scenario="urgent", slots=20_000) for name in ("AK", "A1"))
    _, plain = ratio_interval([(ak.run_costs, a1.run_costs)])
    assert paired_ratio([(ak, a1)], "cost")[1] == pytest.approx(plain, rel=1e-12)
