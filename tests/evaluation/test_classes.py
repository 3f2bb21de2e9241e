import json
import math

import numpy as np
import pytest
from agreement import ERRORS, assert_mean, errors_apart
from reference_tables import table

from mcra_gym import Announcement, Controller, InputError, Result, evaluate, record
from mcra_gym.support.storage import to_json


@pytest.mark.parametrize("keywords", [{}, {"max_attempts": 3, "backoff": (0, 3), "grants": 2}])
@pytest.mark.slow
def test_two_equal_classes_score_as_one_with_the_sum_of_their_loads(keywords):
    keywords = keywords | {"slots": 200_000, "deadline": 2}
    whole = evaluate("AK", load=0.16, **keywords)
    split = evaluate("AK", classes={"a": {"load": 0.08}, "b": {"load": 0.08}}, seed=1, **keywords)
    a, b = split.classes.values()
    for runs in ("run_costs", "run_delays", "run_deadline_misses"):
        assert errors_apart(getattr(whole, runs), getattr(split, runs)) < ERRORS
        assert errors_apart(getattr(a, runs), getattr(b, runs)) < ERRORS
    assert split.cost == pytest.approx(a.cost + b.cost)
    assert split.delay_p99 == pytest.approx(whole.delay_p99, abs=1)


def test_the_cost_weighs_each_classes_backlog_and_drops_and_adds_the_prices():
    own = {"urgent.lifetime": 2, "urgent.drop_penalty": 7}
    prices = {"energy_price": 0.1, "channel_price": 0.3}
    result = evaluate("A1", scenario="priority", slots=50_000, **own, **prices)
    urgent, bulk = result.classes["urgent"], result.classes["bulk"]
    drops = urgent.throughput * urgent.loss / urgent.success
    replicas = result.replicas_per_message * (result.throughput + drops)
    expected = 20 * (urgent.backlog + 7 * drops) + bulk.backlog + 0.1 * replicas + 0.3
    assert result.cost == pytest.approx(expected)
    assert result.cost_ci[0] < result.cost < result.cost_ci[1]
    assert bulk.loss is None
    delays = urgent.delay * urgent.throughput + bulk.delay * bulk.throughput
    assert result.delay == pytest.approx(delays / result.throughput, rel=0.01)
    assert Result.from_dict(json.loads(to_json(result.to_dict(with_runs=True)))) == result
    with pytest.raises(InputError, match="Did you mean 'bulk'"):
        result.classes["bluk"]


@pytest.mark.slow
@pytest.mark.parametrize("row", table("nr"), ids=lambda row: f"p{row['p']}")
def test_nr_agrees_with_an_independent_simulation(row):
    fixed = "Fixed(p={p}, channels={channels}, backoff={backoff})".format(**row)
    result = evaluate(fixed, scenario="nr", devices=row["devices"], slots=60 * 6000)
    assert_mean(result.run_costs, row["cost"], row["cost_se"])
    for name, own in result.classes.items():
        assert_mean(own.run_losses, row[f"{name}_loss"], row[f"{name}_loss_se"])
        assert_mean(own.run_delays, row[f"{name}_delay"], row[f"{name}_delay_se"])


class Starving(Controller):
    def act(self, view):
        return {"few": Announcement(p=0.0), "many": (1.0, 1)}


def test_one_small_class_that_starves_makes_the_system_unstable():
    classes = {"few": {"load": 0.002}, "many": {"load": 0.05}}
    result = evaluate(Starving, classes=classes, slots=40_000)
    assert [each.status for each in result.classes.values()] == ["unstable", "undecided"]
    assert result.cost == math.inf
    assert result.classes["many"].throughput == pytest.approx(0.05, rel=0.05)


def test_an_oracle_sees_the_active_devices_of_each_class():
    class Oracle(Controller):
        oracle = True

        def act(self, view):
            assert (sum(each.active for each in view.classes.values()) == view.active).all()
            assert view.classes["urgent"].arrival_rate == pytest.approx(0.4)
            return view.channels / np.maximum(view.active, view.channels), 1

    mine, shipped = (
        evaluate(c, scenario="priority-light", slots=100, **{"urgent.load": 0.04})
        for c in (Oracle, "H1")
    )
    assert mine.cost == shipped.cost


def test_a_recording_has_each_class(tmp_path):
    classes = {"=urgent": {"load": 0.04, "weight": 20}, "bulk": {"load": 0.17}}
    series = record("Priority", classes=classes, slots=200, runs=4)
    urgent, bulk = series.classes.values()
    assert (urgent.backlog + bulk.backlog == series.backlog).all()
    assert (urgent.replicas.max(), bulk.replicas.max()) == (3, 2)
    assert urgent.delay_counts.sum() == urgent.delivered.sum()
    assert [row[0] for row in series.table().rows] == ["Priority: =urgent", "Priority: bulk"]
    assert len(series.plot().axes[0].get_lines()) == 2
    series.to_csv(tmp_path / "series.csv")
    assert ",'=urgent.backlog," in (tmp_path / "series.csv").read_text()
