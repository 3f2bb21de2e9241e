"""No command replaces a user's file unasked, or its own input at all."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from mcra_gym.reports import paper

STORED = Path(__file__).parents[1] / "promises" / "stored"
LOG = "time_s\n0\n1\n2\n5\n"
RECORD = "record --slots 5 --runs 2"
BENCHMARK = "benchmark AK --slots 200 --workers 1"
TRACE = "--slot-length 1 --trace"


@pytest.fixture(autouse=True)
def files(mcra, monkeypatch):
    Path("log.csv").write_text(LOG)
    Path("mine.py").write_text("class Half:\n    def act(self, view): return 0.5, 1\n")
    shutil.copytree(STORED / "version-2" / "training", "run")
    shutil.copytree(STORED / "version-3" / "benchmark", "scores")
    with open(os.devnull) as nothing:  # noqa: PTH123
        monkeypatch.setattr(sys, "stdin", nothing)
        yield


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_refused(mcra, command, message):
    before = contents()
    status, output, errors = mcra(command)
    assert (status, output) == (2, "")
    assert message in errors
    assert contents() == before


@pytest.mark.parametrize(
    ("command", "file"),
    [
        (f"{RECORD} AK --csv a.csv", "a.csv"),
        (f"{RECORD} AK --csv a.csv --figure a.svg", "a.svg"),
        (f"{RECORD} AK --delay-figure a.svg", "a.svg"),
        (f"{RECORD} run --csv run/series.csv", "run/series.csv"),
        ("plot scores --figure scores/mine.svg", "scores/mine.svg"),
        ("watch AK --slots 2 --gif a.gif", "a.gif"),
        (f"{BENCHMARK} --load 0.1 --figure a.svg", "a.svg"),
        ("export run --out a.json", "a.npz"),
        ("control A1 --save a.json", "a.json"),
    ],
)
def test_a_file_is_replaced_only_if_asked(mcra, command, file):
    Path(file).write_text("mine")
    assert_refused(mcra, command, f"{Path(file)} exists")
    assert mcra(f"{command} --overwrite")[0] == 0
    assert Path(file).read_bytes() != b"mine"


@pytest.mark.parametrize("flag", ["", "--overwrite"])
@pytest.mark.parametrize(
    "command",
    [
        f"{RECORD} AK {TRACE} log.csv --csv log.csv",
        f"{RECORD} AK {TRACE} log.csv --csv run/../log.csv",
        f"{RECORD} mine:Half --csv mine.py",
        f"{RECORD} AK --receiver mine:radio --csv mine.py",
        f"{RECORD} run --csv run/run.json",
        f"{RECORD} run --figure run/curve.png",
        f"{RECORD} run/agent.json --csv run/agent.npz",
        "plot scores --figure scores/backlog.png",
        "export run --out run/agent.json",
        "export run/agent.npz --out run/agent.json",
        "control run --save run/agent.json",
    ],
)
def test_an_input_is_never_replaced(mcra, command, flag):
    assert_refused(mcra, f"{command} {flag}", "an input of this command")


@pytest.mark.skipif(os.name != "posix", reason="links need a privilege on Windows")
@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize(
    ("command", "name"),
    [
        (f"{RECORD} AK {TRACE} link.csv --csv log.csv", "link.csv"),
        (f"{RECORD} AK {TRACE} log.csv --csv link.csv", "link.csv"),
        (f"watch AK {TRACE} log.csv --gif link.gif", "link.gif"),
        (f"{BENCHMARK} {TRACE} log.csv --figure link.png", "link.png"),
    ],
)
def test_an_input_is_known_through_a_link(mcra, link, command, name):
    link("log.csv", name)
    assert_refused(mcra, f"{command} --overwrite", "an input of this command")


def test_the_counts_on_standard_input_are_an_input(mcra, monkeypatch):
    Path("counts.txt").write_text("10 0 0 0\n")
    with Path("counts.txt").open() as counts:
        monkeypatch.setattr(sys, "stdin", counts)
        assert_refused(mcra, "control A1 --save counts.txt --overwrite", "an input of this command")


@pytest.mark.parametrize(
    ("flags", "file", "text"),
    [(TRACE, "run/curve.csv", LOG), ("--recipe", "run/scores/mine.toml", "steps = 64")],
)
def test_a_training_does_not_discard_its_input(mcra, flags, file, text):
    pytest.importorskip("stable_baselines3")
    Path(file).parent.mkdir(exist_ok=True)
    Path(file).write_text(text)
    assert_refused(mcra, f"train --out run --overwrite {flags} {file}", "an input of this command")


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["png", "pdf", "svg"])
def test_a_benchmark_that_goes_on_draws_its_own_figure_again(mcra, suffix):
    command = f"{BENCHMARK} --load 0.1 --figure a.{suffix} --out"
    assert mcra(f"{command} first")[0] == 0
    status, _, errors = mcra(f"{command} first")
    assert (status, "Reused" in errors) == (0, True)
    assert_refused(mcra, f"{command} second", f"a.{suffix} exists")


@pytest.mark.slow
def test_reproduce_replaces_only_its_own_figures(mcra, monkeypatch):
    monkeypatch.setattr(paper, "_UTILIZATIONS", (0.3, 0.5))
    monkeypatch.setattr(paper, "_CHANNELS", (2, 4))
    command = "reproduce --out . --slots 500 --workers 1"
    Path("limits.png").write_text("mine")
    assert_refused(mcra, command, "limits.png exists")
    assert mcra(f"{command} --overwrite")[0] == 0
    assert mcra(command)[0] == 0
