"""Slotted ALOHA, with and without a threshold on the age."""

from typing import Any

import numpy as np

from mcra_gym.control import Range, Setting
from mcra_gym.control.devices import (
    DevicePolicy,
    DeviceView,
    check_replicas,
    frame_slots,
    population_of,
)
from mcra_gym.support import checks


class Aloha(DevicePolicy):
    """Sends with probability p, by default min(1, M/N), on `replicas` uniform channels."""

    def __init__(self, p: float | None = None, replicas: int = 1) -> None:
        self.p = None if p is None else checks.real_number("p", p, 0, 1)
        self.replicas = checks.whole_number("replicas", replicas, 1, checks.MAX_CHANNELS)

    @staticmethod
    def ranges(setting: Setting) -> dict[str, Range]:
        return {"p": _range_of_p(setting), "replicas": Range(1, setting.channels, log=True)}

    def reset(self, setting: Setting, lanes: int) -> None:
        check_replicas(self.replicas, setting, lanes)
        self._channels = setting.channels
        self._p = setting.channels / population_of(setting) if self.p is None else self.p

    def act(self, view: DeviceView) -> Any:
        sends = self._may_send(view) & (view.random.random(view.shape) < self._p)
        if self.replicas == 1:
            return sends * view.random.integers(1, self._channels + 1, view.shape)
        order = view.random.random((*view.shape, self._channels))[sends].argsort(axis=1)
        picks = np.zeros((*view.shape, self._channels), bool)
        picks[sends] = order < self.replicas
        return picks

    def _may_send(self, view: DeviceView) -> Any:
        return view.has_message


class ThresholdAloha(Aloha):
    """`Aloha`, but only while the device's age is at least `threshold`.

    By default that is twice ⌈N/M⌉, and p is min(1, 2M/N).
    """

    def __init__(
        self, p: float | None = None, threshold: int | None = None, replicas: int = 1
    ) -> None:
        super().__init__(p, replicas)
        self.threshold = (
            None if threshold is None else checks.whole_number("threshold", threshold, 1)
        )

    @staticmethod
    def ranges(setting: Setting) -> dict[str, Range]:
        longest = round(4 * frame_slots(setting) / (1 - (setting.error_prob or 0.0)))
        return {"p": _range_of_p(setting), "threshold": Range(1, longest)}

    def reset(self, setting: Setting, lanes: int) -> None:
        super().reset(setting, lanes)
        self._p *= 2 if self.p is None else 1
        self._threshold = self.threshold or 2 * frame_slots(setting)

    def _may_send(self, view: DeviceView) -> Any:
        return view.has_message & (view.age >= self._threshold)


def _range_of_p(setting: Setting) -> Range:
    return Range(0.25 / frame_slots(setting), 1.0, log=True)
