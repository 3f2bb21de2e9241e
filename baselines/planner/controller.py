"""The Planner, and its choice between a model that counts devices and one of a fluid."""

from numpy.typing import ArrayLike

from mcra_gym.control import Controller, Setting, View

from .counting import LONGEST_LIFETIME, CountingPlanner
from .particles import FluidPlanner


class Planner(Controller):
    """Picks the (p, K) with the least long-run cost, for the slots in which it will apply.

    Where waiting devices are alike, it keeps their exact posterior and plans by dynamic
    programming. Where they sleep, count their attempts or cannot be heard colliding, it follows
    them as a fluid with a particle filter, and plans by playing that fluid ahead.
    """

    def reset(self, setting: Setting, lanes: int) -> None:
        rules = setting.max_attempts, setting.backoff, setting.barring_slots, setting.power_ramping
        is_long_lived = (setting.lifetime or 0) > LONGEST_LIFETIME
        is_fluid = any(rules) or is_long_lived or setting.collisions_as_idle
        self._planner = FluidPlanner() if is_fluid else CountingPlanner()
        self._planner.reset(setting, lanes)

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        return self._planner.act(view)
