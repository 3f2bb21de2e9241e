"""Adaptive access class barring."""

import math
from typing import Any

import numpy as np

from mcra_gym.control import Announcement, Controller, Range, Setting, View
from mcra_gym.control.announcement import Limits, shortest_form
from mcra_gym.support import checks

_LOWEST_LOG_P = -12.0  # so that p can recover soon after a long jam


class ACB(Controller):
    """log p ← min(0, log p + gain·error), and K = 1.

    The error is `target` minus the share of channels that look busy. Three options, all off by
    default, make this a full PI controller. The error is a running mean over about `smoothing`
    slots. `proportional` times the error is added to the announced log p. And that rises by at
    most `max_rise` in a slot.

    It holds `channels` and `backoff` fixed, where they are controls. With traffic classes that p
    is for the lightest, and one that weighs n times as much gets p^(1/n^`favour`).
    """

    max_rise = math.inf  # unless it is given, as are the next three
    channels: int | None = None
    backoff: int | None = None
    favour = 1.0
    _classes: dict[str, tuple[float, tuple[int, int] | None]] | None = None
    _takes_arrays = True  # with an entry for each lane, in the place of its arguments

    def __init__(
        self,
        target: float = 0.5,
        gain: float = 0.05,
        smoothing: float = 1.0,
        proportional: float = 0.0,
        max_rise: float | None = None,
        channels: int | None = None,
        backoff: int | None = None,
        favour: float | None = None,
    ) -> None:
        if channels is not None:
            self.channels = checks.channel_count(channels)
        if backoff is not None:
            self.backoff = checks.whole_number("backoff", backoff, 0)
        if favour is not None:
            self.favour = checks.real_number("favour", favour, 0, 100)
        self.target = checks.real_number("target", target, 0, 1)
        self.gain = checks.real_number("gain", gain, 0, 1000)
        self.smoothing = checks.real_number("smoothing", smoothing, 1, 1e6)
        self.proportional = checks.real_number("proportional", proportional, 0, 1000)
        if max_rise is not None:
            self.max_rise = checks.real_number("max_rise", max_rise, 0, 1000)

    @staticmethod
    def ranges(setting: Setting) -> dict[str, Range]:
        """Where collisions look idle, at most 1/e of the channels can look busy."""
        spans = {
            "target": Range(0.1, 0.37 if setting.collisions_as_idle else 0.8),
            "gain": Range(0.001, 2.0, log=True),
            "smoothing": Range(1.0, 16.0, log=True),
            "proportional": Range(0.05, 8.0, log=True),
            "max_rise": Range(0.02, 2.0, log=True),
        }
        for _, name, low, high in Limits.of(setting).columns:
            if name == "channels":
                spans[name] = Range(max(high // 2, 1), high)
            elif name == "backoff":
                spans[name] = Range(low, high, log=low > 0)
        if len({own.weight for own in setting.members if "p" in own.controls}) > 1:
            spans["favour"] = Range(0.0, 2.0)
        return spans

    def reset(self, setting: Setting, lanes: int) -> None:
        self._integral, self._log_p = np.zeros(lanes), np.zeros(lanes)
        self._error = np.full(lanes, self.target)  # that of an idle cell
        # Each class's weight over the lightest's, and the range of its backoff.
        classes = (setting.classes or {}).items()
        self._classes = {name: (own.weight / setting.weight, own.backoff) for name, own in classes}

    def act(self, view: View) -> Any:
        busy = view.single + view.collided
        error = self.target - busy / (busy + view.idle)
        self._error = error = error + (1 - 1 / self.smoothing) * (self._error - error)
        integral = self._integral + self.gain * error
        self._integral = np.maximum(np.minimum(integral, 0), _LOWEST_LOG_P)
        highest = np.minimum(self._log_p + self.max_rise, 0)
        self._log_p = np.minimum(self._integral + self.proportional * error, highest)
        if not self._classes:
            return shortest_form(Announcement(np.exp(self._log_p), 1, self.channels, self.backoff))
        return {name: self._for_class(*own) for name, own in self._classes.items()}

    def _for_class(self, weight: float, waits: tuple[int, int] | None) -> Announcement:
        """Only the lightest classes keep off the channels beyond `channels`."""
        backoff = None if self.backoff is None or waits is None else np.clip(self.backoff, *waits)
        channels = self.channels if weight <= 1 else None
        return Announcement(np.exp(self._log_p / weight**self.favour), 1, channels, backoff)
