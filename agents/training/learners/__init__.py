"""The learners that are not Stable-Baselines3's. Each makes an agent file."""

from .base import Learner
from .counterfactual import Counterfactual
from .evolution import Evolution
from .imitation import Imitation
from .universal import UniversalLearner

__all__ = ["Counterfactual", "Evolution", "Imitation", "Learner", "UniversalLearner"]
