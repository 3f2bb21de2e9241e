"""A station's announcements, kept by one lane of the simulator in which no slot is ever played."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.announcements import announce
from mcra_gym.channel.classes import announce_classes
from mcra_gym.channel.simulator import Simulator, literal_decision, sample_state
from mcra_gym.channel.state import ClassState, State, of_lane
from mcra_gym.control import Announcement, Setting, View
from mcra_gym.control.announcement import NO_LAW, Array, Limits, fits, shortest_form
from mcra_gym.scenario.classes import ByClass
from mcra_gym.station.counts import Counts
from mcra_gym.support.jit import Record, entry_point, kernel

_CONDITIONS = ("arrival_rate", "error_prob")  # the fields of `seen` that follow from the setting


class Announcer:
    """Takes a controller's choices through the simulator's interval, rounding and delay."""

    def __init__(self, setting: Setting, channels: int) -> None:
        # No slot is played, so there is no need to compile the receiver.
        self._lane = Simulator(replace(setting, receiver=None)._as_scenario(), 1)
        self._lane.seed([0])
        self._lane.start()
        self._layout = self._lane.limits.layout(has_law=True)
        self._seen = self._lane.state.seen[0]
        self._classes = list(self._lane.members.state.seen) if setting.classes else []
        rates = [math.nan if m.load is None else m.load * m.channels for m in setting.members]
        for seen, rate in zip([self._seen, *self._classes], [sum(rates), *rates], strict=False):
            seen["channels"] = seen["open_channels"] = seen["idle"] = channels
            seen["arrival_rate"] = rate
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

    def end_slot(self, counts: Counts, of_classes: list[int], coming_channels: int) -> None:
        slot, deliveries = self.slot + 1, [counts.delivered, *of_classes]
        for seen, delivered in zip([self._seen, *self._classes], deliveries, strict=True):
            seen["idle"], seen["single"], seen["collided"] = counts[:3]
            seen["delivered"], seen["slot"], seen["channels"] = delivered, slot, coming_channels

    def propose(self, returned: Any) -> None:
        """Take what a controller's `act` returned for the coming slot."""
        numbers = np.ascontiguousarray(self._lane.rows_of(returned)[0])
        announce = _announce_kernel(ClassState if self._classes else State)
        if not announce(self._lane.state, self._layout, numbers):
            self._lane.limits.refuse(numbers)

    def announced(self) -> Any:
        return self._announcements("announced_", "announced_channels")

    def in_force(self) -> Any:
        return self._announcements("", "open_channels")

    def _announcements(self, prefix: str, channels_field: str) -> Any:
        """That of each class by its name, or without classes the only one."""
        members = self._lane.limits.members.items()
        found = ByClass(
            (name, self._announcement(seen, limits, prefix, channels_field))
            for (name, limits), seen in zip(members, self._classes or [self._seen], strict=True)
        )
        return found if self._classes else found[""]

    def _announcement(
        self, seen: Record, limits: Limits, prefix: str, channels_field: str
    ) -> tuple[Any, ...]:
        channels, replicas = int(seen[channels_field]), int(seen[f"{prefix}replicas"])
        return shortest_form(
            Announcement(
                float(seen[f"{prefix}p"]),
                self._law(int(seen[f"{prefix}law"]), channels) or replicas,
                channels if "channels" in limits.controls else None,
                int(seen[f"{prefix}backoff"]) if "backoff" in limits.controls else None,
            )
        )

    def _law(self, row: int, most: int) -> dict[int, float] | None:
        """The law of K in that row, with any K above `most` cut to it."""
        if row == NO_LAW:
            return None
        # The lane keeps running sums, so rounding gives back the chances as they were written.
        sums = self._lane.members.state.laws[row, 1:-1][: most - 1]
        chances = np.diff([0.0, *sums, 1.0]).round(15).tolist()
        return {replicas: chance for replicas, chance in enumerate(chances, 1) if chance > 0}

    def to_dict(self) -> dict[str, Any]:
        """All that a later slot depends on, in plain numbers."""
        members = self._lane.members.state
        saved = _saved_row(self._lane.state, 0) | {"laws": members.laws.tolist()}
        classes = [_saved_row(members, row) for row in range(len(self._classes))]
        return saved | ({"classes": classes} if classes else {})

    def restore(self, saved: dict[str, Any]) -> None:
        _restore_row(self._lane.state, 0, saved)
        for row, of_class in enumerate(saved.get("classes", ())):
            _restore_row(self._lane.members.state, row, of_class)
        self._lane.set_laws(np.array(saved["laws"], float))


def _saved_row(state: State, row: int) -> dict[str, Any]:
    names = [name for name in state.seen.dtype.names or () if name not in _CONDITIONS]
    seen = {name: state.seen[row][name].item() for name in names}
    return {"seen": seen, "queue": state.queue[row].tolist()}


def _restore_row(state: State, row: int, saved: dict[str, Any]) -> None:
    for name, value in saved["seen"].items():
        state.seen[row][name] = value
    state.queue[row] = np.array([tuple(each) for each in saved["queue"]], state.queue.dtype)


@cache
def _announce_kernel(kind: type) -> Callable[..., bool]:
    return entry_point(_announce, sample_state(kind), Limits(1).layout(), np.empty(3))


@kernel
def _announce(state: State, layouts: NDArray[np.void], numbers: Array) -> bool:
    """Returns whether the numbers are in range. If they are not, nothing is announced."""
    if not fits(layouts[0], numbers):
        return False
    rules, decision = of_lane(state.rules, 0), literal_decision(state, layouts, numbers)
    if state.has_classes:
        announce_classes(state, rules, 0)
    else:
        announce(state, rules, 0, decision)
    return True
