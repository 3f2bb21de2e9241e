from typing import Any

import gymnasium
import numpy as np
import pytest
from rollouts import literal_actions, play, random_actions
from simulations import EVERY_OPTION, started

from mcra_gym.control import Setting
from mcra_gym.envs import RandomAccessEnv, RandomAccessVectorEnv
from mcra_gym.modes.observations import OBS_MODES
from mcra_gym.modes.policy import EnvPolicy
from mcra_gym.scenario import NAMED_SCENARIOS, make_scenario

SCENARIOS: dict[str, dict[str, Any]] = {name: {"scenario": name} for name in NAMED_SCENARIOS} | {
    "default": {},
    "every option": EVERY_OPTION,
    "one channel": {"channels": 1},
    "one hidden channel": {"scenario": "blind", "channels": 1},
    "down to one channel": {"channel_range": (1, 3), "channel_change_prob": 1},
    "1,024 channels": {"channels": 1024, "error_prob_range": (0, 0.9), "load": 0.05},
    "no load": {"load": 0, "error_prob": 0},
    "nearly all corrupted": {"error_prob": 0.999, "utilization": 0.5},
    "a billion devices": {"scenario": "blind", "initial_backlog": 10**9},
}


@pytest.mark.filterwarnings("ignore:.*maximum and minimum values are equal")
@pytest.mark.parametrize("obs_mode", OBS_MODES)
@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.slow
def test_observations_stay_in_their_space(name: str, obs_mode: str) -> None:
    envs = RandomAccessVectorEnv(12, obs_mode=obs_mode, **SCENARIOS[name])
    most, rng = envs.scenario.max_channels, np.random.default_rng(0)
    extremes = np.array([[0, 1], [0, most], [1, 1], [1, most], [1e-300, 1], [1e-8, most]])
    observations = [envs.reset(seed=0)[0]]
    for _ in range(500):  # six lanes hold an extreme, three jump among them, and three roam
        roaming = np.column_stack([rng.random(3) ** 3, most ** rng.random(3)])
        pairs = np.vstack([extremes, rng.choice(extremes, 3), roaming])
        (p, replicas), others = pairs.T, pairs[::-1, 1]
        actions = literal_actions(
            envs.scenario, p=p, replicas=replicas, channels=others, backoff=others
        )
        observations.append(envs.step(actions)[0])
    space = envs.single_observation_space
    assert np.all((space.low <= observations) & (observations <= space.high))
    assert observations[-1] in envs.observation_space


def test_counts_start_idle_and_the_oracle_adds_the_coming_devices() -> None:
    counts, oracle = RandomAccessEnv(), RandomAccessEnv(obs_mode="oracle")
    assert counts.reset(seed=0)[0].tolist() == oracle.reset(seed=0)[0][:4].tolist() == [10, 0, 0, 0]
    for action in random_actions(counts, 30):
        observation, *_, info = counts.step(action)
        assert observation[:3].sum() == 10
        assert observation[3] == info["delivered"]
        assert oracle.step(action)[0].tolist() == [*observation, info["active"]]


def test_varying_channels_are_shown_before_they_are_used() -> None:
    env = RandomAccessEnv(scenario="varying", channel_change_prob=1)
    observations = np.array([env.reset(seed=0)[0], *(s[0] for s in play(env, [(1, 1)] * 30))])
    assert np.ptp(observations[:, 4]) > 0
    assert np.array_equal(observations[:-1, 4], observations[1:, :3].sum(axis=1))


def test_history_holds_the_newest_counts_and_actions_first() -> None:
    envs = [
        RandomAccessEnv(obs_mode=m, initial_backlog=9) for m in ("counts", "history", "features")
    ]
    for env in envs:
        env.reset(seed=0)
    actions = [(1, 2), (1, 10), (0.01, 1), (1, 1), (0.1, 1)]
    counts, history, features = ([step[0] for step in play(env, actions)] for env in envs)
    slots = history[-1].reshape(4, 6)
    assert slots[:, :4] == pytest.approx(np.array(counts[:0:-1]) / 10)
    assert slots[:, 4:] == pytest.approx(np.array([[0.25, 0], [0, 0], [0.5, 0], [0, 1]]))
    assert np.array_equal(features[-1][:24], history[-1])


def test_without_classes_the_space_of_features_is_the_same_everywhere() -> None:
    spaces = [
        RandomAccessEnv(obs_mode="features", action_mode="normalized", **keywords).observation_space
        for keywords in SCENARIOS.values()
        if not make_scenario(**keywords).classes
    ]
    assert spaces == [gymnasium.spaces.Box(-1, 1, spaces[0].shape)] * len(spaces)


@pytest.mark.parametrize("obs_mode", OBS_MODES)
def test_a_policy_sees_in_evaluation_what_it_saw_in_the_environment(obs_mode: str) -> None:
    envs = RandomAccessVectorEnv(4, obs_mode=obs_mode, action_mode="normalized", **EVERY_OPTION)
    actions = random_actions(envs, 30)
    expected = [envs.reset(seed=0)[0], *(step[0] for step in play(envs, actions[:-1]))]
    shown: list[np.ndarray] = []

    def predict(observations: np.ndarray) -> np.ndarray:
        shown.append(observations)
        return actions[len(shown) - 1]

    policy, simulator = EnvPolicy(predict, obs_mode, "normalized"), started(4, **EVERY_OPTION)
    policy.reset(Setting.of(make_scenario(**EVERY_OPTION)), 4)
    for _ in actions:
        simulator.step(*policy.act(simulator.view(policy.oracle)))
    assert np.array_equal(shown, expected)


@pytest.mark.parametrize("modes", [{}, {"obs_mode": "features"}, {"action_mode": "relative"}])
def test_a_policy_is_never_scored_in_modes_that_were_not_given(modes):
    with pytest.raises(ValueError, match="needs the obs_mode and the action_mode"):
        EnvPolicy(lambda observations: observations[:, :2], **modes)
