"""A station that is saved mid-run goes on as if it had never stopped."""

import copy
import csv
import json
import pickle
import threading
from collections import deque
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from logged_runs import REAL_CONTROLLERS, assert_repeats, logged_run

import mcra_gym
from mcra_gym import BaseStation, InputError
from mcra_gym.station.lines import control_line

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # models outside their scope

STORED = Path(__file__).parents[1] / "promises" / "stored" / "station-1"
VERSION_2 = STORED.with_name("station-2")
LATE = {"utilization": 0.7, "feedback_delay": 3, "feedback_interval": 4, "channel_range": (3, 6)}
CROWDED = LATE | {"channel_change_prob": 0.5, "initial_backlog": 20}
CELL = {"channels": 8, "load": 0.4, "barring_slots": 20, "max_attempts": 4, "grants": 2}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "station.json"


def assert_goes_on(controller, scenario, path, trusted=False):
    first_channels, log = logged_run(controller, scenario, 80)
    station = BaseStation(controller, scenario=scenario, first_channels=first_channels)
    assert_repeats(station, log[:30])
    station.save(path)
    assert_repeats(BaseStation.load(path, trusted=trusted), log[30:])
    assert_repeats(station, log[30:])


@pytest.mark.parametrize(
    ("controller", "scenario"),
    [
        *((name, CROWDED) for name in REAL_CONTROLLERS),
        *((name, each) for name in ("Planner", "Learned") for each in (CELL, "noma")),
    ],
)
def test_a_restored_station_repeats_the_simulator(controller, scenario, path):
    assert_goes_on(controller, scenario, path)


@pytest.mark.parametrize("controller", ["Planner", "Bayes"])
def test_tables_stay_out_of_the_file(controller, path):
    station = BaseStation(controller, scenario={"channels": 20})
    station.save(path)
    assert path.stat().st_size < 10_000 < len(pickle.dumps(station.controller)) / 100


def test_a_class_of_ones_own_keeps_its_memory_and_its_code(path):
    class Dithering(mcra_gym.Controller):
        def reset(self, setting, lanes):
            self.random, self._tables = np.random.default_rng(0), deque(maxlen=5)

        def act(self, view):
            self._tables.append(view.collided[0])
            return self.random.random() / (1 + sum(self._tables)), 1

    act = Dithering.act
    assert_goes_on(Dithering(), CROWDED, path, trusted=True)
    assert Dithering.act is act


@pytest.mark.parametrize("wrapper", ["none", "VecFrameStack", "FrameStackObservation"])
def test_an_sb3_model_keeps_its_memory_and_that_of_its_wrappers(wrapper, path):
    sb3_contrib = pytest.importorskip("sb3_contrib")
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

    env = bare = gymnasium.make("MCRA-Train-v1")
    if wrapper == "VecFrameStack":
        env = VecFrameStack(DummyVecEnv([lambda: bare]), 3)
    elif wrapper == "FrameStackObservation":
        env = gymnasium.wrappers.FrameStackObservation(bare, 3)
    sizes = {"net_arch": [8], "lstm_hidden_size": 8}
    model = sb3_contrib.RecurrentPPO("MlpLstmPolicy", env, seed=0, policy_kwargs=sizes)
    crowd = {"initial_backlog": 200}  # so that p is not held at 1
    assert_goes_on(model, crowd, path, trusted=True)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_station_copies_and_pickles(copied):
    _, log = logged_run("AK", "delayed", 40)
    station = BaseStation("AK", scenario="delayed")
    assert_repeats(station, log[:20])
    assert_repeats(copied(station), log[20:])
    assert station.slot == 20


def test_a_failed_save_keeps_the_earlier_file(path):
    station = BaseStation("A1")
    station.save(path)
    station.observe(10, 0, 0, 0)
    station.controller.lock = threading.Lock()
    with pytest.raises(InputError, match="cannot save A1"):
        station.save(path)
    assert BaseStation.load(path).slot == 0
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "mcra-gym agent"}, "not an mcra-gym station file"),
        ({"format_version": 99}, "upgrade mcra-gym"),
        ({"controller": "AAAA"}, "checksum"),
        ({"announcements": {"slot": 7}}, "checksum"),
    ],
)
def test_a_damaged_file_is_refused(change, message, path):
    BaseStation("A1").save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        BaseStation.load(path)


def test_the_memory_of_another_version_is_refused(path, monkeypatch):
    BaseStation("A1").save(path)
    monkeypatch.setattr(
        mcra_gym.baselines.A1, "reset", lambda self, *_: vars(self).update(_z=np.ones(2))
    )
    with pytest.raises(InputError, match="A1 now keeps another kind of memory"):
        BaseStation.load(path)


def test_another_python_opens_all_but_bytecode(path, monkeypatch):
    policy = mcra_gym.EnvPolicy(lambda observations: np.zeros((1, 2)), "features", "normalized")
    BaseStation(policy).save(own := path.with_name("own.json"))
    BaseStation("AK", scenario="noma").save(path)
    monkeypatch.setattr("platform.python_version_tuple", lambda: ("3", "99", "0"))
    assert BaseStation.load(path).slot == 0
    with pytest.raises(InputError, match="bytecode of Python"):
        BaseStation.load(own, trusted=True)


def test_files_of_format_1_open():
    # Saved after five slots of (0, 1, 9, 1), with a delay of 2 and an interval of 2.
    walk = BaseStation.load(STORED / "walk.json")
    step = 0.1 + 9 * 0.9 / (np.e - 2)
    assert walk.slot == 5
    assert walk.in_force == (pytest.approx(10 / (1 + 2 * step)), 1)
    assert walk.observe(0, 1, 9, 1, channels=12) == (pytest.approx(12 / (1 + 6 * step)), 1)
    assert walk.in_force == (pytest.approx(10 / (1 + 4 * step)), 1)

    # Saved in slot 1, with a delay of 2.
    law = BaseStation.load(STORED / "law.json")
    assert law.setting.receiver == mcra_gym.receivers.PowerLevels(2)
    assert law.in_force == (1.0, 1)
    assert law.observe(0, 0, 10, 14) == law.in_force == (0.5, {2: 0.25, 3: 0.75})


def next_slots(name):
    """What followed the save: the counts and the next M, and the answer of its release."""
    with (STORED / "next-slots.csv").open(newline="") as file:
        rows = [row[1:] for row in csv.reader(file) if row[0] == name]
    return [(list(map(int, counts)), float(p), int(replicas)) for *counts, p, replicas in rows]


@pytest.mark.parametrize("name", sorted({f.stem for f in STORED.glob("*.json")} - {"walk", "law"}))
def test_a_stored_station_goes_on_as_its_release_did(name):
    station, slots = BaseStation.load(STORED / f"{name}.json"), next_slots(name)
    assert len(slots) == 40
    for counts, p, replicas in slots:
        # The networks compute in float32, whose last digits depend on the processor.
        assert station.observe(*counts) == (pytest.approx(p, rel=1e-4), replicas), station.slot


@pytest.mark.parametrize("file", sorted(VERSION_2.glob("*.json")), ids=lambda file: file.stem)
def test_a_station_of_format_2_goes_on_as_it_did(file):
    station = BaseStation.load(file)
    with (VERSION_2 / "next-slots.csv").open(newline="") as lines:
        slots = [row[1:] for row in csv.reader(lines) if row[0] == file.stem]
    assert len(slots) == 40
    for *counts, line in slots:
        answer = control_line(station.observe(*map(int, counts)))
        now, then = ([*map(float, text.replace(":", " ").split())] for text in (answer, line))
        assert now == pytest.approx(then, rel=1e-4)


def test_a_station_of_format_1_goes_on_when_it_is_saved_again(path):
    BaseStation.load(STORED / "law.json").save(path)
    law = BaseStation.load(path)
    assert law.in_force == (1.0, 1)
    for _ in range(6):
        assert law.observe(0, 0, 10, 14) == law.in_force == (0.5, {2: 0.25, 3: 0.75})
