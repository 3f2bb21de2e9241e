"""Learned controllers. Running one needs only NumPy; training needs the extra `train`."""

import importlib
from typing import TYPE_CHECKING, Any

from mcra_gym.checks import optional_module

from .folders import load_agent as load_agent
from .folders import seed_folders as seed_folders
from .models import ModelPolicy as ModelPolicy
from .network import Agent as Agent
from .shipped import OutsideTrainingWarning as OutsideTrainingWarning
from .shipped import ShippedAgent as ShippedAgent
from .wrappers import WrapperWarning as WrapperWarning

if TYPE_CHECKING:
    from .export import export_agent as export_agent
    from .learning import environment_share as environment_share
    from .training import train as train
    from .vec_env import make_vec_env as make_vec_env

_NEEDS_SB3 = {
    "environment_share": "learning",
    "export_agent": "export",
    "make_vec_env": "vec_env",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    if name not in _NEEDS_SB3:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    optional_module("stable_baselines3", "train")
    return getattr(importlib.import_module(f".{_NEEDS_SB3[name]}", __name__), name)
