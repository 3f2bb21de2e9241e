"""Adaptive access class barring."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mcra_gym.control import Controller, Range, Setting, View
from mcra_gym.support import checks

_LOWEST_LOG_P = -12.0  # so that p can recover soon after a long jam


class ACB(Controller):
    """log p ← min(0, log p + gain·error), and K = 1.

    The error is `target` minus the share of channels that look busy. Three options, all off by
    default, make this a full PI controller. The error is a running mean over about `smoothing`
    slots. `proportional` times the error is added to the announced log p. And that rises by at
    most `max_rise` in a slot.
    """

    max_rise = math.inf  # unless it is given
    _takes_arrays = True  # with an entry for each lane, in the place of its arguments

    def __init__(
        self,
        target: float = 0.5,
        gain: float = 0.05,
        smoothing: float = 1.0,
        proportional: float = 0.0,
        max_rise: float | None = None,
    ) -> None:
        self.target = checks.real_number("target", target, 0, 1)
        self.gain = checks.real_number("gain", gain, 0, 1000)
        self.smoothing = checks.real_number("smoothing", smoothing, 1, 1e6)
        self.proportional = checks.real_number("proportional", proportional, 0, 1000)
        if max_rise is not None:
            self.max_rise = checks.real_number("max_rise", max_rise, 0, 1000)

    @staticmethod
    def ranges(setting: Setting) -> dict[str, Range]:
        """Where collisions look idle, at most 1/e of the channels can look busy."""
        return {
            "target": Range(0.1, 0.37 if setting.collisions_as_idle else 0.8),
            "gain": Range(0.001, 2.0, log=True),
            "smoothing": Range(1.0, 16.0, log=True),
            "proportional": Range(0.05, 8.0, log=True),
            "max_rise": Range(0.02, 2.0, log=True),
        }

    def reset(self, setting: Setting, lanes: int) -> None:
        self._integral, self._log_p = np.zeros(lanes), np.zeros(lanes)
        self._error = np.full(lanes, self.target)  # that of an idle cell

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        busy = view.single + view.collided
        error = self.target - busy / (busy + view.idle)
        self._error = error = error + (1 - 1 / self.smoothing) * (self._error - error)
        integral = self._integral + self.gain * error
        self._integral = np.maximum(np.minimum(integral, 0), _LOWEST_LOG_P)
        highest = np.minimum(self._log_p + self.max_rise, 0)
        self._log_p = np.minimum(self._integral + self.proportional * error, highest)
        return np.exp(self._log_p), 1
