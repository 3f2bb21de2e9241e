"""Binary exponential backoff."""

from typing import Any

import numpy as np

from mcra_gym.control import Range, Setting
from mcra_gym.control.devices import DevicePolicy, DeviceView, frame_slots, population_of
from mcra_gym.support import checks


class Backoff(DevicePolicy):
    """After each attempt, sits out a uniform number of slots below its window.

    A failure doubles the window, at most `doublings` times, and a success sets it back to `window`.
    Each attempt is on a uniform channel.
    """

    def __init__(self, window: int = 2, doublings: int = 5) -> None:
        self.window = checks.whole_number("window", window, 1, 10**7)
        self.doublings = checks.whole_number("doublings", doublings, 0, 20)

    @staticmethod
    def ranges(setting: Setting) -> dict[str, Range]:
        return {"window": Range(1, 4 * frame_slots(setting), log=True), "doublings": Range(0, 8)}

    def reset(self, setting: Setting, lanes: int) -> None:
        self._channels = setting.channels
        self._windows = np.full((lanes, population_of(setting)), self.window)
        self._next_slots = np.zeros_like(self._windows)

    def act(self, view: DeviceView) -> Any:
        has_sent = view.sent > 0
        doubled = np.minimum(self._windows << has_sent, self.window << self.doublings)
        self._windows = np.where(view.acknowledged, self.window, doubled)
        waits = (view.random.random(view.shape) * self._windows).astype(int)
        self._next_slots = np.where(has_sent, view.slot + waits, self._next_slots)
        channels = view.random.integers(1, self._channels + 1, view.shape)
        return channels * (view.slot >= self._next_slots)
