"""The learners that are not Stable-Baselines3's. Each makes an agent file."""

from .base import Learner
from .counterfactual import Counterfactual
from .evolution import Evolution
from .mirrored import MirroredGradient

__all__ = ["Counterfactual", "Evolution", "Learner", "MirroredGradient"]
