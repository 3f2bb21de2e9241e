import math
from typing import Any

import gymnasium
import numpy as np
import pytest
from rollouts import play, random_actions, same

from mcra_gym.envs import RandomAccessEnv, RandomAccessVectorEnv
from mcra_gym.scenario import OverloadWarning
from mcra_gym.support.checks import InputError

both_makers = pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])


def assert_refused_without_a_trace(env: Any, twin: Any, attempt: Any, message: str) -> None:
    actions = random_actions(env, 10)
    for each in (env, twin):
        each.reset(seed=0)
        play(each, actions)
    with pytest.raises(InputError, match=message):
        attempt(env)
    assert same(play(env, actions), play(twin, actions))


@pytest.mark.parametrize(
    ("action_mode", "action", "message"),
    [
        ("literal", (math.nan, 1), r"p must be in \[0, 1\], got nan"),
        ("literal", (1.001, 1), r"p must be in \[0, 1\], got 1.001"),
        ("literal", (1.000002, 1), r"p must be in \[0, 1\], got 1.000002"),
        ("literal", (-0.001, 1), r"p must be in \[0, 1\]"),
        ("literal", (1, math.nan), r"replicas \(K\) must be from 1 to 10, got nan"),
        ("literal", (1, 0), "from 1 to 10, got 0"),
        ("literal", (1, 10.2), "from 1 to 10, got 10.2"),
        ("literal", (1, 10**30), "from 1 to 10"),
        ("literal", (1, 2, 3), r"action must have shape \(2,\), got shape \(3,\)"),
        ("literal", np.ones((1, 2)), r"action must have shape \(2,\)"),
        ("literal", 0.5, r"action must have shape \(2,\)"),
        ("literal", ("1", "2"), "action must be numbers"),
        ("literal", None, "action must be numbers"),
        ("normalized", (0, math.nan), r"action must be numbers in \[-1, 1\]"),
        ("discrete", -1, "action must be a whole number from 0 to 41, got -1"),
        ("discrete", 42, "from 0 to 41, got 42"),
        ("discrete", 1.5, "from 0 to 41, got 1.5"),
        ("discrete", math.nan, "from 0 to 41, got nan"),
        ("hybrid", ([0.5], 10), "K - 1 must be a whole number from 0 to 9, got 10"),
        ("hybrid", ([1.5], 0), r"p must be in \[0, 1\]"),
        ("hybrid", 3, r"must be \(p, K - 1\)"),
    ],
)
def test_a_bad_action_changes_nothing(action_mode: str, action: Any, message: str) -> None:
    env, twin = (RandomAccessEnv(action_mode=action_mode, obs_mode="features") for _ in range(2))
    assert_refused_without_a_trace(env, twin, lambda env: env.step(action), message)


@pytest.mark.parametrize(
    ("action_mode", "actions", "message"),
    [
        ("literal", [[1, 1], [1, 1], [2, 1]], r"p must be in \[0, 1\], got 2"),
        ("literal", [[1, 1], [1, 1], [1, 11]], "from 1 to 10, got 11"),
        ("literal", [1, 1], r"action must have shape \(3, 2\)"),
        ("literal", [[1, 1], [1, 1], [1]], r"action must be numbers of shape \(3, 2\)"),
        ("normalized", [[0, 0], [0, 0], [math.nan, 0]], r"numbers in \[-1, 1\]"),
        ("discrete", [0, 0, 42], "from 0 to 41, got 42"),
        ("hybrid", ([1, 1, math.nan], [0, 0, 0]), "p must be in"),
        ("hybrid", ([1, 1, 1], [0, 0]), r"K - 1 must have shape \(3,\)"),
    ],
)
def test_one_bad_action_moves_no_lane(action_mode: str, actions: Any, message: str) -> None:
    envs, twin = (
        RandomAccessVectorEnv(3, action_mode=action_mode, obs_mode="features") for _ in range(2)
    )
    assert_refused_without_a_trace(envs, twin, lambda envs: envs.step(actions), message)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"seed": -1}, "seed must be a whole number of at least 0"),
        ({"seed": [1, 2]}, "seed must be one number or 3, got 2"),
        ({"seed": [1, 2, 0.5]}, "seed must be a whole number"),
        ({"seed": 1, "options": {"reset_mask": [1, 0, 0]}}, "reset_mask must be 3 booleans"),
        ({"options": {"reset_mask": np.ones(2, bool)}}, "reset_mask must be 3 booleans"),
    ],
)
def test_a_bad_reset_moves_no_lane(keywords: dict[str, Any], message: str) -> None:
    envs, twin = RandomAccessVectorEnv(3), RandomAccessVectorEnv(3)
    assert_refused_without_a_trace(envs, twin, lambda envs: envs.reset(**keywords), message)


def test_a_bad_seed_changes_nothing() -> None:
    env, twin = RandomAccessEnv(), RandomAccessEnv()
    assert_refused_without_a_trace(env, twin, lambda env: env.reset(seed=1.5), "seed must be")


@both_makers
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"error_prob": 1}, r"error_prob must be a number in \[0, 1\), got 1"),
        ({"load": math.nan}, r"load must be a number in \[0, 1000\], got nan"),
        ({"channels": 1025}, "channels must be a whole number from 1 to 1,024, got 1025"),
        ({"gamma": 0.2}, "γ is called error_prob"),
        ({"chanels": 5}, "unknown keyword 'chanels'. Did you mean 'channels'"),
        ({"obsmode": "counts"}, "Did you mean 'obs_mode'"),
        ({"obs_mode": "feature"}, "unknown obs_mode 'feature'. Did you mean 'features'"),
        ({"action_mode": "normalised"}, "Did you mean 'normalized'"),
        ({"reward_mode": "x"}, "reward_mode .* Choose from: backlog, drift, throughput"),
        ({"scenario": "Burst"}, "Did you mean 'burst'"),
    ],
)
def test_a_bad_keyword_is_named(make: Any, keywords: dict[str, Any], message: str) -> None:
    with pytest.raises(InputError, match=message):
        make("MCRA-v0", **keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"num_envs": 0}, "number of environments .* from 1 to 1,000,000"),
        ({"num_envs": 10**9}, "number of environments .* from 1 to 1,000,000"),
        ({"max_episode_steps": 0}, "max_episode_steps must be a whole number from 1"),
        ({"autoreset_mode": "same_step"}, "Did you mean 'SameStep'"),
        ({"num_envs": 10**6, "render_mode": "ansi"}, "with a render_mode .* to 10,000"),
        ({"render_mode": "rgb"}, "unknown render_mode"),
    ],
)
def test_a_bad_vector_keyword_is_named(keywords: dict[str, Any], message: str) -> None:
    with pytest.raises(InputError, match=message):
        RandomAccessVectorEnv(**keywords)


@both_makers
def test_a_load_above_capacity_is_allowed_with_one_warning(make: Any) -> None:
    with pytest.warns(OverloadWarning, match=r"load 0\.5 .* capacity 0\.2943") as caught:
        env = make("MCRA-v0", load=0.5)
    assert len(caught) == 1
    env.reset(seed=0)
    assert play(env, random_actions(env, 100))[-1][4]["backlog"] > 100


def test_a_step_needs_a_reset_first() -> None:
    for env in (RandomAccessEnv(), RandomAccessVectorEnv(2)):
        with pytest.raises(gymnasium.error.ResetNeeded):
            env.step(random_actions(env, 1)[0])


def test_the_first_reset_takes_no_mask() -> None:
    with pytest.raises(InputError, match="first reset"):
        RandomAccessVectorEnv(2).reset(options={"reset_mask": np.array([True, False])})


def test_keywords_may_come_as_one_dict_as_rllib_passes_them():
    config = type("EnvContext", (dict,), {})(channels=16, render_mode="ansi")
    env = RandomAccessEnv(config, load=0.2)
    assert (env.channels, env.load, env.render_mode) == (16, 0.2, "ansi")
    assert config == {"channels": 16, "render_mode": "ansi"}
    assert RandomAccessEnv({}).reset(seed=0)[0].tolist() == [10, 0, 0, 0]


@pytest.mark.parametrize(
    ("attempt", "advice"),
    [
        (lambda: RandomAccessEnv({"channels": 16}, channels=8), "channels is given both"),
        (lambda: RandomAccessEnv({"chanels": 16}), "Did you mean 'channels'"),
        (lambda: RandomAccessEnv({"max_episode_steps": 5}), "make it with gymnasium.make"),
        (lambda: RandomAccessEnv(env_config={"channels": 16}), "unknown keyword 'env_config'"),
        (lambda: RandomAccessEnv("lte"), "unknown render_mode 'lte'"),
        (lambda: RandomAccessVectorEnv({"channels": 16}), "must be a whole number"),
    ],
)
def test_arguments_in_the_wrong_place_get_advice(attempt, advice):
    with pytest.raises(InputError, match=advice):
        attempt()
