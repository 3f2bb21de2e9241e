import csv

import pytest

import mcra_gym
from mcra_gym.cli import main

ODD = "=a_$b$ | 1%"  # a formula, mathematics, a cell's end and a comment


@pytest.mark.slow
def test_a_benchmark_shows_each_class_in_its_tables_and_figures(tmp_path):
    classes = {ODD: {"load": 0.02, "weight": 9}, "bulk": {}}
    suite = mcra_gym.grid(channels=4, classes=classes, **{"bulk.load": [0.05, 0.1]})
    options = {"slots": 8000, "deadline": 2, "workers": 1, "progress": False}
    comparison = mcra_gym.benchmark(["Priority"], suite, tmp_path, **options)
    assert comparison.swept == ["bulk.load"]
    assert {row["reference"] for row in comparison.rows} == {"Priority-tuned"}
    assert all(row["bound"] and not row["bound_is_loose"] for row in comparison.rows)
    row, result = (read("M=4 bulk.load=0.1", "AK") for read in (comparison.row, comparison.result))
    assert (row["bulk.delay_low"], row["bulk.delay_high"]) == result.classes["bulk"].delay_ci
    assert mcra_gym.load_benchmark(tmp_path).rows == comparison.rows
    with (tmp_path / "results.csv").open(encoding="utf-8") as file:
        assert f"'{ODD}.delay" in next(csv.reader(file))
    assert r"\| 1%" in comparison.markdown()
    assert (tmp_path / "classes.png").exists()
    figure = comparison.plot(f"{ODD}.deadline_miss", across="bulk.delay")
    figure.savefig(tmp_path / "front.pdf")
    assert figure.axes[0].get_xlabel().startswith("bulk: mean delay")


@pytest.mark.slow
def test_a_suite_may_mix_systems_with_and_without_classes():
    suite = {"plain": {"load": 0.05}, "classed": {"classes": {"a": {"load": 0.05}}}}
    options = {"slots": 1000, "workers": 1, "progress": False, "reference": "A1"}
    rows = mcra_gym.benchmark([], suite, **options).rows
    assert [row["a.cost"] for row in rows] == [None, None, rows[0]["cost"], rows[1]["cost"]]


def test_a_flag_makes_classes_or_changes_one(capsys):
    def shown(*flags):
        assert main(["evaluate", "A1", "--slots", "100", "--json", *flags]) == 0
        return capsys.readouterr().out

    made = shown("--class", "urgent(load=0.04, weight=20)", "--class", "bulk(load=0.1)")
    assert made == shown("--scenario", "priority", "--class", "bulk(load=0.1)")
    assert main(["evaluate", "A1", "--scenario", "priority", "--slots", "100"]) == 0
    assert "The class bulk" in capsys.readouterr().out
    assert main(["evaluate", "A1", "--scenario", "priority", "--class", "blk(load=1)"]) == 2
    assert "Did you mean 'bulk'" in capsys.readouterr().err
