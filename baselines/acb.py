"""Adaptive access class barring."""

import numpy as np
from numpy.typing import ArrayLike

from mcra_gym.control import Controller, Range, Setting, View
from mcra_gym.support import checks

_LOWEST_LOG_P = -12.0  # so that a long jam does not wind p down beyond recall


class ACB(Controller):
    """log p ← min(0, log p + gain·(target − the share of channels that look busy)), and K = 1."""

    ranges = {"target": Range(0.1, 0.8), "gain": Range(0.001, 2.0, log=True)}  # noqa: RUF012

    def __init__(self, target: float = 0.5, gain: float = 0.05) -> None:
        self.target = checks.real_number("target", target, 0, 1)
        self.gain = checks.real_number("gain", gain, 0, 1000)

    def reset(self, setting: Setting, lanes: int) -> None:
        self._log_p = np.zeros(lanes)

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        busy = view.single + view.collided
        step = self.gain * (self.target - busy / (busy + view.idle))
        self._log_p = np.maximum(np.minimum(self._log_p + step, 0), _LOWEST_LOG_P)
        return np.exp(self._log_p), 1
