import csv

import numpy as np
import pytest
from scipy import stats
from simulations import EVERY_OPTION, Constant

from mcra_gym import InputError, InputWarning, evaluate, record


@pytest.fixture(scope="module")
def pair():
    return record({"=one": "A1", "many": "HK"}, utilization=0.6, slots=50, runs=5, warmup=7)


def test_a_series_holds_the_runs_that_evaluate_scores():
    result = evaluate("AK", utilization=0.5, slots=8000, seed=3, device_delays=True)
    length = result.slots // result.runs
    series = record(
        "AK", utilization=0.5, seed=3, slots=length, runs=result.runs, warmup=result.warmup
    )
    assert series.backlog.mean(axis=0) / 10 == pytest.approx(result.run_backlogs)
    assert series.arrivals.sum() == result.arrivals
    delays = np.repeat(np.arange(len(series.delay_counts)), series.delay_counts)
    assert delays.mean() == pytest.approx(result.device_delay_mean)


def test_devices_and_channels_add_up_on_the_same_arrivals():
    first, second = record(["A1", "HK"], slots=200, runs=4, **EVERY_OPTION).values()
    assert np.array_equal(first.arrivals, second.arrivals)
    for series in (first, second):
        change = (series.arrivals - series.delivered)[1:]
        assert np.array_equal(np.diff(series.backlog, axis=0), change)
        assert np.array_equal(series.idle + series.single + series.collided, series.channels)
        assert series.heard.sum() > series.delivered.sum() == series.delay_counts.sum()


def test_p_and_k_are_those_in_force():
    series = record(Constant(0.5, 3), feedback_delay=2, slots=4, runs=1)
    assert series.p[:, 0].tolist() == [1, 1, 0.5, 0.5]
    assert series.replicas[:, 0].tolist() == [1, 1, 3, 3]


def test_traffic_that_ends_is_played_until_it_is_delivered():
    series = record("A1", traffic=[40, 0, 5], runs=3)
    assert series.arrivals[:3, 0].tolist() == [40, 0, 5]
    assert series.delivered.sum(axis=0).tolist() == [45] * 3
    assert series.backlog[-2].any()


def test_a_jam_is_not_hidden():
    with pytest.warns(InputWarning, match="still wait under jam"):
        series = record({"jam": Constant(1, 10)}, traffic=[40], runs=2)
    assert series.plot_delays().legends[0].texts[0].get_text() == "jam, 100% still waiting"


def test_the_figure_has_the_mean_and_its_interval(pair):
    (panel,) = pair.plot("backlog", window=20).axes
    runs = pair["=one"].backlog[40:].mean(axis=0)  # the last window is shorter
    assert panel.lines[0].get_xydata()[-1] == pytest.approx((7 + 44.5, runs.mean()))
    corners = panel.collections[0].get_paths()[0].vertices
    high = stats.ttest_1samp(runs, 0).confidence_interval().high
    assert corners[corners[:, 0] == 51.5, 1].max() == pytest.approx(high)


def test_the_delay_figure_has_the_share_that_is_late(pair):
    counts = pair["=one"].delay_counts
    points = dict(pair.plot_delays().axes[0].lines[0].get_xydata())
    assert points[2] == pytest.approx(counts[3:].sum() / counts.sum())


def test_the_delay_figure_levels_off_at_the_loss():
    series = record("Fixed(p=1, replicas=2)", scenario="urgent", slots=200, runs=8)
    dropped, delivered = series.dropped.sum(), series.delivered.sum()
    assert series.loss == dropped / (dropped + delivered) > 0
    assert series.plot_delays().axes[0].lines[0].get_ydata()[-1] == pytest.approx(series.loss)
    assert series.table().rows[0][-1] == f"{series.loss:.3g}"


def test_the_band_of_drops_allows_for_those_not_seen():
    series = record("AK", utilization=0.05, lifetime=20, slots=10, runs=4)
    (panel,) = series.plot("dropped", window=5).axes
    assert series.loss == 0
    top = panel.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(3.689 / (5 * 4), rel=1e-3)


def test_a_controller_that_is_handed_the_scenario_is_marked():
    class Fitted:
        def act(self, view):
            raise AssertionError("only what it makes of itself plays")

        def for_scenario(self, scenario):
            return Constant(1, 1)

    marked, plain = record([Fitted(), "A1"], slots=5, runs=2).values()
    assert (marked.tuned_on_scenario, plain.tuned_on_scenario) == (True, False)
    assert "(tuned on scenario)" in marked.table().rows[0][0]
    assert evaluate(Fitted(), slots=100).tuned_on_scenario
    assert not evaluate("A1", slots=100).tuned_on_scenario


def test_the_csv_has_a_row_for_each_slot_and_inert_labels(pair, tmp_path):
    pair.to_csv(tmp_path / "series.csv")
    rows = list(csv.DictReader((tmp_path / "series.csv").read_text().splitlines()))
    assert (len(rows), rows[0]["controller"]) == (2 * 5 * 50, "'=one")
    last_run = [row for row in rows if (row["controller"], row["run"]) == ("many", "4")]
    assert [int(row["slot"]) for row in last_run] == list(range(7, 57))
    assert [float(row["p"]) for row in last_run] == pair["many"].p[:, 4].tolist()


def test_the_dataframe_holds_every_series(pair):
    sums = pair.to_dataframe().groupby("controller")["backlog"].sum()
    assert sums.to_dict() == {label: series.backlog.sum() for label, series in pair.items()}


@pytest.mark.parametrize(
    ("controller", "keywords", "message"),
    [
        ("AK", {"slots": 10**6}, "too many to record"),
        ("AK", {"runs": 0}, "runs must be"),
        ("AK", {"run": 3}, "Did you mean 'runs'"),
        ([], {}, "number of controllers"),
        (["AK", "AK"], {}, "two controllers"),
        (dict.fromkeys("ab", Constant(1, 1)), {}, "only once"),
    ],
)
def test_a_mistake_is_named(controller, keywords, message):
    with pytest.raises(InputError, match=message):
        record(controller, **keywords)
