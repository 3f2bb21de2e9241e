"""A station's announcements, kept by one lane of the simulator in which no slot is ever played."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from mcra_gym.channel.announcements import announce
from mcra_gym.channel.simulator import Simulator, is_control, refuse_control, rounded_control
from mcra_gym.channel.state import ANNOUNCED, IN_FORCE, IS_LAW, State, new_state, of_lane
from mcra_gym.control import Setting, View
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.replica_laws import law_table
from mcra_gym.station.counts import Counts
from mcra_gym.support.checks import InputError
from mcra_gym.support.jit import entry_point, kernel

Control = tuple[float, int | dict[int, float]]  # p, and K or its law

_SAVED_FIELDS = ("slot", "channels", "p", "replicas", "announced_p", "announced_replicas")


class Announcer:
    """Takes a controller's choices through the simulator's interval, rounding and delay."""

    def __init__(self, setting: Setting, channels: int) -> None:
        self._most_replicas = setting.max_channels
        # No slot is played, so there is no need to compile the receiver.
        self._lane = Simulator(replace(setting, receiver=None)._as_scenario(), 1)
        self._lane.seed([0])
        self._lane.start()
        self._seen = seen = self._lane.state.seen[0]
        seen["channels"] = seen["idle"] = channels
        seen["arrival_rate"] = math.nan if setting.load is None else setting.load * setting.channels
        seen["error_prob"] = math.nan if setting.error_prob is None else setting.error_prob

    @property
    def slot(self) -> int:
        return int(self._seen["slot"])

    @property
    def channels(self) -> int:
        return int(self._seen["channels"])

    def view(self) -> View:
        return self._lane.view()

    def end_slot(self, counts: Counts, coming_channels: int) -> None:
        seen = self._seen
        seen["idle"], seen["single"], seen["collided"], seen["delivered"] = counts
        seen["slot"], seen["channels"] = self.slot + 1, coming_channels

    def propose(self, choice: Any) -> None:
        """Take what a controller's `act` returned for the coming slot."""
        if not isinstance(choice, tuple | list) or len(choice) != 2:
            raise InputError(f"act(view) must return the pair (p, K), got {choice!r}")
        p, replicas = choice
        if isinstance(replicas, Mapping):
            replicas = self._lane.propose_laws(law_table(replicas, self._most_replicas))
        p, replicas = _one_number("p", p), _one_number("replicas", replicas)
        if not _announce_kernel()(self._lane.state, p, replicas, self._most_replicas):
            refuse_control(p, replicas, self._most_replicas)

    def announced(self) -> Control:
        law = self._law(ANNOUNCED, self._most_replicas)
        return float(self._seen["announced_p"]), law or int(self._seen["announced_replicas"])

    def in_force(self) -> Control:
        law = self._law(IN_FORCE, self.channels)
        return float(self._seen["p"]), law or int(self._seen["replicas"])

    def _law(self, row: int, most: int) -> dict[int, float] | None:
        """The law of K in that row, if it holds one, with any K above `most` cut to it."""
        law = self._lane.state.laws[0, row]
        if not (law.size and law[IS_LAW]):
            return None
        # The lane keeps running sums, so rounding gives back the chances as they were written.
        chances = np.diff([0.0, *law[1:-1][: most - 1], 1.0]).round(15).tolist()
        return {replicas: chance for replicas, chance in enumerate(chances, 1) if chance > 0}

    def to_dict(self) -> dict[str, Any]:
        """All that a later slot depends on, in plain numbers."""
        state = self._lane.state
        under_way = {"in_flight": state.in_flight[0].tolist(), "laws": state.laws[0].tolist()}
        return {name: self._seen[name].item() for name in _SAVED_FIELDS} | under_way

    def restore(self, saved: dict[str, Any]) -> None:
        for name in _SAVED_FIELDS:
            self._seen[name] = saved[name]
        state = self._lane.state
        state.in_flight[0] = np.reshape(saved["in_flight"], (-1, 2))
        if np.size(saved["laws"]):
            self._lane.state = state._replace(laws=np.array([saved["laws"]], float))


def _one_number(name: str, value: Any) -> float:
    try:
        return float(np.asarray(value, float).item())
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one number or have shape (1,), got {value!r}") from None


@cache
def _announce_kernel() -> Callable[..., bool]:
    return entry_point(_announce, new_state(Scenario(), 2), 1.0, 1.0, 1)


@kernel
def _announce(state: State, p: float, replicas: float, most_replicas: int) -> bool:
    """Returns whether (p, K) is in range. If it is not, nothing is announced."""
    if not is_control(p, replicas, most_replicas):
        return False
    p, whole_replicas = rounded_control(p, replicas)
    announce(state, of_lane(state.rules, 0), 0, p, whole_replicas, True)
    return True
