"""The learners that are not Stable-Baselines3's. Each makes the layers of an agent file."""

from .base import Learner
from .evolution import Evolution
from .mirrored import MirroredGradient

__all__ = ["Evolution", "Learner", "MirroredGradient"]
