"""The Planner, and its choice between a model that counts devices and one of a fluid."""

import copy
from typing import Self

from numpy.typing import ArrayLike

from mcra_gym.control import Controller, Setting, View
from mcra_gym.scenario import Scenario
from mcra_gym.support import checks

from .counting import LONGEST_LIFETIME, CountingPlanner
from .particles import FluidPlanner

_SHORTEST_MEMORY = 2.0


class Planner(Controller):
    """Picks the (p, K) with the least long-run cost, for the slots in which it will apply.

    Where waiting devices are alike, it keeps their exact posterior and plans by dynamic
    programming. Where they sleep, count their attempts or cannot be heard colliding, it follows
    them as a fluid with a particle filter, and plans by playing that fluid ahead.

    It expects a hidden load to jump every `load_memory` slots. By default that is what the
    scenario declares of its traffic, and otherwise 500.
    """

    def __init__(self, load_memory: float | None = None) -> None:
        if load_memory is not None:
            load_memory = checks.real_number("load_memory", load_memory, _SHORTEST_MEMORY, 1e9)
        self.load_memory = load_memory

    def for_scenario(self, scenario: Scenario) -> Self:
        """Not needed, since `Setting.load_memory` tells it as much. Scoring does not call it."""
        fitted = copy.copy(self)
        fitted.load_memory = self._load_memory(Setting.of(scenario))
        return fitted

    for_scenario.is_optional = True  # type: ignore[attr-defined]

    def _load_memory(self, setting: Setting) -> float:
        return self.load_memory or max(setting.load_memory or 500.0, _SHORTEST_MEMORY)

    def reset(self, setting: Setting, lanes: int) -> None:
        rules = setting.max_attempts, setting.backoff, setting.barring_slots, setting.power_ramping
        is_long_lived = (setting.lifetime or 0) > LONGEST_LIFETIME
        is_fluid = any(rules) or is_long_lived or setting.collisions_as_idle
        self._planner = FluidPlanner() if is_fluid else CountingPlanner(self._load_memory(setting))
        self._planner.reset(setting, lanes)

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        return self._planner.act(view)
