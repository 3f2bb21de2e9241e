"""A station file that the user does not trust imports and runs nothing of anyone's own."""

import base64
import json
import pickle
import sys
import zlib
from dataclasses import fields, replace
from pathlib import Path

import cloudpickle
import numpy as np
import pytest

import mcra_gym
from mcra_gym import BaseStation, InputError, Setting
from mcra_gym.agents.network import write_agent
from mcra_gym.baselines import A1, Planner
from mcra_gym.control.announcement import Limits
from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.modes.observations import OBS_MODES
from mcra_gym.scenario.named_receivers import as_receiver
from mcra_gym.station.base_station import _checksum

SETTING = Setting.of(mcra_gym.make_scenario(channels=4))
PLANTED = """
import numpy as np
class Own:
    def act(self, view):
        return 0.5, 1
def radio(slot, memory, random):
    load = np.bincount(slot.channel, minlength=slot.channels)
    return load, slot.intact & (load[slot.channel] == 1)
"""


class Reduced:
    """Pickles as the given call, and state."""

    def __init__(self, *recipe):
        self.recipe = recipe

    def __reduce__(self):
        return self.recipe


@pytest.fixture(autouse=True)
def planted(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text(PLANTED)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)


def file_with(pickled):
    BaseStation("A1", channels=4).save(path := Path("station.json"))
    saved = json.loads(path.read_bytes())
    saved["controller"] = base64.b64encode(zlib.compress(pickled)).decode()
    path.write_text(json.dumps(saved | {"sha256": _checksum(saved)}))
    return path


def holding(value):
    controller = A1()
    controller.reset(SETTING, 1)
    controller.extra = value
    return file_with(cloudpickle.dumps((controller, SETTING)))


@pytest.mark.parametrize(
    ("controller", "keywords"), [("planted:Own", {}), ("A1", {"receiver": "planted:radio"})]
)
def test_code_of_ones_own_needs_trust(controller, keywords):
    BaseStation(controller, **keywords).save("station.json")
    del sys.modules["planted"]
    with pytest.raises(InputError, match="trusted=True"):
        BaseStation.load("station.json")
    assert "planted" not in sys.modules
    with pytest.raises(InputError, match="trusted must be True or False"):
        BaseStation.load("station.json", trusted="no")
    assert BaseStation.load("station.json", trusted=True).slot == 0


@pytest.mark.parametrize(
    "value",
    [
        Reduced(__import__, ("planted",)),
        Reduced(pickle.loads, (b"cplanted\nOwn\n.",)),
        Reduced(as_receiver, ("planted:radio",)),
        Reduced(as_receiver, ("planted:radio()",)),
        Reduced(mcra_gym.load_controller, ("planted:Own",)),
        Reduced(getattr, (A1, "reset")),
        Reduced(np.load, ("planted.npy",)),
        mcra_gym.receivers.PowerLevels(2),  # whose own pickle holds another
        mcra_gym.load_controller("A1-tuned"),  # which would import its attribute `base`
        lambda: None,
        np.array([None]),
        np.zeros(1, [("address", object)]),
    ],
)
def test_nothing_beyond_the_list_is_made(value):
    with pytest.raises(InputError, match="trusted=True"):
        BaseStation.load(holding(value))
    assert "planted" not in sys.modules


def test_a_file_cannot_change_a_listed_class():
    state = pickle.dumps((None, {"oracle": True}), 0).removesuffix(pickle.STOP)
    with pytest.raises(InputError, match="trusted=True"):
        BaseStation.load(file_with(b"cmcra_gym.baselines.a1\nA1\n" + state + b"b."))
    assert A1.oracle is False


@pytest.mark.parametrize("name", [item.name for item in fields(Setting)])
def test_no_field_of_the_setting_is_taken_for_a_module(name):
    path = file_with(pickle.dumps((Planner(), replace(SETTING, **{name: "planted:radio"}))))
    with pytest.raises(InputError, match="cannot restore"):
        BaseStation.load(path)
    assert "planted" not in sys.modules


def test_numpys_arrays_and_numbers_are_data():
    values = [np.arange(12).reshape(3, 4)[::2, ::2], np.float32(0.5), np.zeros(2, "i4,f8")]
    for restored, value in zip(
        BaseStation.load(holding(values)).controller.extra, values, strict=True
    ):
        assert (restored.dtype, restored.tolist()) == (value.dtype, value.tolist())


MODES = [
    *((name, "normalized") for name, mode in OBS_MODES.items() if not mode.is_oracle),
    *(("features", name) for name in ACTION_MODES if name not in ("hybrid", "normalized")),
]


@pytest.mark.parametrize(("obs_mode", "action_mode"), MODES)
def test_an_agent_file_of_any_modes_opens_without_trust(obs_mode, action_mode):
    space = ACTION_MODES[action_mode](Limits(4)).space
    shape = OBS_MODES[obs_mode].space(SETTING).shape[0], (space.shape or (space.n,))[0]
    weight = np.random.default_rng(0).normal(0, 0.2, shape).astype(np.float32)
    description = {"obs_mode": obs_mode, "action_mode": action_mode, "max_channels": 4}
    description["output"] = "clip" if space.shape else "argmax"
    write_agent(Path("agent.json"), [(weight, weight[0], "identity")], description)
    station = BaseStation("agent.json", scenario={"channels": 4})
    station.observe(0, 1, 3, 1)
    station.save("station.json")
    Path("agent.json").unlink()
    assert BaseStation.load("station.json").observe(1, 2, 1, 2) == station.observe(1, 2, 1, 2)
