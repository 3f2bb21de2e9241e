"""A spec survives JSON, whatever form its keywords took."""

import dataclasses

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from rollouts import play, random_actions, same
from simulations import EVERY_OPTION

from mcra_gym import Scenario, make_scenario, markov_traffic
from mcra_gym.traces import Trace

MARKOV = markov_traffic(np.array([0.5, 4]), [[0.9, 0.1], [0.6, 0.4]])


def assert_remade(make, env):
    remade = make(EnvSpec.from_json(env.spec.to_json()))
    assert remade.unwrapped.scenario == env.unwrapped.scenario
    actions = random_actions(env, 10)
    assert same(*([each.reset(seed=np.array(3)), play(each, actions)] for each in (env, remade)))


@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
@pytest.mark.parametrize(
    "keywords",
    [
        {"scenario": Scenario(load=0.2)},
        {"scenario": Scenario(**EVERY_OPTION)},
        {"scenario": make_scenario("delayed"), "error_prob": 0.4},
        {"scenario": make_scenario("burst"), "devices": np.int32(50)},
        {"scenario": Scenario(traffic=[1, 0, 5]), "obs_mode": np.str_("history")},
        {"scenario": Scenario(traffic=MARKOV, duration=5)},
        {"traffic": MARKOV},
        {"traffic": Trace.from_counts([0, 0])},
        {"traffic": np.array([4, 0, 2])},
        {"traffic": range(5)},
        {"channels": np.array(7), "load": np.float32(0.1), "feedback_loss": np.float16(0.25)},
        {"errors_as_collisions": np.array(True), "utilization": np.array(0.5)},
        {"errors_as_collisions": np.True_, "initial_backlog": (np.uint8(1), np.array(4))},
        {"channel_range": np.array([4, 8]), "utilization_range": np.float32([0.1, 0.5])},
        {name: np.array(value) for name, value in EVERY_OPTION.items()},
    ],
)
def test_every_keyword_survives(make, keywords):
    assert_remade(make, make("MCRA-v0", **keywords))


def test_the_keywords_of_a_vector_survive():
    keywords = {"max_episode_steps": np.array(4), "autoreset_mode": AutoresetMode.SAME_STEP}
    envs = gymnasium.make_vec("MCRA-v0", np.int64(2), **keywords)
    remade = gymnasium.make_vec(EnvSpec.from_json(envs.spec.to_json()))
    assert (remade.num_envs, remade.engine.time_limit) == (2, 4)
    assert remade.autoreset_mode is AutoresetMode.SAME_STEP


@pytest.mark.filterwarnings("error::mcra_gym.support.checks.InputWarning")
@pytest.mark.parametrize("name", [None, "blind", "varying"])
def test_a_scenario_that_gymnasium_saved_field_by_field_is_read(name):
    spec = dataclasses.replace(gymnasium.spec("MCRA-v0"), kwargs={"scenario": make_scenario(name)})
    env = gymnasium.make(EnvSpec.from_json(spec.to_json()))
    assert env.unwrapped.scenario == make_scenario(name)
