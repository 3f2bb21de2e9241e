import json
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

from mcra_gym import InputError, Scenario
from mcra_gym.envs import RandomAccessEnv, RandomAccessVectorEnv

MODES = {"obs_mode": "system", "action_mode": "normalized"}
ACTION = np.array([-0.05, 0.2], np.float32)


def episodes(env, seed, count=4, slots=40):
    played = []
    for episode in range(count):
        observations = [env.reset(seed=None if episode else seed)[0]]
        observations += [env.step(ACTION)[0] for _ in range(slots)]
        played.append((env.unwrapped.scenario, np.array(observations).tobytes()))
    return played


@pytest.mark.filterwarnings("ignore::mcra_gym.scenario.OverloadWarning")
@pytest.mark.parametrize("law", ["anywhere", "broad", "cells", "coded"])
@pytest.mark.slow
def test_each_episode_has_its_own_system_and_the_seed_decides_them(law):
    first, again, other = (
        episodes(RandomAccessEnv(systems=law, **MODES), seed) for seed in (0, 0, 1)
    )
    assert len({scenario for scenario, _ in first}) == 4
    assert first == again
    assert first[0][0] != other[0][0]


def test_an_episode_runs_in_the_system_that_it_reports():
    env = RandomAccessEnv(systems=[{"channels": 4}, {"channels": 30}], **MODES)
    env.reset(seed=0)
    met = set()
    for _ in range(12):
        env.reset()
        assert env.step(ACTION)[-1]["channels"] == env.scenario.channels
        met.add(env.scenario.channels)
    assert met == {4, 30}


def test_a_draw_leaves_nothing_of_the_one_before():
    env = RandomAccessEnv(systems=[{"feedback_delay": 5}, {"channels": 7}], load=0.05, **MODES)
    met = {scenario for scenario, _ in episodes(env, 0, count=12, slots=1)}
    assert met == {Scenario(feedback_delay=5, load=0.05), Scenario(channels=7, load=0.05)}


def test_a_function_draws_from_the_generator_that_it_is_given():
    def draw(generator):
        return {"utilization": generator.uniform(0.2, 0.4)}

    first, again = (episodes(RandomAccessEnv(systems=draw, **MODES), 3) for _ in range(2))
    assert first == again
    assert all(0.2 <= scenario.utilization <= 0.4 for scenario, _ in first)


def test_lanes_draw_as_single_environments_do_also_past_the_time_limit():
    settings = {"systems": "anywhere", "max_episode_steps": 15, **MODES}
    native, looped = (
        gymnasium.make_vec("MCRA-v0", 3, mode, **settings)
        for mode in ("vector_entry_point", "sync")
    )
    np.testing.assert_array_equal(native.reset(seed=5)[0], looped.reset(seed=5)[0])
    actions = np.tile(ACTION, (3, 1))
    for _ in range(50):
        np.testing.assert_array_equal(native.step(actions)[0], looped.step(actions)[0])
    assert len(set(native.get_attr("scenario"))) == 3


def test_a_copy_and_a_spec_draw_the_same_systems():
    env = gymnasium.make("MCRA-v0", systems=["lossy", Scenario(channels=5)], **MODES)
    spec = EnvSpec.from_json(env.spec.to_json())
    assert json.loads(spec.to_json())["kwargs"]["systems"][0] == "lossy"
    copies = pickle.loads(pickle.dumps(env)), gymnasium.make(spec)
    assert episodes(env, 0) == episodes(copies[0], 0) == episodes(copies[1], 0)


def test_a_keyword_that_the_draws_replace_is_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="load has no effect"):
        RandomAccessEnv(systems=[{"utilization": 0.5}], load=0.1, **MODES)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"systems": "anywere"}, "Did you mean 'anywhere'"),
        ({"systems": []}, "a list of systems"),
        ({"systems": {"channels": 4}}, "a list of systems"),
        ({"systems": [4]}, "each of the systems"),
        ({"systems": [{"chanels": 4}]}, "Did you mean 'channels'"),
        ({"systems": "anywhere", "obs_mode": "counts"}, "would alter the spaces"),
        ({"systems": "cells", "reward_mode": "regret"}, "regret"),
    ],
)
def test_systems_that_do_not_fit_are_refused_at_once(keywords, message):
    with pytest.raises(InputError, match=message):
        RandomAccessVectorEnv(2, **MODES | keywords)
