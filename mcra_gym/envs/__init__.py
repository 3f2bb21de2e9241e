"""The Gymnasium environments."""

from mcra_gym.envs.single import RandomAccessEnv
from mcra_gym.envs.vector import RandomAccessVectorEnv

__all__ = ["RandomAccessEnv", "RandomAccessVectorEnv"]
