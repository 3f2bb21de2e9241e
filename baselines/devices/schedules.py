"""Schedules, under which nothing collides. Each sender has `replicas` channels to itself."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Range, Setting
from mcra_gym.control.devices import DevicePolicy, DeviceView, check_replicas, population_of
from mcra_gym.support import checks


class _Schedule(DevicePolicy):
    def __init__(self, replicas: int = 1) -> None:
        self.replicas = checks.whole_number("replicas", replicas, 1, checks.MAX_CHANNELS)

    @staticmethod
    def ranges(setting: Setting) -> dict[str, Range]:
        return {"replicas": Range(1, setting.channels, log=True)}

    def reset(self, setting: Setting, lanes: int) -> None:
        check_replicas(self.replicas, setting, lanes)
        self._channels, self._senders = setting.channels, setting.channels // self.replicas
        self._frame = -(-population_of(setting) // self._senders)

    def _actions(self, ranks: NDArray[np.int64]) -> Any:
        """The senders have the ranks from 0 on, and any other rank stays silent."""
        sends = (ranks >= 0) & (ranks < self._senders)
        if self.replicas == 1:
            return (ranks + 1) * sends
        return sends[..., None] & (np.arange(self._channels) // self.replicas == ranks[..., None])


class RoundRobin(_Schedule):
    """Device d has channel d mod M in the slots t with t mod ⌈N/M⌉ = d div M."""

    def act(self, view: DeviceView) -> Any:
        actions = self._actions(view.number - view.slot % self._frame * self._senders)
        return np.broadcast_to(actions, (view.shape[0], *actions.shape))


class OldestFirst(_Schedule):
    """An oracle: gives the channels to the M messages that would lower the age most."""

    oracle = True

    def act(self, view: DeviceView) -> Any:
        gains = (view.age - view.waited) * view.has_message
        senders = min(self._senders, view.shape[1])
        chosen = np.argpartition(-gains, senders - 1, axis=1)[:, :senders]
        ranks = np.full(view.shape, -1)
        np.put_along_axis(ranks, chosen, np.arange(senders), axis=1)
        return self._actions(ranks)
