import csv
import dataclasses
import json
import shutil
from pathlib import Path

import pytest

from mcra_gym import benchmark, evaluate, grid, load_benchmark
from mcra_gym.benchmarking import Comparison
from mcra_gym.benchmarking.rows import Outcome
from mcra_gym.cli import main

STORED = Path(__file__).parents[1] / "promises" / "stored"
LOSSES = {2: (1.5e-5, (1.1e-5, 2e-5)), 3: (2e-6, (5e-7, 5.1e-6)), 4: (0.0, (0.0, 1.2e-7))}


@pytest.fixture(scope="module")
def rare():
    """A sweep of the lifetime, with losses that would take minutes to measure."""
    result, outcomes, scenarios = evaluate("AK", lifetime=2, slots=1000), [], {}
    for lifetime, (loss, ends) in LOSSES.items():
        scenarios[str(lifetime)] = result.scenario | {"lifetime": lifetime}
        changed = dataclasses.replace(result, loss=loss, loss_ci=ends)
        outcomes.append(Outcome(str(lifetime), "AK", "AK", changed, None, ""))
    return Comparison(outcomes, {"scenarios": scenarios})


def test_rare_losses_are_readable_in_every_table(rare, tmp_path):
    assert [line[2] for line in rare.tables()[1].rows] == [
        "1.50e-05 [1.10e-05, 2.00e-05]",
        "2.00e-06 [5.00e-07, 5.10e-06]",
        "< 1.20e-07",
    ]
    assert r"3 & $2.0^{+3.1}_{-1.5} \times 10^{-6}$" in rare.latex("loss")
    assert r"4 & $< 1.20 \times 10^{-7}$" in rare.latex("loss")
    rare.save(tmp_path)
    with (tmp_path / "results.csv").open(encoding="utf-8", newline="") as file:
        for row, (loss, ends) in zip(csv.DictReader(file), LOSSES.values(), strict=True):
            assert [float(row[f"loss{end}"]) for end in ("", "_low", "_high")] == [loss, *ends]


@pytest.mark.parametrize(("across", "axis"), [(None, "y"), ("scenario", "x")])
def test_losses_are_drawn_on_a_log_axis_and_a_zero_as_its_upper_limit(rare, across, axis):
    figure = rare.plot("loss", across=across)
    (panel,) = figure.axes
    low, high = getattr(panel, f"get_{axis}lim")()
    drawn = {value for line in panel.lines for value in getattr(line, f"get_{axis}data")()}
    assert getattr(panel, f"get_{axis}scale")() == "log"
    assert {1.5e-5, 2e-6, 1.2e-7} <= drawn
    assert (low < 1.2e-7, high > 2e-5, 0 in drawn) == (True, True, False)
    assert "none seen: upper limit" in [text.get_text() for text in figure.legends[0].texts]


def test_the_command_prints_the_loss_with_its_interval(capsys):
    assert main(["evaluate", "AK", "--scenario", "urgent", "--slots", "2000"]) == 0
    result = evaluate("AK", scenario="urgent", slots=2000)
    expected = "loss {:.5g} {:.5g} to {:.5g}".format(result.loss, *result.loss_ci)
    assert expected in " ".join(capsys.readouterr().out.split())


def test_a_sweep_of_the_price_ranks_by_cost_and_gives_a_front():
    suite = grid(utilization=0.2, energy_price=[0, 0.5])
    comparison = benchmark(["Fixed-tuned"], suite, slots=20_000, workers=1, progress=False)
    free, priced = (row for row in comparison.rows if row["controller"] == "Fixed-tuned")
    assert (comparison.score, priced["bound_is_loose"]) == ("cost", True)
    assert priced["replicas_per_message_high"] < free["replicas_per_message_low"]
    assert priced["over_ak"] < 1 < free["over_ak"]
    (panel,) = comparison.plot("delay", across="replicas_per_message").axes
    front = [[row["replicas_per_message"], row["delay"]] for row in (free, priced)]
    assert panel.lines[1].get_xydata().tolist() == front


def test_a_stored_score_that_left_out_its_price_says_so(tmp_path):
    folder = shutil.copytree(STORED / "version-2" / "benchmark", tmp_path / "old")
    settings = json.loads((folder / "benchmark.json").read_text("utf-8"))
    settings["scenarios"]["late"]["energy_price"] = 0.5
    (folder / "benchmark.json").write_text(json.dumps(settings))
    with pytest.warns(UserWarning, match="before energy_price entered the cost"):
        comparison = load_benchmark(folder)
    assert "entered the cost" in comparison.markdown()
    assert "without energy" in comparison.latex()
    assert "without energy" in comparison.verdict()
