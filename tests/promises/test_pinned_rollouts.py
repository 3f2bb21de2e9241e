"""An id's trajectories never change. Changed dynamics get a new id, and a new file here."""

import json
from pathlib import Path

import gymnasium
import pytest
from rollouts import IDS

STORED = Path(__file__).with_name("rollouts")
MIXED = {
    "MCRA-Blind-v0": {"feedback_delay": 3, "feedback_interval": 2, "feedback_loss": 0.1},
    "MCRA-Varying-v0": {"errors_as_collisions": True},
    "MCRA-LTEDeaf-v0": {},
}
WITH_PROCEDURE = {
    "MCRA-Blind-v0": {"backoff": (1, 6), "lifetime": 12, "feedback_delay": 2, "feedback_loss": 0.1},
    "MCRA-LTE3GPP-v0": {"barring_slots": 200},
    "MCRA-LTEDeaf-v0": {"barring_slots": 200, "devices": 12_000},
}


def rollout(env_id, **keywords):
    """Every 75th of 900 steps, under actions that depend on nothing but the step."""
    env = gymnasium.make(env_id, **keywords)
    is_relative = env.unwrapped.action_mode == "relative"  # its p falls only in a crowd
    env.reset(seed=2017, options={"initial_backlog": 150} if is_relative else None)
    records = []
    for slot in range(900):
        action = (1 - slot % 5 / 8, 1 + slot % 3)
        if env.action_space.low[0] < 0:
            action = ((2 - slot % 7) / 32, (slot % 5 - 3) / 4, (slot % 4 - 3) / 8)
            action = action[:2] * 2 if env.action_space.shape == (4,) else action
        if is_relative:
            action = ((3 - slot % 7) / 3, (slot % 11 - 8) / 8)
        observation, reward, _, _, info = env.step(action[: env.action_space.shape[0]])
        if slot % 75 == 74:
            records.append({"observation": observation.tolist(), "reward": reward, **info})
    return {"time_limit": env.spec.max_episode_steps, "steps": records}


def test_no_id_has_come_or_gone_without_its_rollout():
    assert {path.stem for path in STORED.glob("*.json")} == set(IDS)


@pytest.mark.parametrize("env_id", IDS)
def test_an_id_keeps_its_trajectory(env_id):
    assert_stored(STORED / f"{env_id}.json", rollout(env_id))


@pytest.mark.parametrize("env_id", MIXED)
def test_the_system_observation_stays_as_stored_agents_know_it(env_id):
    now = rollout(env_id, obs_mode="system", **MIXED[env_id])
    assert_stored(STORED / "system" / f"{env_id}.json", now)


@pytest.mark.parametrize("env_id", WITH_PROCEDURE)
def test_the_books_observation_stays_as_stored_agents_know_it(env_id):
    now = rollout(env_id, obs_mode="books", **WITH_PROCEDURE[env_id])
    assert_stored(STORED / "books" / f"{env_id}.json", now)


def assert_stored(path, now):
    stored = json.loads(path.read_bytes())
    assert now["time_limit"] == stored["time_limit"]
    for then, step in zip(stored["steps"], now["steps"], strict=True):
        for name, value in then.items():
            assert_close(step[name], value, name)


def assert_close(now, then, name):
    if name == "classes":
        for own, stored in zip(now.values(), then.values(), strict=True):
            assert_close(own, stored, "a class")
    else:
        assert now == pytest.approx(then, rel=0, abs=1e-5), name
