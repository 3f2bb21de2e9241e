import json
import math

import numpy as np
import pytest
from agreement import ERRORS
from simulations import Constant

from mcra_gym import Result, Scenario, evaluate, record
from mcra_gym.evaluation.result import METRICS
from mcra_gym.evaluation.settling import settling_time
from mcra_gym.support import storage


def test_a_dropped_message_misses_the_deadline():
    result = evaluate("Fixed(p=1, replicas=2)", scenario="urgent", deadline=2, slots=100_000)
    assert result.deadline_miss == result.loss == pytest.approx(1 - result.success)
    assert result.deadline_miss_ci == result.loss_ci
    assert result.loss == pytest.approx(0.021, rel=0.1)


def test_a_lone_device_has_the_exact_loss_lateness_and_replicas():
    lone = [1, 0, 0] * 10
    result = evaluate(
        Constant(1, 1), traffic=lone, error_prob=0.5, max_attempts=3, deadline=1, slots=30_000
    )
    for name, exact in {
        "loss": 1 / 8,
        "deadline_miss": 1 / 2,
        "replicas_per_message": 7 / 4,
    }.items():
        low, high = getattr(result, f"{name}_ci")
        assert getattr(result, name) == pytest.approx(exact, abs=ERRORS * (high - low) / 4)
    assert result.delay_p999 == 3  # of the delivered


def test_dropping_everything_is_not_quick_or_punctual():
    result = evaluate(Constant(1, 10), traffic=[0, 2], lifetime=4, deadline=9, slots=100)
    assert (result.loss, result.deadline_miss, result.delay_p50) == (1, 1, None)
    assert (result.drain_time, result.replicas_per_message) == (5, 40)
    assert result.loss_ci[0] < 1 == result.loss_ci[1]
    stored = Result.from_dict(json.loads(storage.to_json(result.to_dict())))
    assert np.isnan([stored.delay, *stored.delay_ci]).all()


def test_there_is_no_loss_where_nothing_can_be_dropped():
    result = evaluate("A1", slots=1000)
    assert (result.loss, result.loss_ci, result.success_ci) == (None, None, (1, 1))


@pytest.mark.parametrize(
    "system",
    [{"lifetime": 3}, {"traffic": [9, 0, 4], "feedback_loss": 0.8}],
    ids=["steady", "passes"],
)
def test_every_replica_costs_its_price(system):
    free, priced = (
        evaluate(Constant(0.5, 2), energy_price=price, slots=400, **system) for price in (0, 0.5)
    )
    is_steady = "traffic" not in system
    length = priced.slots // priced.runs if is_steady else 1000  # long after the last repeat
    series = record(
        Constant(0.5, 2), slots=length, runs=priced.runs, warmup=priced.warmup, **system
    )
    messages = series.delivered.sum() + series.dropped.sum()
    channel_slots = 10 * priced.runs * (length if is_steady else 3)
    energy = 0.5 * priced.replicas_per_message * messages / channel_slots
    assert priced.cost == pytest.approx(free.cost + energy)
    assert priced.backlog == free.backlog
    assert priced.cost_ci[0] < priced.cost < priced.cost_ci[1]


def test_repeats_after_the_last_delivery_are_paid_for():
    system = {"traffic": [1], "error_prob": 0, "feedback_loss": 0.95, "energy_price": 2}
    result = evaluate(Constant(1, 1), slots=4000, **system)
    low, high = result.cost_ci
    assert result.cost == pytest.approx(2 * 20 / 10, abs=ERRORS * (high - low) / 4)  # 20 sends


def test_a_result_from_before_there_was_a_loss_gains_one():
    result = evaluate("A1", scenario="urgent", slots=1000)
    newer = {"loss", "loss_ci", "deadline_miss_ci", "replicas_per_message_ci", "tuned_on_scenario"}
    old = {name: value for name, value in vars(result).items() if name not in newer}
    opened = Result.from_dict(old)
    assert opened.loss == pytest.approx(result.loss)
    assert opened.loss_ci == pytest.approx(result.loss_ci)
    assert (opened.replicas_per_message_ci, opened.tuned_on_scenario) == (None, False)


def test_every_interval_belongs_to_a_declared_metric():
    intervals = {name for name in Result.__dataclass_fields__ if name.endswith("_ci")}
    assert intervals == {f"{name}_ci" for name, each in METRICS.items() if each.has_interval}
    diverging = {name for name, each in METRICS.items() if each.if_unstable == "infinite"}
    assert diverging == {"backlog", "delay", "cost"}


@pytest.mark.parametrize("utilization", [1, 1.5])
def test_a_system_of_unknown_capacity_settles_as_one_with_drops(utilization, monkeypatch):
    monkeypatch.setattr(Scenario, "overloaded", False)
    with_drops = settling_time(Scenario(utilization=utilization, lifetime=5))
    assert settling_time(Scenario(utilization=utilization)) == with_drops < math.inf
