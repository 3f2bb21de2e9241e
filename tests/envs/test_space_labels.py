"""A saved model keeps its spaces, so they tell which modes it was made for."""

import pickle

import pytest
from gymnasium import spaces

from mcra_gym.envs import RandomAccessEnv, RandomAccessVectorEnv
from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.modes.observations import OBS_MODES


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
