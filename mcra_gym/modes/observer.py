"""What an observation mode is. Each is a subclass of `Observer`, listed in `OBS_MODES`."""

from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mcra_gym.channel.state import with_row
from mcra_gym.control import Setting
from mcra_gym.control.announcement import Queue
from mcra_gym.filters.tracking import new_trackers
from mcra_gym.support.jit import Record, inline

Floats = NDArray[np.float32]


class _Arrays(NamedTuple):
    layout: NDArray[np.void]  # what follows from a lane's setting; read it with `of_lane`
    memory: Floats  # a row for each lane
    trackers: NDArray[np.void]  # the running estimates of each lane, or of none


class Observer(_Arrays):
    """A mode, with what it remembers of each lane. Its class names the kernels to compile in."""

    uses_estimates = False  # the running ones, of `filters.tracking`
    is_scaled = False  # whether its entries have the same range and meaning for every M
    is_oracle = False  # whether it shows hidden state
    layout_type: np.dtype[np.void]

    @classmethod
    def space(cls, setting: Setting) -> spaces.Box:
        raise NotImplementedError

    @classmethod
    def layout_of(cls, setting: Setting) -> tuple[Any, ...]:
        """The fields of `layout_type`."""
        raise NotImplementedError

    @classmethod
    def first_memory(cls, setting: Setting) -> Floats:
        return np.zeros(0, np.float32)

    @staticmethod
    @inline
    def update(observer: "Observer", lane: int, seen: Record) -> None:
        """Take in one slot, after the lane's tracker has. Slot 0 starts afresh."""

    @staticmethod
    def write(
        observer: "Observer", lane: int, seen: Record, queue: Queue, active: int, out: Floats
    ) -> None:
        """Only an oracle may read `active`."""
        raise NotImplementedError

    @classmethod
    def new(cls, setting: Setting, lanes: int, with_estimates: bool = False) -> Self:
        """`with_estimates` keeps the running estimates also where the mode does not show them."""
        return cls(
            np.array([cls.layout_of(setting)], cls.layout_type),
            np.tile(cls.first_memory(setting), (lanes, 1)),
            new_trackers(setting, lanes if with_estimates or cls.uses_estimates else 0),
        )

    def with_setting(self, setting: Setting, lanes: NDArray[np.int64]) -> Self:
        """This observer, with `lanes` set to start in `setting`."""
        fresh = self.new(setting, 1, with_estimates=True)
        if len(self.trackers):
            self.trackers[lanes] = fresh.trackers
        self.memory[lanes] = fresh.memory
        return self._replace(layout=with_row(self.layout, fresh.layout, lanes, len(self.memory)))
