import csv
import math
import warnings

import gymnasium
import numpy as np
import pytest
from scipy import stats
from simulations import Constant

from mcra_gym import InputError, benchmark, evaluate, theory
from mcra_gym.baselines import A1
from mcra_gym.benchmarking import grid, load_benchmark
from mcra_gym.scenario.coverage import ModelWarning
from mcra_gym.support import storage

SUITE = grid(utilization=[0.3, 0.5])


def quick(controllers=("HK", "A1"), out=None, suite=SUITE, **options):
    options = {"reference": "AK", "slots": 20_000, "workers": 1, "progress": False} | options
    return benchmark(controllers, suite, out, **options)


def read_csv(folder):
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


class Broken:
    def act(self, view):
        raise RuntimeError("out of | ideas")


class Logged(A1):
    """Notes each scenario that it meets, and presses Ctrl-C in the second while `stop` exists."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    def reset(self, setting, lanes):
        if (self.folder / "stop").exists() and (self.folder / "log").exists():
            raise KeyboardInterrupt
        with (self.folder / "log").open("a") as log:
            print(setting.load, file=log)
        super().reset(setting, lanes)


def test_a_row_holds_the_evaluation_the_paired_difference_and_the_bound():
    row = quick(deadline=3).row("u=0.5", "HK")
    hk, ak = (evaluate(name, utilization=0.5, slots=20_000, deadline=3) for name in ("HK", "AK"))
    assert (row["backlog_low"], row["backlog_high"]) == hk.backlog_ci
    assert (row["delay_p99"], row["deadline_miss"]) == (hk.delay_p99, hk.deadline_miss)
    paired = stats.ttest_rel(hk.run_backlogs, ak.run_backlogs).confidence_interval()
    assert (row["minus_ak_low"], row["minus_ak_high"]) == pytest.approx(tuple(paired))
    assert row["over_bound"] == hk.backlog / theory.feasible_bound(10, row["load"], 0.2) < 1


def test_all_controllers_meet_the_same_arrivals():
    assert len({(row["scenario"], row["arrivals"]) for row in quick().rows}) == len(SUITE)


def test_the_number_of_workers_changes_nothing(tmp_path):
    for workers in (1, 2):
        quick(out=tmp_path / str(workers), workers=workers)
    assert read_csv(tmp_path / "1") == read_csv(tmp_path / "2")


def test_a_precision_sets_the_width_of_aks_interval():
    for row in quick(["AK"], slots=None, precision=0.01).rows:
        assert 0.005 < row["backlog_high"] / row["backlog"] - 1 < 0.0125


def test_a_folder_opens_as_it_was_written(tmp_path):
    written = quick(["A1", Broken(), Constant(1, 10)], tmp_path)
    assert load_benchmark(tmp_path).rows == written.rows
    assert (tmp_path / "results.md").read_text("utf-8") == written.markdown()
    assert all((tmp_path / name).stat().st_size for name in ("backlog.png", "relative.png"))


def test_a_controller_that_raises_or_diverges_spoils_only_its_row():
    comparison = quick({"broken": Broken(), "jams": Constant(1, 10), "A1": "A1"})
    broken, jams, a1 = (comparison.row("u=0.5", name) for name in ("broken", "jams", "A1"))
    assert (broken["status"], broken["note"]) == ("error", "RuntimeError: out of | ideas")
    assert (jams["status"], jams["backlog"]) == ("unstable", math.inf)
    assert a1 == quick(["A1"]).row("u=0.5", "A1")


def test_training_seeds_are_summarized_with_their_spread():
    comparison = quick({"walk": [A1(b=b) for b in (0, 0.3, 0.6)]}, suite=grid(utilization=0.7))
    backlogs = [row["backlog"] for row in comparison.rows if row["group"] == "walk"]
    spread = np.mean(backlogs), np.std(backlogs, ddof=1), min(backlogs), max(backlogs)
    (line,) = comparison.tables()[1].rows
    assert line[2] == "3 of 3"
    assert [float(entry) for entry in line[3:]] == pytest.approx(spread, rel=1e-3)


def test_an_interrupted_run_repeats_no_finished_job(tmp_path):
    (tmp_path / "stop").touch()
    with pytest.raises(KeyboardInterrupt):
        quick([Logged(tmp_path)], tmp_path / "out")
    with pytest.raises(InputError, match="unfinished"):
        load_benchmark(tmp_path / "out")
    (tmp_path / "stop").unlink()
    resumed = quick([Logged(tmp_path)], tmp_path / "out", resume=True)
    assert len((tmp_path / "log").read_text().split()) == len(SUITE)
    assert resumed.rows == quick([Logged(tmp_path)]).rows


@pytest.mark.parametrize(
    "change",
    [{"seed": 1}, {"slots": 9000}, {"suite": grid(load=0.1)}, {"controllers": {"A1": A1(b=0.2)}}],
)
def test_other_results_are_neither_reused_nor_overwritten_unasked(tmp_path, change):
    first = quick(["A1"], tmp_path)
    changed = {"controllers": ["A1"]} | change
    with pytest.raises(InputError, match="--overwrite"):
        quick(out=tmp_path, **changed)
    assert load_benchmark(tmp_path).rows == first.rows
    assert (
        quick(out=tmp_path, overwrite=True, **changed).rows == quick(**changed).rows != first.rows
    )


def test_a_foreign_results_file_is_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(InputError, match=r"results\.csv"):
        quick(out=tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_labels_stay_text_everywhere(tmp_path, capsys):
    label = '=SUM(1,2) | [red]"x"[/] $\\frac$ <b>'
    for table in quick({label: "A1"}, tmp_path, {label: {"load": 0.1}}).tables():
        table.show()
    assert label in capsys.readouterr().out
    assert read_csv(tmp_path)[1]["controller"] == f"'{label}"
    lines = (tmp_path / "results.md").read_text("utf-8").replace("\\|", "").splitlines()
    assert len({line.count("|") for line in lines if line.startswith("|")}) == 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"suite": "papre"}, "Did you mean 'paper'"),
        ({"suite": {}}, "from 1 to"),
        ({"controllers": ["A1", "A1"]}, "two controllers"),
        ({"controllers": ["Bays"]}, "Did you mean 'Bayes'"),
        ({"suite": "lte"}, "--scenario NAME"),
        ({"resume": True, "overwrite": True}, "not both"),
        ({"precision": 0}, "precision must be"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(tmp_path, keywords, message):
    with pytest.raises(InputError, match=message):
        quick(out=tmp_path / "out", **keywords)
    assert not (tmp_path / "out").exists()


def test_a_folder_in_use_is_refused_and_what_a_kill_left_is_removed(tmp_path):
    options = {"slots": 1000, "workers": 1, "progress": False}
    (left := tmp_path / ".results.0123abcd.csv").touch()
    with storage.exclusive(tmp_path), pytest.raises(InputError, match="in use"):
        benchmark(["H1"], {"calm": {}}, tmp_path, **options)
    benchmark(["H1"], {"calm": {}}, tmp_path, **options)
    assert not left.exists()


@pytest.mark.parametrize("mode", [None, "sync", "vector_entry_point"])
def test_an_environment_is_no_suite_scenario_or_controller(mode):
    env = gymnasium.make_vec("MCRA-v0", 2, mode) if mode else gymnasium.make("MCRA-v0")
    for place, message in [
        ({"suite": env}, "a suite is one of"),
        ({"suite": [env]}, "a suite is one of"),
        ({"suite": {"a": env}}, "unknown scenario"),
        ({"controllers": env}, "a controller must be"),
    ]:
        with pytest.raises(InputError, match=message):
            quick(**place)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_warning_about_a_model_reaches_the_user_once(workers):
    class Modelled(A1):
        def reset(self, setting, lanes):
            warnings.warn("it leaves out the moon", ModelWarning, stacklevel=1)
            super().reset(setting, lanes)

    with pytest.warns(ModelWarning) as caught:
        comparison = quick([Modelled()], slots=1000, workers=workers)
    assert [(str(each.message), each.filename) for each in caught] == [
        ("it leaves out the moon", __file__)
    ]
    assert comparison.markdown().count("the moon") == 1


def test_a_table_says_why_it_has_no_bound():
    suite = {"calm": {}, "wide": {"channels": 65}}
    scope, note = quick(["AK"], suite=suite, slots=1000).tables()[0].notes
    assert scope == "The bound is for a K common to all devices."
    assert note == "No bound in wide: it is computed for up to 64 channels."
