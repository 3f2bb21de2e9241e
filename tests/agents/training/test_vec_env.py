import warnings
from functools import partial

import gymnasium
import numpy as np
import pytest
from rollouts import IDS, random_actions

import mcra_gym
from mcra_gym import InputError

sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common.env_checker import check_env  # noqa: E402

make_vec_env = mcra_gym.agents.make_vec_env


@pytest.mark.slow
@pytest.mark.parametrize("env_id", IDS)
def test_the_checker_advises_only_to_normalize_literal_actions(env_id):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ".*MCRA-\\w+-v0 is out of date")  # as there is a v1
        check_env(gymnasium.make(env_id).unwrapped)
    assert ["normalized" in str(w.message) for w in caught] == [True] * (env_id == "MCRA-v0")


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.slow
def test_lanes_equal_single_environments_under_dummy_vec_env(env_id):
    keywords = {"max_episode_steps": 7, "initial_backlog": (0, 20)}
    native = make_vec_env(env_id, 3, seed=5, **keywords)
    dummy = sb3.common.vec_env.DummyVecEnv([lambda: gymnasium.make(env_id, **keywords)] * 3)
    dummy.seed(5)
    assert np.array_equal(native.reset(), dummy.reset())
    for actions in np.reshape(random_actions(native, 60), (20, 3, -1)):
        *ours, our_infos = native.step(actions)
        *theirs, their_infos = dummy.step(actions)
        assert all(map(np.array_equal, ours, theirs))
        for our_info, their_info in zip(our_infos, their_infos, strict=True):
            assert set(our_info) - {"episode"} == set(their_info)
            assert all(np.array_equal(our_info[key], value) for key, value in their_info.items())
        assert native.reset_infos == dummy.reset_infos


def test_editing_a_step_in_place_changes_no_later_one():
    edited, twin = (make_vec_env(n_envs=2, seed=0) for _ in range(2))
    edited.reset()[:] = 9
    twin.reset()
    actions = np.zeros((2, 2))
    for _ in range(5):
        ours, theirs = edited.step(actions)[:2], twin.step(actions)[:2]
        assert all(map(np.array_equal, ours, theirs))
        ours[0][:] = ours[1][:] = 9


def test_a_seed_applies_at_the_next_reset_only():
    env = make_vec_env("MCRA-v0", 4, seed=1, obs_mode="oracle", initial_backlog=(0, 10**6))
    first = env.reset()
    assert not np.array_equal(env.reset(), first)
    env.seed(1)
    assert np.array_equal(env.reset(), first)


def test_attributes_behave_as_sb3_expects():
    env = make_vec_env(n_envs=2)
    assert env.get_attr("render_mode") == [None, None]
    assert not env.has_attr("no_such_thing")


@pytest.mark.parametrize(
    "options",
    [{"load": 0.25}, [{"channels": 4}, {}, {"traffic": mcra_gym.markov_traffic([2], [[1]])}]],
)
def test_set_options_acts_as_under_dummy_vec_env(options):
    native = make_vec_env(n_envs=3, seed=5, max_episode_steps=7)
    make = partial(gymnasium.make, "MCRA-Train-v0", max_episode_steps=7)
    dummy = sb3.common.vec_env.DummyVecEnv([make] * 3)
    dummy.seed(5)
    for envs in (native, dummy):
        envs.set_options(options)
    assert np.array_equal(native.reset(), dummy.reset())
    assert native.get_attr("scenario") == dummy.get_attr("scenario")
    for actions in np.reshape(random_actions(native, 60), (20, 3, -1)):
        assert all(map(np.array_equal, native.step(actions)[:3], dummy.step(actions)[:3]))


def test_a_change_reaches_a_lane_at_its_automatic_reset():
    env = make_vec_env(n_envs=3, seed=0, max_episode_steps=2, load=0)
    env.reset()
    env.set_options({"initial_backlog": 99})
    env.set_options(None)
    env.set_options([{"initial_backlog": 50}, {}, {}])
    env.set_attr("initial_backlog", 70, indices=np.int64(-1))
    steps = [env.step(np.zeros((3, 2)))[3] for _ in range(2)]
    assert [info["backlog"] for infos in steps for info in infos] == [0] * 6
    assert [info["backlog"] for info in env.reset_infos] == [50, 0, 70]
    assert env.env_method("get_wrapper_attr", "initial_backlog", indices=0) == [(50, 50)]
    assert set(steps[-1][0]["episode"]) == {"r", "l", "t"}


def test_an_assigned_generator_governs_unseeded_lanes():
    def start():
        env = make_vec_env("MCRA-v0", 2, obs_mode="oracle", initial_backlog=(0, 10**6))
        env.set_attr("np_random", np.random.default_rng(5))
        return env.reset()

    assert np.array_equal(start(), start())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"action_mode": "hybrid"}, "no Tuple actions"),
        ({"env_id": "MCRA-Trian-v0"}, "Did you mean 'MCRA-Train-v0'"),
        ({"n_envs": 0}, "from 1 to"),
    ],
)
def test_a_mistake_is_named(keywords, message):
    with pytest.raises(InputError, match=message):
        make_vec_env(**keywords)


def test_ppo_takes_the_training_id_by_name():
    model = sb3.PPO("MlpPolicy", "mcra_gym:MCRA-Train-v0", n_steps=1024, n_epochs=1).learn(1024)
    assert [episode["l"] for episode in model.ep_info_buffer] == [1000]


@pytest.mark.slow
def test_ppo_with_the_manuals_settings_learns_to_replicate():
    envs = make_vec_env(n_envs=128, seed=0, initial_backlog=(0, 10), max_episode_steps=200)
    settings = {
        "n_steps": 16,
        "batch_size": 512,
        "n_epochs": 4,
        "learning_rate": 2e-3,
        "gamma": 0.5,
    }
    model = sb3.PPO("MlpPolicy", envs, seed=0, policy_kwargs={"log_std_init": -1}, **settings)
    model.learn(100_000)
    learned, h1 = (mcra_gym.evaluate(c, slots=100_000, seed=1) for c in (model, "H1"))
    assert learned.backlog_ci[1] < h1.backlog_ci[0]


def test_a_lane_has_the_spec_of_the_single_environment_that_it_equals():
    spec = make_vec_env("MCRA-v0", 2, load=0.2, max_episode_steps=7).get_attr("spec")[1]
    assert (spec.id, spec.max_episode_steps, spec.kwargs) == ("MCRA-v0", 7, {"load": 0.2})
