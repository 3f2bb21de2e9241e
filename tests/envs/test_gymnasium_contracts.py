"""What Gymnasium and the libraries built on it expect, over every registered id."""

import copy
import json
import multiprocessing
import pickle
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations
from typing import Any

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from rollouts import IDS, flattened, play, random_actions, same

from mcra_gym.envs import RandomAccessVectorEnv
from mcra_gym.scenario import NAMED_SCENARIOS

every_id = pytest.mark.parametrize("env_id", IDS)


def single(env_id: str) -> gymnasium.Env[Any, Any]:
    return gymnasium.make(env_id, initial_backlog=(5, 30))  # so that a burst is busy at once


def vector(env_id: str) -> gymnasium.vector.VectorEnv[Any, Any, Any]:
    return gymnasium.make_vec(env_id, num_envs=3, initial_backlog=(5, 30))


single_and_vector = pytest.mark.parametrize("make", [single, vector])


def test_every_named_scenario_has_an_id() -> None:
    scenarios = {gymnasium.spec(env_id).kwargs.get("scenario") for env_id in IDS}
    assert scenarios == {None, *NAMED_SCENARIOS}
    assert {"MCRA-v0", "MCRA-Train-v0", "MCRA-Burst-v0"} <= set(IDS)


@every_id
def test_the_checker_has_no_complaint(env_id: str) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ".*MCRA-\\w+-v0 is out of date")  # as there is a v1
        check_env(gymnasium.make(env_id).unwrapped, skip_render_check=True)
    complaints = [str(warning.message) for warning in caught]
    if env_id == "MCRA-v0":
        complaints = [text for text in complaints if "symmetric and normalized" not in text]
    assert complaints == []


@every_id
def test_steps_return_plain_finite_values_under_the_keys_of_reset(env_id: str) -> None:
    env = single(env_id)
    first = flattened(env.reset(seed=0)[1])
    assert {"backlog", "active", "arrivals", "p", "replicas"} <= set(first)
    types = {key: float if key.split()[0] == "p" else int for key in first}
    assert {key: type(value) for key, value in first.items()} == types
    for observation, reward, terminated, truncated, info in play(env, random_actions(env, 20)):
        assert observation.dtype == np.float32
        assert type(reward) is float
        assert terminated is truncated is False
        assert {key: type(value) for key, value in flattened(info).items()} == types
        assert np.isfinite([reward, *flattened(info).values()]).all()


@every_id
@single_and_vector
def test_every_call_returns_fresh_objects(env_id: str, make: Callable[[str], Any]) -> None:
    env = make(env_id)
    calls = [env.reset(seed=0), *play(env, random_actions(env, 2)), env.reset()]
    for first, second in combinations(calls, 2):
        assert first[-1] is not second[-1]
        for one in (*first[:-1], *first[-1].values()):
            assert not any(np.shares_memory(one, o) for o in (*second[:-1], *second[-1].values()))


@every_id
@single_and_vector
def test_a_seeded_reset_leaves_nothing_behind(env_id: str, make: Callable[[str], Any]) -> None:
    fresh, used = make(env_id), make(env_id)
    actions = random_actions(fresh, 43)
    used.reset(seed=99)
    play(used, actions[::-1])
    assert same(used.reset(seed=1), fresh.reset(seed=1))
    assert same(play(used, actions), play(fresh, actions))
    assert same(used.reset(), fresh.reset())


@every_id
def test_seeds_unseeded_resets_and_lanes_all_differ(env_id: str) -> None:
    def episodes(env: Any, seed: int | None) -> list[bytes]:
        env.reset(seed=seed)
        actions = np.ones(env.action_space.shape)
        actions[..., 0] = 0.5
        counts = [env.step(actions)[0][..., :4].reshape(-1, 4) for _ in range(40)]
        return [lane.tobytes() for lane in np.swapaxes(counts, 0, 1)]

    # Enough devices to contend for many slots, or two episodes could be equal by chance.
    scenario = gymnasium.make(env_id).unwrapped.scenario
    modes = {"action_mode": "literal", "initial_backlog": 2 * scenario.channels}
    modes |= {"meters.controls" if "NR" in env_id else "controls": ("p", "replicas")}
    played = []
    for first_seed in (None, 0, 10, None):
        env, envs = gymnasium.make(env_id, **modes), gymnasium.make_vec(env_id, 3, **modes)
        played += episodes(env, first_seed) + episodes(env, None)
        played += episodes(envs, None) + episodes(envs, None)
    assert len(set(played)) == len(played) == 32


@every_id
def test_the_time_limit_truncates_and_nothing_terminates(env_id: str) -> None:
    env = gymnasium.make(env_id)
    env.reset(seed=0)
    steps = play(env, random_actions(env, 1) * env.spec.max_episode_steps)
    assert [step[2:4] for step in steps] == [(False, False)] * (len(steps) - 1) + [(False, True)]


@every_id
def test_a_spec_survives_json(env_id: str) -> None:
    spec = gymnasium.spec(env_id)
    assert type(spec.entry_point) is type(spec.vector_entry_point) is str
    assert json.loads(json.dumps(spec.kwargs)) == spec.kwargs
    env = gymnasium.make(env_id, initial_backlog=(1, 9))
    rebuilt = gymnasium.make(EnvSpec.from_json(env.spec.to_json()))
    assert same(rebuilt.reset(seed=0), env.reset(seed=0))


@every_id
def test_make_vec_is_native(env_id: str) -> None:
    envs = gymnasium.make_vec(env_id, num_envs=2)
    assert type(envs) is RandomAccessVectorEnv
    assert envs.single_observation_space == gymnasium.make(env_id).observation_space
    assert envs.single_action_space == gymnasium.make(env_id).action_space


@every_id
@single_and_vector
@pytest.mark.parametrize(
    "clone",
    [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))],
    ids=["deepcopy", "pickle"],
)
def test_a_copy_keeps_the_state_and_shares_none(
    env_id: str, make: Callable[[str], Any], clone: Callable[[Any], Any]
) -> None:
    env = make(env_id).unwrapped
    actions = random_actions(env, 21)
    env.reset(seed=0)
    play(env, actions)
    twin = clone(env)
    assert same(play(twin, actions), play(env, actions))
    assert same(twin.reset(seed=4), env.reset(seed=4))
    assert same(play(twin, actions), play(env, actions))


def test_a_spawned_worker_finds_the_id_by_its_module() -> None:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        env = pool.submit(gymnasium.make, "mcra_gym:MCRA-v0", channels=7).result()
    assert env.reset(seed=0)[0].tolist() == [7, 0, 0, 0]
