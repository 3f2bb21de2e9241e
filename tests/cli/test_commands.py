import json
import shlex
import sys

import pytest
from trainings import TINY_FLAGS

import mcra_gym
from mcra_gym.benchmarking import load_benchmark
from mcra_gym.cli import build_parser, main
from mcra_gym.scenario.options import KEYWORDS
from mcra_gym.traces import EXAMPLE_TRACE


@pytest.mark.parametrize(
    "command",
    [
        "",
        "evaluate",
        "benchmark",
        "record",
        "plot",
        "reproduce",
        "watch",
        "speed",
        "train",
        "export",
    ],
)
def test_every_command_has_help(mcra, command):
    status, output, _ = mcra(f"{command} --help")
    assert (status, output.startswith(f"usage: mcra {command}")) == (0, True)


def test_json_holds_the_fields_of_the_result(mcra):
    output = mcra("evaluate AK --channels 8 --load 0.1 --error-prob 0.3 --slots 1e4 --json")[1]
    expected = mcra_gym.evaluate("AK", channels=8, load=0.1, error_prob=0.3, slots=10_000)
    assert json.loads(output) == json.loads(json.dumps(expected.to_dict()))


def test_every_keyword_of_a_scenario_has_a_flag(mcra):
    words = mcra("evaluate --help")[1].split()
    flags = {f"--{name.replace('_', '-')}" for name in KEYWORDS} - {"--classes"}
    assert flags | {"--class"} <= set(words)  # which is given once for each class


def test_an_overload_warns_and_reports_no_mean(mcra):
    status, output, errors = mcra("evaluate AK --load 0.5 --slots 1000 --json")
    assert (status, json.loads(output)["stable"], json.loads(output)["backlog"]) == (0, False, None)
    assert errors.startswith("mcra: warning: load 0.5 is at or above the capacity")
    assert "unstable" in mcra("evaluate AK --load 0.5 --slots 1000")[1]


def test_a_trace_is_replayed_once(mcra):
    output = mcra("evaluate AK --slot-length 0.005 --slots 100 --json --trace", EXAMPLE_TRACE)[1]
    assert json.loads(output)["arrivals"] == 2500


@pytest.mark.slow
def test_a_users_class_is_benchmarked_over_a_grid_by_workers(mcra, tmp_path):
    (tmp_path / "mine.py").write_text("class Half:\n    def act(self, view): return 0.5, 1\n")
    command = "benchmark mine:Half --load 0.01 0.02 --channels 4 6 --slots 2000 --out out"
    status, output, _ = mcra(command, "--workers", 2)
    assert status == 0
    assert output.splitlines()[-1].startswith("Over 4 scenarios, the backlog of mine:Half is")
    statuses = {(row["controller"], row["status"]) for row in load_benchmark("out").rows}
    assert statuses == {("AK", "ok"), ("mine:Half", "metastable"), ("Planner", "ok")}


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--feedback-delay 4", 4),
        ("--feedback-delay=4", 4),
        ("--feedback-delay 0 2 1e1", [0, 2, 10]),
        ("--feedback-delay none", [None]),
        ("--errors-as-collisions", True),
        ("--errors-as-collisions off on", [False, True]),
        ("--initial-backlog 7", 7),
        ("--initial-backlog 0 10", [0, 10]),
        ("--initial-backlog 0:0 10", [(0, 0), 10]),
        ("--channel-range 5:15 8:12", [(5, 15), (8, 12)]),
        ("--traffic beta", "beta"),
        ("--receiver none Capture(5,3)", [None, "Capture(5,3)"]),
        ("--controls p p,replicas", ["p", "p,replicas"]),
        ("--traffic beta uniform", ["beta", "uniform"]),
    ],
)
def test_a_flag_takes_one_value_or_an_axis(flags, expected):
    name = flags.replace("=", " ").split()[0][2:].replace("-", "_")
    for command in (f"benchmark A1 H1 {flags}", f"benchmark A1 H1 {flags} --quiet"):
        options = vars(build_parser().parse_args(command.split()))
        assert (options[name], options["controllers"]) == (expected, ["A1", "H1"])


def test_a_sweep_is_scored_and_drawn(mcra, tmp_path):
    flags = "--feedback-delay 0 2 --initial-backlog 0 3 --slots 1000 --workers 1"
    assert mcra(f"benchmark AK --reference AK {flags} --out out --figure a.pdf")[0] == 0
    assert [row["scenario"][-7:] for row in load_benchmark("out").rows] == ["delay=0", "delay=2"]
    assert mcra("plot out --column delay --across feedback-delay --figure b.svg --width 5")[0] == 0
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    assert 'width="360pt"' in (tmp_path / "b.svg").read_text("utf-8")


def test_a_recording_is_written_and_drawn(mcra, tmp_path):
    files = "--csv a.csv --figure a.svg --delay-figure new/a.pdf"
    assert mcra(f"record A1 HK --slots 20 --runs 3 --show idle --band spread {files}")[0] == 0
    mcra_gym.record(["A1", "HK"], slots=20, runs=3).to_csv("b.csv")
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes()
    assert "idle channels" in (tmp_path / "a.svg").read_text("utf-8")
    assert (tmp_path / "new" / "a.pdf").exists()


@pytest.mark.slow
def test_reproduce_draws_three_figures(mcra, tmp_path):
    assert mcra("reproduce --out out --slots 2000 --workers 1 --format pdf")[0] == 0
    assert len(list(tmp_path.glob("out/*.pdf"))) == 3


@pytest.mark.slow
def test_an_agent_is_trained_exported_and_scored(mcra, tmp_path):
    pytest.importorskip("stable_baselines3")
    output = mcra("train --out 'my run' --set hyperparameters.gamma=0.5", *TINY_FLAGS)[1]
    assert "agent" in output.splitlines()[-1]  # the verdict
    run = json.loads((tmp_path / "my run" / "run.json").read_bytes())
    assert run["recipe"]["hyperparameters"]["gamma"] == 0.5
    assert shlex.split(run["command"])[:4] == ["mcra", "train", "--out", "my run"]
    assert mcra("export 'my run' --out mine.json")[0] == 0
    assert json.loads(mcra("evaluate mine.json --slots 1000 --json")[1])["throughput"] > 0


def test_a_training_can_skip_its_benchmark(mcra, tmp_path):
    pytest.importorskip("stable_baselines3")
    status, output, _ = mcra("train --out run --no-benchmark", *TINY_FLAGS)
    assert (status, (tmp_path / "run" / "scores").exists()) == (0, False)
    assert output.startswith("Wrote the model")


def test_the_missing_extra_is_named(mcra, monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    status, _, errors = mcra("train --out run")
    assert (status, "mcra-gym[train]" in errors) == (2, True)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required"),
        ("evaluate Rivset", "Did you mean 'Rivest'"),
        ("evaluate AK --gamma 0.2", "--error-prob"),
        ("evaluate AK --chanels 5", "Did you mean '--channels'"),
        ("evaluate AK --error-prob 1", "error_prob must be a number in [0, 1)"),
        ("evaluate AK --load nan", "load must be"),
        ("evaluate AK --channels 2000", "from 1 to 1,024"),
        ("evaluate AK --slots many", "--slots"),
        ("evaluate AK --scenario bursts", "Did you mean 'burst'"),
        ("evaluate AK --trace none.csv --slot-length 1", "none.csv"),
        ("evaluate AK --slot-length 1", "only with --trace"),
        ("evaluate Bayes --channels 65", "from 1 to 64"),
        ("evaluate runs/none", "no such file"),
        ("evaluate .", "not a training folder"),
        ("evaluate nowhere:Thing", "cannot import"),
        ("benchmark --suite paper --load 0.1", "not both"),
        ("benchmark --channel-range 4 8 6 9", "write 4:8 6:9"),
        ("benchmark --feedback-delay soon", "invalid value: 'soon'"),
        ("benchmark --feedback-delay --quiet", "expected at least one"),
        ("benchmark --load 0.1 A1", "controllers before the flags"),
        ("benchmark --errors-as-collisions A1", "controllers before the flags"),
        ("benchmark --receiver Capture(5,3) A1", "'A1'"),
        ("benchmark --traffic beta A1 --devices 9 --duration 9", "'A1'"),
        ("benchmark --controls p A1", "'A1'"),
        ("benchmark --feedback-delay 0 -1", "from 0 to 1,000"),
        ("benchmark --figure a.doc", "must end in .pdf"),
        ("benchmark --width 3", "only with --figure"),
        ("reproduce --out out --format doc", "unknown format"),
        ("record AK --figure a.pdf --show backlogs", "Did you mean 'backlog'"),
        ("record AK --figure a.pdf --delay-figure a.pdf", "a file of their own"),
        ("record AK --band spread", "only with --figure"),
        ("plot none --figure a.pdf", "cannot read"),
        ("train --out run --set lanes", "NAME=VALUE"),
        ("watch AK --gif movie.mp4", ".gif"),
        ("speed --rounds 0", "rounds must be"),
    ],
)
def test_a_mistake_ends_in_one_line(mcra, command, message):
    status, output, errors = mcra(command)
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors


@pytest.mark.parametrize("name", ["out", "seeds", "workers", "resume"])
def test_set_changes_only_the_recipe(mcra, name):
    status, _, errors = mcra(f"train --out run --set {name}=1 --set steps=0")
    assert (status, f"--{name}" in errors) == (2, True)


def test_results_say_what_was_read_from_a_log(tmp_path, capsys):
    (log := tmp_path / "log.csv").write_text("time_ms\n0\n10\n20\n1990\n")
    flags = ["AK", "--trace", str(log), "--slot-length", "0.01", "--slots", "1000"]
    assert main(["evaluate", *flags, "--json"]) == 0
    read = json.loads(capsys.readouterr().out)["trace"]
    assert (read["column"], read["unit"], read["arrivals"]) == ("time_ms", "ms", 4)
    assert (read["span"], read["load"]) == pytest.approx((1.99, 4 / 200 / 10))
    for command in (["evaluate"], ["benchmark", "--workers", "1"]):
        assert main([*command, *flags]) == 0
        assert "time_ms" in capsys.readouterr().out
