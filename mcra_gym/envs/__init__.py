"""Gymnasium's interfaces, and their observation, action and reward modes."""

from mcra_gym.envs.acting import as_policy
from mcra_gym.envs.observations import FEATURE_NAMES
from mcra_gym.envs.outlook import SYSTEM_NAMES
from mcra_gym.envs.policy import EnvPolicy
from mcra_gym.envs.single import RandomAccessEnv
from mcra_gym.envs.vector import RandomAccessVectorEnv

__all__ = [
    "FEATURE_NAMES",
    "SYSTEM_NAMES",
    "EnvPolicy",
    "RandomAccessEnv",
    "RandomAccessVectorEnv",
    "as_policy",
]
