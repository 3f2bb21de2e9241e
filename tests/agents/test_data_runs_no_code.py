"""Only a path that ends in `.zip` is loaded as a model, and a name says what it stood for."""

import base64
import json
import pickle
import shutil
import zipfile
from pathlib import Path

import gymnasium
import pytest

import mcra_gym
from mcra_gym import InputError, InputWarning, evaluate, load_controller
from mcra_gym.agents import ModelPolicy, ShippedAgent, export_agent
from mcra_gym.cli import main

STORED = Path(__file__).parents[1] / "promises" / "stored" / "version-1"
MARK = Path("code-has-run")


class Marking:
    def __reduce__(self):
        return Path.touch, (MARK,)


def write_marking_model(path):
    """An archive in SB3's layout, whose first pickle leaves a file behind."""
    entry = {":serialized:": base64.b64encode(pickle.dumps(Marking())).decode()}
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data", json.dumps({"policy_class": entry}))


@pytest.fixture(autouse=True)
def training(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(STORED, "run", ignore=shutil.ignore_patterns("scores"))
    write_marking_model("run/model.zip")


def uses(source):
    return [
        lambda: evaluate(source, slots=100),
        lambda: mcra_gym.BaseStation(source),
        lambda: mcra_gym.agents.load_agent(source),
        lambda: export_agent(source, "exported.json"),
    ]


def assert_refused(attempts, words):
    for attempt in attempts:
        with pytest.raises(InputError, match=words):
            attempt()
    assert not MARK.exists()


def test_a_named_zip_does_run_its_code():
    pytest.importorskip("stable_baselines3")
    with pytest.raises(InputError, match="cannot load the model"):
        load_controller("run/model.zip")
    assert MARK.exists()


@pytest.mark.parametrize(
    "source", ["run", "run/agent.json", "run/agent.npz", "agent.json", "a_0.5"]
)
def test_an_archive_under_another_name_is_no_json(source):
    for name in ("run/agent.json", "agent.json", "a_0.5"):
        write_marking_model(name)
    assert_refused(uses(source), "is not JSON")
    assert_refused([lambda: ModelPolicy(source, gymnasium.make("MCRA-v0"))], "must end in .zip")
    assert main(["evaluate", source, "--env", "MCRA-v0"]) == 2
    assert not MARK.exists()


@pytest.mark.parametrize("source", ["run/model", Path("run/model"), "mine", Path("mine")])
def test_no_suffix_is_added_to_a_name(source):
    write_marking_model("mine.zip")
    assert_refused(uses(source)[:2], r"For the model, write .*\.zip")
    assert_refused(uses(source)[2:], "cannot read")
    assert_refused([lambda: ModelPolicy(source, gymnasium.make("MCRA-v0"))], "must end in .zip")


def test_a_zip_without_an_environment_is_refused_unopened():
    write_marking_model("mine.zip")
    assert_refused(uses("mine.zip")[:3], "--env ID")


def test_a_folder_is_read_through_its_agent_file():
    write_marking_model("run.zip")
    for use in uses("run"):
        use()
    assert not MARK.exists()


@pytest.mark.parametrize(
    "use",
    [
        lambda: load_controller("Fixed"),
        lambda: load_controller("Fixed(p=0.5)"),
        lambda: mcra_gym.BaseStation("Fixed"),
        lambda: mcra_gym.record(["Fixed"], slots=2, runs=1),
        lambda: mcra_gym.tune("Fixed", effort=0.01, progress=False),
        lambda: mcra_gym.benchmark(["A1"], {"a": {}}, reference="Fixed", slots=100, workers=1),
    ],
)
def test_a_name_that_hides_a_model_says_which_it_took(use):
    write_marking_model("Fixed.zip")
    with pytest.warns(InputWarning, match=r"took the shipped controller Fixed.*\./Fixed\.zip"):
        use()
    assert not MARK.exists()


@pytest.mark.parametrize("place", ["PPO", "PPO/seed-0"])
def test_a_name_that_hides_a_training_says_which_it_took(place, capsys):
    shutil.copytree("run", place)
    with pytest.warns(InputWarning, match=r"took the shipped controller PPO.*\./PPO$"):
        assert type(load_controller("PPO")) is ShippedAgent
    assert load_controller(f"./{place}").path == Path(place, "agent.json")


def test_a_path_object_is_never_a_name():
    assert_refused([lambda: load_controller(Path("PPO"))], "no such file")
