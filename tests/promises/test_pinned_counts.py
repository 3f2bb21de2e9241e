"""Whole trajectories, pinned exactly by a digest of every count of every slot.

The digests are those of the release that first had the system. Counts are whole numbers, so they
are the same on every machine.
"""

import hashlib
import json
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from rollouts import IDS, literal_actions

import mcra_gym

PINS = json.loads(Path(__file__).with_name("pinned-counts.json").read_text("utf-8"))
SLOTS, LANES = 1200, 3
COUNTED = ("backlog", "active", "arrivals", "delivered", "channels", "replicas_sent", "dropped")


def batches(rng):
    while True:
        yield int(rng.integers(8)) * int(rng.integers(6) == 0)


FOLLOWED = {"max_attempts": 6, "backoff": (0, 4), "power_ramping": True, "lifetime": 20}
SYSTEMS = {
    "65 channels": {"channels": 65, "utilization": 0.6},
    "300 channels": {"channels": 300, "utilization": 0.5, "errors_as_collisions": True},
    "across 64 channels": {"channel_range": (60, 68), "channel_change_prob": 0.5},
    "a jam on many channels": {"channels": 70, "initial_backlog": 3000},
    "a jam on few channels": {"channels": 3, "initial_backlog": 150},
    "a jam under cancellation": {"channels": 6, "cancellation": True, "initial_backlog": 150},
    "cancellation on many channels": {"channels": 100, "load": 0.3, "cancellation": True},
    "cancellation with lost feedback": {"cancellation": True, "feedback_loss": 0.2, "grants": 3},
    "cancellation with followed devices": {"load": 0.35, "cancellation": True, **FOLLOWED},
    "cancellation with grants": {"load": 0.3, "cancellation": True, "grants": 3, **FOLLOWED},
    "followed devices": {"load": 0.3, "grants": 3, "feedback_loss": 0.1, **FOLLOWED},
    "followed devices on many channels": {"channels": 80, "load": 0.2, "grants": 9, **FOLLOWED},
    "followed devices in a jam": {"channels": 4, "initial_backlog": 200, "max_attempts": 50},
    "barring": {"load": 0.2, "barring_slots": 30, "collisions_as_idle": True, "max_attempts": 4},
    "late and rare feedback": {"feedback_delay": 3, "feedback_interval": 5, "feedback_loss": 0.1},
    "Markov traffic": {"traffic": mcra_gym.markov_traffic([0.5, 4], [[0.98, 0.02], [0.1, 0.9]])},
    "random traffic": {"traffic": mcra_gym.RandomTraffic(batches, rate=3.5 / 6)},
    "a trace": {"traffic": mcra_gym.Trace.from_counts([slot * slot % 7 for slot in range(500)])},
}


def digest(env_id="MCRA-v0", **keywords):
    """Under controls that depend on nothing but the slot, the lane and the backlog."""
    modes = {"obs_mode": "counts", "action_mode": "literal", "reward_mode": "backlog"}
    envs = gymnasium.make_vec(env_id, LANES, **modes, **keywords)
    _, info = envs.reset(seed=2017)
    counts, scenario = hashlib.sha256(), envs.unwrapped.scenario
    for slot in range(SLOTS):
        phase = slot + np.arange(LANES)
        replicas = np.minimum(1 + phase % 4 * (phase % 3 == 0), info["channels"])
        p = np.minimum(info["channels"] / (info["active"] + 1), 1 - phase % 5 / 8)
        p[phase % 17 == 0] = 1  # which jams a crowd
        controls = {"p": p, "replicas": replicas, "channels": 2 + phase % 9}
        actions = literal_actions(scenario, **controls, backoff=1 + phase % 40)
        observations, *_, info = envs.step(actions)
        counts.update(
            np.column_stack([observations, *map(info.get, COUNTED)]).astype("<i8").tobytes()
        )
    return counts.hexdigest()[:16]


@pytest.mark.parametrize("env_id", IDS)
def test_an_id_keeps_every_count(env_id):
    assert digest(env_id) == PINS[env_id]


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_system_keeps_every_count(name):
    assert digest(**SYSTEMS[name]) == PINS[name]
