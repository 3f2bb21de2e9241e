"""Devices that learn their turns by stateless Q-learning."""

from typing import Any

import numpy as np

from mcra_gym.control import Range, Setting
from mcra_gym.control.devices import DevicePolicy, DeviceView, frame_slots, population_of
from mcra_gym.support import checks

MAX_VALUES = 100_000_000  # at 4 bytes each
_TIE_BREAK = 1e-6  # the values start as noise below this
_ALL_TIED = -1 + 1e-4  # after many failures, rounding stops the values somewhere below this


class AlohaQ(DevicePolicy):
    """Keeps a value for each channel and place in a frame, and sends at the best once a frame.

    That value then moves by `rate` towards +1 after a success, and towards −1 after a failure. The
    frame has ⌈N/M⌉ slots by default. Ties are broken at random.
    """

    def __init__(self, rate: float = 0.1, frame: int | None = None) -> None:
        self.rate = checks.real_number("rate", rate, 0, 1)
        self.frame = None if frame is None else checks.whole_number("frame", frame, 1)

    @staticmethod
    def ranges(setting: Setting) -> dict[str, Range]:
        return {
            "rate": Range(0.01, 0.5, log=True),
            "frame": Range(1, frame_slots(setting) * 3 // 2),
        }

    def reset(self, setting: Setting, lanes: int) -> None:
        self._channels, self._frame = setting.channels, self.frame or frame_slots(setting)
        shape = lanes, population_of(setting), self._frame * self._channels
        name = "for AlohaQ, lanes × population × frame × channels"
        checks.whole_number(name, shape[0] * shape[1] * shape[2], 1, MAX_VALUES)
        self._values, self._turns = np.zeros(shape, np.float32), np.zeros(shape[:2], int)

    def act(self, view: DeviceView) -> Any:
        if view.slot == 0:
            self._values = _TIE_BREAK * view.random.random(self._values.shape, np.float32)
        senders = np.nonzero(view.sent)
        tried, reward = (*senders, self._turns[senders]), 2 * view.acknowledged[senders] - 1
        self._values[tried] += self.rate * (reward - self._values[tried])
        if view.slot % self._frame == 0:
            self._turns = self._values.argmax(axis=2)
            best = np.take_along_axis(self._values, self._turns[..., None], axis=2)[..., 0]
            is_tied = best < _ALL_TIED
            self._turns[is_tied] = view.random.integers(self._values.shape[2], size=is_tied.sum())
            self._places, self._picks = np.divmod(self._turns, self._channels)
        return (self._picks + 1) * (self._places == view.slot % self._frame)
