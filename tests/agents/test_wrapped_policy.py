"""A plain function is scored as it acts behind its wrappers."""

import copy
from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium import vector, wrappers

from mcra_gym import DeviceVectorEnv, InputError, as_policy, benchmark, evaluate
from mcra_gym.agents import WrappedPolicy

SYSTEM = {"initial_backlog": 15}
make = partial(gymnasium.make, "MCRA-Train-v1", **SYSTEM)
make_vec = partial(gymnasium.make_vec, "MCRA-Train-v1", 2, **SYSTEM)


def network(observations, gain=1.0):
    inputs = observations.reshape(len(observations), -1)
    weights = np.random.default_rng(0).normal(0, 0.1, (inputs.shape[1], 2))
    return gain * np.tanh(inputs @ weights)


def stacked():
    env = wrappers.TransformAction(make(), lambda action: action - 0.3, None)
    return wrappers.FrameStackObservation(wrappers.RecordEpisodeStatistics(env), 3)


def normalized():
    envs = wrappers.vector.NormalizeObservation(wrappers.vector.RescaleAction(make_vec(), -3, 2))
    envs.reset(seed=5)
    for _ in range(30):
        envs.step(np.zeros((2, 2)))
    envs.update_running_mean = False
    return wrappers.vector.NormalizeReward(wrappers.vector.RecordEpisodeStatistics(envs))


def controls(envs, predict):
    observations, played = envs.reset(seed=0)[0], []
    for _ in range(20):
        observations, *_, info = envs.step(predict(observations))
        played.append([info["p"], info["replicas"]])
    return np.array(played)


@pytest.mark.parametrize("wrapped", [lambda: vector.SyncVectorEnv([stacked] * 2), normalized])
def test_it_acts_as_it_did_behind_its_wrappers(wrapped):
    envs, bare = wrapped(), gymnasium.make_vec("MCRA-v0", 2, **SYSTEM)
    policy = as_policy(WrappedPolicy(network, envs), bare)
    expected = controls(envs, network)
    assert len(np.unique(expected)) > 10
    assert controls(bare, lambda seen: policy.predict(seen)[0]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_it_meets_the_baselines_in_a_benchmark_which_notices_a_change(tmp_path):
    def scored(policy):
        options = {"slots": 2000, "workers": 1, "progress": False}
        suite = {"light": {"load": 0.05}}
        return benchmark({"mine": policy, "AK": "AK"}, suite, tmp_path, **options).result(
            "light", "mine"
        )

    policy = WrappedPolicy(network, stacked())
    expected = evaluate(copy.deepcopy(policy), load=0.05, slots=2000).run_backlogs
    assert expected
    assert scored(policy).run_backlogs == scored(policy).run_backlogs == expected
    assert scored(WrappedPolicy(partial(network, gain=0.5), stacked())).run_backlogs != expected


class Halving(wrappers.vector.ClipAction):
    def step(self, actions):
        return super().step(actions / 2)


def test_what_cannot_be_replayed_is_refused():
    for predict, env, message in [
        ("AK", make(), "takes a function"),
        (network, gymnasium.make("CartPole-v1"), "an environment of mcra_gym"),
        (network, wrappers.NormalizeObservation(make()), "is new"),
        (network, wrappers.vector.TransformObservation(make_vec(), abs), "cannot replay"),
        (network, wrappers.vector.RecordEpisodeStatistics(Halving(make_vec())), "Halving"),
        (network, DeviceVectorEnv(population=4), "SharedPolicy"),
    ]:
        with pytest.raises(InputError, match=message):
            WrappedPolicy(predict, env)
