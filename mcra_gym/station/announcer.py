"""A station's announcements, kept by one lane of the simulator in which no slot is ever played."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.announcements import announce
from mcra_gym.channel.simulator import Simulator, sample_state
from mcra_gym.channel.state import State, of_lane
from mcra_gym.control import Announcement, Setting, View
from mcra_gym.control.announcement import (
    NO_LAW,
    Array,
    Limits,
    as_announcement,
    fits,
    literal_control,
    shortest_form,
)
from mcra_gym.station.counts import Counts
from mcra_gym.support.jit import entry_point, kernel

_CONDITIONS = ("arrival_rate", "error_prob")  # the fields of `seen` that follow from the setting


class Announcer:
    """Takes a controller's choices through the simulator's interval, rounding and delay."""

    def __init__(self, setting: Setting, channels: int) -> None:
        # No slot is played, so there is no need to compile the receiver.
        self._lane = Simulator(replace(setting, receiver=None)._as_scenario(), 1)
        self._lane.seed([0])
        self._lane.start()
        self._layout = self._lane.limits.layout(has_law=True)
        self._seen = seen = self._lane.state.seen[0]
        seen["channels"] = seen["open_channels"] = seen["idle"] = channels
        seen["arrival_rate"] = math.nan if setting.load is None else setting.load * setting.channels
        seen["error_prob"] = math.nan if setting.error_prob is None else setting.error_prob

    @property
    def slot(self) -> int:
        return int(self._seen["slot"])

    @property
    def channels(self) -> int:
        return int(self._seen["channels"])

    @property
    def open_channels(self) -> int:
        return int(self._seen["open_channels"])

    def view(self) -> View:
        return self._lane.view()

    def end_slot(self, counts: Counts, coming_channels: int) -> None:
        seen = self._seen
        seen["idle"], seen["single"], seen["collided"], seen["delivered"] = counts
        seen["slot"], seen["channels"] = self.slot + 1, coming_channels

    def propose(self, returned: Any) -> None:
        """Take what a controller's `act` returned for the coming slot."""
        numbers = self._lane.rows_of(as_announcement(returned))[0]
        if not _announce_kernel()(self._lane.state, self._layout, numbers):
            self._lane.limits.refuse(numbers)

    def announced(self) -> tuple[Any, ...]:
        return self._announcement("announced_", "announced_channels")

    def in_force(self) -> tuple[Any, ...]:
        return self._announcement("", "open_channels")

    def _announcement(self, prefix: str, channels_field: str) -> tuple[Any, ...]:
        seen, controls = self._seen, self._lane.limits.controls
        channels, replicas = int(seen[channels_field]), int(seen[f"{prefix}replicas"])
        return shortest_form(
            Announcement(
                float(seen[f"{prefix}p"]),
                self._law(int(seen[f"{prefix}law"]), channels) or replicas,
                channels if "channels" in controls else None,
                int(seen[f"{prefix}backoff"]) if "backoff" in controls else None,
            )
        )

    def _law(self, row: int, most: int) -> dict[int, float] | None:
        """The law of K in that row, with any K above `most` cut to it."""
        if row == NO_LAW:
            return None
        # The lane keeps running sums, so rounding gives back the chances as they were written.
        sums = self._lane.state.laws[row, 1:-1][: most - 1]
        chances = np.diff([0.0, *sums, 1.0]).round(15).tolist()
        return {replicas: chance for replicas, chance in enumerate(chances, 1) if chance > 0}

    def to_dict(self) -> dict[str, Any]:
        """All that a later slot depends on, in plain numbers."""
        state, names = self._lane.state, self._seen.dtype.names
        seen = {name: self._seen[name].item() for name in names if name not in _CONDITIONS}
        return {"seen": seen, "queue": state.queue[0].tolist(), "laws": state.laws.tolist()}

    def restore(self, saved: dict[str, Any]) -> None:
        for name, value in saved["seen"].items():
            self._seen[name] = value
        state = self._lane.state
        state.queue[0] = np.array([tuple(each) for each in saved["queue"]], state.queue.dtype)
        self._lane.state = state._replace(laws=np.array(saved["laws"], float))


@cache
def _announce_kernel() -> Callable[..., bool]:
    return entry_point(_announce, sample_state(State), Limits(1).layout(), np.empty(3))


@kernel
def _announce(state: State, layouts: NDArray[np.void], numbers: Array) -> bool:
    """Returns whether the numbers are in range. If they are not, nothing is announced."""
    if not fits(layouts[0], numbers):
        return False
    announce(state, of_lane(state.rules, 0), 0, literal_control(layouts[0], numbers))
    return True
