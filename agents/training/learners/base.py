"""What a training run needs of a learner."""

import abc
from pathlib import Path
from typing import Any

import numpy as np

from mcra_gym.control import Controller
from mcra_gym.control.announcement import Limits
from mcra_gym.modes.actions import NormalizedActions
from mcra_gym.modes.books_observation import BOOKS_NAMES
from mcra_gym.modes.policy import EnvPolicy
from mcra_gym.modes.system_observation import SYSTEM_NAMES
from mcra_gym.scenario.options import USUAL_CONTROLS

from ...network import Layer, run_network, write_agent
from ..recipes import Recipe

ENTRY_NAMES = {"system": SYSTEM_NAMES, "books": BOOKS_NAMES}  # by observation mode
_ACTION_SPACE = NormalizedActions(Limits(1)).space


class Learner(abc.ABC):
    """It pickles without its environment, which `connect` gives it again."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.num_timesteps = recipe, 0
        self.validation_curve: list[list[float]] = []
        self._env: Any = None

    @abc.abstractmethod
    def connect(self, seed: int) -> None:
        """Make an environment, and draw all further random numbers from `seed`."""

    @abc.abstractmethod
    def improve(self) -> None:
        """Make one update, and add its steps to `num_timesteps`."""

    @abc.abstractmethod
    def layers(self) -> list[Layer]:
        """The present policy, whose output is clipped to a normalized action."""

    def controller(self) -> Controller:
        layers = self.layers()
        return EnvPolicy(
            lambda seen: run_network(layers, "clip", _ACTION_SPACE, seen),
            self.recipe.obs_mode,
            self.recipe.action_mode,
            controls=USUAL_CONTROLS,
        )

    def write(self, path: Path, description: dict[str, Any]) -> None:
        """Write the present policy as an agent file."""
        modes = {"obs_mode": self.recipe.obs_mode, "action_mode": self.recipe.action_mode}
        write_agent(path, self.layers(), modes | {"output": "clip"} | description)

    @property
    def progress(self) -> float:
        return min(self.num_timesteps / self.recipe.steps, 1.0)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_env": None, "recipe": None}


def float32_layer(weight: Any, bias: Any, activation: str) -> Layer:
    return np.array(weight, np.float32, order="C"), np.array(bias, np.float32), activation
