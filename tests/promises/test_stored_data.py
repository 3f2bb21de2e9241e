"""What a release saved opens in every later one. The folders in stored/ are never rewritten."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

import mcra_gym
from mcra_gym.benchmarking import load_benchmark

TRAINING = Path(__file__).with_name("stored") / "version-1"
RECURRENT = TRAINING.parent / "version-2" / "training"
BENCHMARKS = [TRAINING / "scores", *sorted(TRAINING.parent.glob("version-*/benchmark"))]
BENCHMARKS += [TRAINING.parent / "version-4" / "classes"]
WITH_CLASSES = TRAINING.parent / "version-3" / "classes"


def stored_rows(folder=BENCHMARKS[0]):
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("folder", BENCHMARKS, ids=lambda folder: folder.parent.name)
def test_benchmark_results_open_whole(folder):
    for then, now in zip(stored_rows(folder), load_benchmark(folder).rows, strict=True):
        for column, text in then.items():
            if isinstance(now[column], float):
                assert now[column] == pytest.approx(float(text), rel=1e-9), column
            else:
                assert ("" if now[column] is None else str(now[column])) == text, column


@pytest.mark.parametrize("name", ["", "agent.json", "model.zip"])
def test_an_agent_scores_as_it_did(name):
    if name.endswith(".zip"):
        pytest.importorskip("stable_baselines3")
    then = stored_rows()[-1]
    now = mcra_gym.evaluate(TRAINING / name, load=float(then["load"]), slots=int(then["slots"]))
    assert float(then["backlog_low"]) < now.backlog < float(then["backlog_high"])


def test_a_recurrent_agent_scores_as_it_did():
    # What the release that wrote it measured, with the same call.
    now = mcra_gym.evaluate(RECURRENT, scenario="jammed", slots=20_000)
    assert now.backlog == pytest.approx(0.07891, abs=now.backlog - now.backlog_ci[0])


def test_an_agent_with_classes_scores_as_it_did():
    urgent = mcra_gym.evaluate(WITH_CLASSES, slots=4000, warmup=0).classes["urgent"]
    assert urgent.replicas_per_message == pytest.approx(5.43396226)  # as its release measured


def test_an_agent_of_version_1_is_exported_in_the_present_version(tmp_path):
    old = mcra_gym.agents.load_agent(TRAINING / "agent.json")
    new = mcra_gym.agents.load_agent(mcra_gym.agents.export_agent(old, tmp_path / "agent.json"))
    assert (old.description["format_version"], new.description["format_version"]) == (1, 3)
    np.testing.assert_equal(new.layers, old.layers)
    for key in ("obs_mode", "action_mode", "max_channels", "output"):
        assert new.description[key] == old.description[key]


@pytest.mark.parametrize("stored", [TRAINING, RECURRENT, WITH_CLASSES], ids=lambda f: f.name)
def test_a_training_folder_resumes(tmp_path, stored, monkeypatch):
    pytest.importorskip("stable_baselines3")
    if stored != TRAINING:  # it has no stored scores, and tuning the rivals is slow
        monkeypatch.setattr("mcra_gym.agents.training.runs._score", lambda *_: None)
    folder = shutil.copytree(stored, tmp_path / "run")
    mcra_gym.agents.train(folder, resume=True, progress=False)
    assert (folder / "curve.csv").read_text() == (stored / "curve.csv").read_text()


@pytest.mark.parametrize(
    ("learner", "replicas_per_message"),  # as the release that wrote it measured, with this call
    [
        ("version-2/mirrored", 1.43730602),
        ("version-2/evolution", 4.23446490),
        ("version-2/imitation", 1.43294649),
        ("version-3/universal", 2.64680233),
    ],
)
@pytest.mark.slow
def test_an_interrupted_learner_scores_as_it_did_and_goes_on(
    tmp_path, monkeypatch, learner, replicas_per_message
):
    folder = shutil.copytree(TRAINING.parent / learner, tmp_path / "run")
    now = mcra_gym.evaluate(folder, utilization=0.3, slots=4000, warmup=0)
    assert now.replicas_per_message == pytest.approx(replicas_per_message)
    pytest.importorskip("stable_baselines3")
    monkeypatch.setattr("mcra_gym.agents.training.runs._score", lambda *_: None)
    if learner.endswith("mirrored"):  # its agents open, but the learner is gone
        with pytest.raises(mcra_gym.InputError, match="unknown algorithm 'mirrored'"):
            mcra_gym.agents.train(folder, resume=True, progress=False)
        return
    mcra_gym.agents.train(folder, resume=True, progress=False)
    assert len((folder / "curve.csv").read_text().splitlines()) == 3  # a header, two validations
