"""Systems that differ only in hidden state, played so that their counts are the same.

At p = 0 every channel is idle, and at p = 1 thousands of devices make every channel collide.
"""

from typing import Any

import numpy as np
import pytest
from simulations import started

from mcra_gym.control import Setting
from mcra_gym.envs import RandomAccessVectorEnv
from mcra_gym.modes.observations import OBS_MODES
from mcra_gym.scenario import make_scenario

CROWD = {"initial_backlog": (5000, 50_000)}
CONTROLS = [(0, 1), (1, 2), (1, 1), (0, 4), (1, 10)] * 6

# Lanes differ in their backlog and arrivals, and the two of a pair also in what is drawn from.
PAIRS: dict[str, list[dict[str, Any]]] = {
    "backlog": [{}, {"initial_backlog": 10**6}],
    "load": [{"utilization_range": r, "redraw_slots": 3} for r in [(0.1, 0.2), (0.5, 0.9)]],
    "errors": [{"error_prob_range": r, "redraw_slots": 3} for r in [(0, 0.1), (0.3, 0.6)]],
    "redraws": [{"scenario": "blind", "redraw_slots": slots} for slots in (2, 500)],
    "burst": [{"traffic": "beta", "devices": n, "duration": n // 50} for n in (500, 9000)],
    "traffic": [{"traffic": [9, 0, 40]}, {"traffic": lambda slot: slot, "duration": 50}],
}


def observations_of(obs_mode: str, keywords: dict[str, Any]) -> np.ndarray:
    envs = RandomAccessVectorEnv(3, obs_mode=obs_mode, **CROWD | keywords)
    return np.array([envs.reset(seed=0)[0], *(envs.step([c] * 3)[0] for c in CONTROLS)])


def views_of(oracle: bool, keywords: dict[str, Any]) -> list[str]:
    simulator, records = started(3, **CROWD | keywords), []
    for control in CONTROLS:
        records.append(simulator.view(oracle).records.tolist())
        simulator.step(*control)
    return [repr(lane) for lane in zip(*records, strict=True)]


@pytest.mark.parametrize("obs_mode", OBS_MODES)
@pytest.mark.parametrize("hidden", PAIRS)
def test_only_the_oracle_mode_tells_the_systems_apart(hidden: str, obs_mode: str) -> None:
    lanes = np.concatenate([observations_of(obs_mode, keys) for keys in PAIRS[hidden]], axis=1)
    differs = (lanes != lanes[:, :1]).any(axis=(0, 1))
    assert np.flatnonzero(differs).tolist() == ([4] if obs_mode == "oracle" else [])


@pytest.mark.parametrize("hidden", PAIRS)
def test_a_controller_cannot_tell_the_systems_apart(hidden: str) -> None:
    first, second = PAIRS[hidden]
    assert Setting.of(make_scenario(**first)) == Setting.of(make_scenario(**second))
    assert len({*views_of(False, first), *views_of(False, second)}) == 1


@pytest.mark.parametrize("hidden", [name for name in PAIRS if name != "backlog"])
def test_an_oracle_can(hidden: str) -> None:
    first, second = PAIRS[hidden]
    assert views_of(True, first) != views_of(True, second)


def test_devices_that_lost_their_acknowledgement_are_hidden() -> None:
    plain, haunted = (
        RandomAccessVectorEnv(1, scenario="lossy", obs_mode="features", **CROWD) for _ in range(2)
    )
    for envs in (plain, haunted):
        envs.reset(seed=0)
    haunted.engine.state.hidden["repeaters"] = 700
    for control in CONTROLS:
        (seen, *_, info), (seen_too, *_, info_too) = plain.step([control]), haunted.step([control])
        assert np.array_equal(seen, seen_too)
        assert info_too["active"] == info["active"] + 700
