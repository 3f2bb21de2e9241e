"""Gymnasium's interfaces: the single and the vector environment, and controllers as policies."""

from mcra_gym.envs.controller_policy import as_policy
from mcra_gym.envs.single import RandomAccessEnv
from mcra_gym.envs.vector import RandomAccessVectorEnv
from mcra_gym.modes.books_observation import BOOKS_NAMES
from mcra_gym.modes.device_modes import DEVICE_NAMES
from mcra_gym.modes.features_observation import FEATURE_NAMES
from mcra_gym.modes.policy import EnvPolicy
from mcra_gym.modes.system_observation import SYSTEM_NAMES

__all__ = [
    "BOOKS_NAMES",
    "DEVICE_NAMES",
    "FEATURE_NAMES",
    "SYSTEM_NAMES",
    "EnvPolicy",
    "RandomAccessEnv",
    "RandomAccessVectorEnv",
    "as_policy",
]
