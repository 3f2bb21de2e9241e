"""A stored score is reused for a name, a file or a `fingerprint()`, and otherwise on request."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from simulations import Constant

from mcra_gym import InputError, RandomTraffic, benchmark
from mcra_gym.agents.network import Agent
from mcra_gym.baselines import AK
from mcra_gym.benchmarking import Comparison, load_benchmark
from mcra_gym.cli import main

VERSION_1 = Path(__file__).parents[1] / "promises" / "stored" / "version-1"
MINE = "class Mine:\n    def act(self, view): return 1.0, 1\n"
AK_ROW, MY_ROW = ("calm", "AK"), ("calm", "mine")


class Declared(Constant):
    def fingerprint(self):
        return b"version 1"


class Derived(Agent):
    """Its inherited fingerprint covers the weights, and nothing that it might add."""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(Comparison, "save", lambda self, folder: None)  # figures are slow
    Path("mine.py").write_text(MINE)


def run(controller, suite=None, **options):
    options = {"out": "out", "slots": 1000, "workers": 1, "progress": False} | options
    suite = suite or {"calm": {"load": 0.03}}
    return benchmark({"mine": controller}, suite, reference="AK", **options)


@pytest.mark.parametrize(
    ("make", "is_reused"),
    [
        (lambda: "A1(b=0.2)", True),
        (lambda: VERSION_1 / "agent.json", True),
        (lambda: Declared(1, 2), True),
        (lambda: "mine:Mine", False),
        (lambda: AK(floor=3), False),
        (lambda: Derived(VERSION_1 / "agent.json"), False),
    ],
)
def test_the_rule(make, is_reused, capsys):
    first, second = run(make()), run(make())
    assert (first.reused, first.scored_again, first.rows) == ([], [], second.rows)
    expected = ([AK_ROW, MY_ROW], []) if is_reused else ([AK_ROW], [MY_ROW])
    assert (second.reused, second.scored_again) == expected
    assert ("--resume" in capsys.readouterr().err) != is_reused
    assert run(make(), resume=True).reused == [AK_ROW, MY_ROW]


def test_an_object_with_other_attributes_is_scored_again_even_on_resuming():
    first, second = run(Constant(1, 1)), run(Constant(1, 2), resume=True)
    assert second.scored_again == [MY_ROW]
    assert second.row(*MY_ROW)["replicas_per_message"] > first.row(*MY_ROW)["replicas_per_message"]


def test_another_name_or_a_patched_class_is_not_taken_for_the_stored_one(monkeypatch):
    run("PPO")
    assert run("Learned").scored_again == [MY_ROW]  # the two have one fingerprint
    monkeypatch.setattr(AK, "patched", 1, raising=False)
    assert run("Learned").scored_again == [AK_ROW]


def test_resuming_never_mixes_in_the_scores_of_an_earlier_call():
    class Stops(Constant):
        stop = False

        def reset(self, setting, lanes):
            if self.stop:
                raise KeyboardInterrupt

    run(Stops(1, 1))
    Stops.stop = True
    with pytest.raises(KeyboardInterrupt):
        run(Stops(1, 1))
    Stops.stop = False
    assert run(Stops(1, 1), resume=True).reused == [AK_ROW]


def test_traffic_from_a_users_code_is_scored_again():
    traffic = RandomTraffic(lambda rng: [rng.poisson(1, 20)])
    suite = {"calm": {"traffic": traffic, "duration": 20}}
    assert [len(run("A1", suite, resume=n == 2).reused) for n in range(3)] == [0, 0, 2]


def test_what_cannot_be_resumed_or_fingerprinted_is_refused():
    with pytest.raises(InputError, match="--out"):
        run("A1", out=None, resume=True)
    (broken := Constant(1, 1)).fingerprint = lambda: 1 / 0
    with pytest.raises(InputError, match=r"fingerprint.*ZeroDivisionError"):
        run(broken)


@pytest.mark.slow
def test_the_command_says_what_happened_and_resumes_in_a_new_process(capsys):
    command = ["benchmark", "mine:Mine", "PPO", "--load", "0.03", "--slots", "1000"]
    command += ["--workers", "1", "--out", "out", "--reference", "AK"]
    assert main(command) == 0
    assert "stored" not in "".join(capsys.readouterr()).lower()
    assert main(command) == 0
    printed = capsys.readouterr()
    assert "Reused 2 of 3 scores stored in out\nScoring 1 of 3 again" in printed.err
    reused, again = printed.out.split("Stored scores that were")[1:]
    assert ["PPO" in reused, "mine:Mine" in reused, "mine:Mine" in again] == [True, False, True]
    resumed = subprocess.run(
        [sys.executable, "-m", "mcra_gym", *command, "--resume"], capture_output=True, text=True
    )
    assert "Reused 3 of 3 scores stored in out, as asked to resume" in resumed.stderr


def test_a_folder_of_version_1_is_guarded_and_its_scores_still_hold():
    folder = shutil.copytree(VERSION_1 / "scores", Path("old"))
    stored = json.loads((folder / "benchmark.json").read_text("utf-8"))
    before = load_benchmark(folder).rows
    controllers = {name: name for name in ("H1", "HK", "A1", "AK")} | {"agent": VERSION_1}
    options = {"slots": stored["slots"], "workers": 1, "progress": False, "reference": "AK"}
    with pytest.raises(InputError, match="another version"):
        benchmark(controllers, stored["scenarios"], folder, resume=True, **options)
    assert load_benchmark(folder).rows == before
    second = benchmark(controllers, stored["scenarios"], folder, overwrite=True, **options)
    for then, now in zip(before, second.rows, strict=True):
        assert then["backlog_low"] < now["backlog"] < then["backlog_high"]
