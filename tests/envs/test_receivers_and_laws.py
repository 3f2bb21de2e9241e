"""A receiver and a law of K in each kind of environment."""

import copy

import gymnasium
import numpy as np
import pytest
from agreement import assert_mean
from gymnasium.envs.registration import EnvSpec
from own_receivers import fading
from rollouts import play, random_actions, same

import mcra_gym
from mcra_gym import EnvPolicy, InputError, as_policy
from mcra_gym.receivers import PowerLevels
from mcra_gym.scenario.coverage import ModelWarning

LAW = {"action_mode": "law"}


@pytest.mark.parametrize("keywords", [{"receiver": fading}, LAW | {"feedback_delay": 2}], ids=str)
def test_a_lane_is_the_single_environment_and_a_copy_goes_on_alike(keywords):
    envs, env = gymnasium.make_vec("MCRA-v0", 3, **keywords), gymnasium.make("MCRA-v0", **keywords)
    envs.reset(seed=4)
    env.reset(seed=6)
    actions = random_actions(envs, 50)
    twin = copy.deepcopy(envs)
    steps = play(envs, actions)
    assert same(play(twin, actions), steps)
    assert [env.step(each[2])[1] for each in actions] == [step[1][2] for step in steps]


@pytest.mark.parametrize("obs_mode", ["counts", "history", "oracle"])
def test_observations_stay_in_their_space_when_more_are_heard_than_there_are_channels(obs_mode):
    system = {"channels": 2, "load": 1.2, "error_prob": 0, "receiver": PowerLevels(16)}
    env = gymnasium.make("MCRA-v0", obs_mode=obs_mode, **system)
    env.reset(seed=0)
    steps = play(env, [(1, 1)] * 50)
    assert max(step[4]["delivered"] for step in steps) > 2
    assert all(step[0] in env.observation_space for step in steps)


def test_lanes_can_change_their_receivers():
    envs = gymnasium.make_vec("MCRA-Jammed-v0", 3, load=0, action_mode="literal")
    envs.reset(seed=0, options={"receiver": ["Jammer(5, 1)", fading, "Jammer(2, 1)"]})
    observations = play(envs, [np.ones((3, 2))] * 2)[-1][0]
    assert observations[:, 2].tolist() == pytest.approx([0.5, 0, 0.2])


def test_what_assumes_the_collision_channel_says_so():
    with pytest.raises(InputError, match=r"regret.*receiver"):
        gymnasium.make("MCRA-Train-v1", scenario="noma")
    with pytest.warns(ModelWarning, match="running estimates.*receiver"):
        gymnasium.make("MCRA-Train-v0", scenario="noma")
    with pytest.warns(ModelWarning, match="Bayes leaves out receiver"):
        mcra_gym.evaluate("Bayes", scenario="noma", slots=100, warmup=0)
    with pytest.warns(UserWarning, match="not trained.*receiver"):
        mcra_gym.evaluate("PPO", scenario="jammed", slots=100, warmup=0)


def test_a_spec_keeps_a_shipped_receiver():
    env = gymnasium.make("MCRA-v0", receiver=PowerLevels(2))
    again = gymnasium.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.scenario == env.unwrapped.scenario


def test_a_frame_shows_what_the_receiver_made_of_each_channel():
    env = gymnasium.make("MCRA-v0", render_mode="ansi", load=0, receiver="Jammer(3, 1)")
    env.reset(seed=0)
    play(env, [(1, 1)] * 2)
    assert env.unwrapped._viewer.recent[0][-1].outcomes.tolist() == [3] * 3 + [0] * 7
    assert env.render()


@pytest.mark.parametrize(
    ("weights", "mean"),
    [([-1, 0.5, 0.5, 0], 2.5), ([3, -1, -1, 0.25], 1.6), ([-1, -1, -0.1, -1], 3)],
)
def test_law_actions_are_weights(weights, mean):
    envs = gymnasium.make_vec("MCRA-v0", 300, channels=4, load=0, initial_backlog=100, **LAW)
    envs.reset(seed=0)
    info = envs.step(np.tile([0, *weights], (300, 1)))[4]
    assert_mean(info["replicas_sent"], 100 * mean)


def test_a_law_passes_between_controllers_and_policies():
    law, system = "Fixed(replicas={1: 0.25, 3: 0.75})", {"load": 0.05, "slots": 2000}
    env = gymnasium.make("MCRA-v0", **LAW)
    action, _ = as_policy(law, env).predict(env.reset(seed=0)[0])
    assert action.tolist() == [0, 0.25, 0, 0.75, 0, 0, 0, 0, 0]
    policy = EnvPolicy(lambda seen: np.tile(action, (len(seen), 1)), "counts", "law")
    assert mcra_gym.evaluate(policy, **system).backlog == mcra_gym.evaluate(law, **system).backlog
    literal = gymnasium.make("MCRA-v0")
    with pytest.raises(InputError, match="action_mode='law'"):
        as_policy(law, literal).predict(literal.reset(seed=0)[0])
    with pytest.raises(InputError, match="common K"):
        gymnasium.make("MCRA-Train-v1", **LAW)
