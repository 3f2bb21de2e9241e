"""A saved model keeps its spaces, so they tell which environment it was trained in."""

import pickle

import pytest
from gymnasium import spaces

from mcra_gym import InputError
from mcra_gym.envs import RandomAccessEnv, RandomAccessVectorEnv
from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.modes.observations import OBS_MODES, mode_of_space


@pytest.fixture(params=["single", "vector", "sb3"])
def stock(request):
    """One of the three classes, and the arguments that it needs."""
    if request.param == "sb3":
        pytest.importorskip("stable_baselines3")
        from mcra_gym.agents.training.vec_env import RandomAccessVecEnv

        return RandomAccessVecEnv, [2]
    return (RandomAccessEnv, []) if request.param == "single" else (RandomAccessVectorEnv, [2])


def labels(env, name):
    """The values of one label on all the spaces of `env`, after they were saved."""
    found = [space for space in vars(env).values() if isinstance(space, spaces.Space)]
    assert len(found) >= 2
    return {vars(space).get(name) for space in pickle.loads(pickle.dumps(found))}


@pytest.mark.parametrize("obs_mode", OBS_MODES)
@pytest.mark.parametrize("action_mode", ACTION_MODES)
def test_both_spaces_name_both_modes(obs_mode, action_mode):
    modes = {"obs_mode": obs_mode, "action_mode": action_mode}
    for env in (RandomAccessEnv(**modes), RandomAccessVectorEnv(2, **modes)):
        assert (labels(env, "obs_mode"), labels(env, "action_mode")) == ({obs_mode}, {action_mode})


@pytest.mark.parametrize("obs_mode", OBS_MODES)
@pytest.mark.parametrize("channel_range", [None, (4, 10)])
def test_a_space_without_a_label_is_known_by_its_size(obs_mode, channel_range):
    space = RandomAccessEnv(obs_mode=obs_mode, channel_range=channel_range).observation_space
    assert mode_of_space(space) == mode_of_space(spaces.Box(space.low, space.high)) == obs_mode


def test_the_label_counts_before_the_size():
    space = RandomAccessEnv(obs_mode="features").observation_space
    space.obs_mode = "history"
    assert mode_of_space(space) == "history"
    space.obs_mode = "of-a-later-release"
    with pytest.raises(InputError, match="unknown obs_mode 'of-a-later-release'"):
        mode_of_space(space)


@pytest.mark.parametrize("method", ["step", "reset"])
def test_a_subclass_with_its_own_dynamics_is_named(stock, method):
    base, arguments = stock
    parent = type("Parent", (base,), {method: lambda self: None, "__module__": "study"})
    child = type("Child", (parent,), {"__module__": "study"})
    assert labels(child(*arguments), "env_class") == {"study.Child"}


def test_no_other_class_is_named(stock):
    base, arguments = stock
    for env_class in (base, type("Closing", (base,), {"close": lambda self: None})):
        env = env_class(*arguments)
        assert (labels(env, "env_class"), labels(env, "obs_mode")) == ({None}, {"counts"})
