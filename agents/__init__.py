"""Agent files and the shipped weights, which run with NumPy alone."""

from mcra_gym.support import lazy

from .folders import load_agent, seed_folders
from .network import Agent
from .shipped import LearnedAgent, OutsideTrainingWarning, ShippedAgent, Universal

# This is also the front door of `training`, which loads only once it is used.
_TRAINING = [
    "ModelPolicy",
    "WrappedPolicy",
    "environment_share",
    "export_agent",
    "make_vec_env",
    "train",
]
__getattr__ = lazy.exports(__name__, dict.fromkeys(_TRAINING, ".training"))
__all__ = ["Agent", "LearnedAgent", "OutsideTrainingWarning", "ShippedAgent", "Universal"]
__all__ += ["load_agent", "seed_folders", *_TRAINING]
