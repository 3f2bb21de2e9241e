"""Keeps the recent slots of each lane, and shows them in a render mode."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.simulator import Simulator
from mcra_gym.rendering.slots import FRAMES_PER_SECOND, RECENT_SLOTS, Member, Slot
from mcra_gym.support import checks

RENDER_MODES = ("human", "rgb_array", "ansi")
MAX_RENDERED_LANES = 10_000  # each is recorded by Python code in every step


class Viewer:
    def __init__(self, render_mode: str, simulator: Simulator) -> None:
        self.render_mode = checks.one_of("render_mode", render_mode, RENDER_MODES)
        checks.whole_number(
            "the number of environments with a render_mode", simulator.lanes, 1, MAX_RENDERED_LANES
        )
        self.simulator = simulator
        self.recent: list[deque[Slot]] = [
            deque(maxlen=RECENT_SLOTS) for _ in range(simulator.lanes)
        ]
        self._window: Any = None

    def record(self, mask: NDArray[np.bool_] | None = None) -> None:
        """Note the slot just played, or the start of an episode, in the lanes of `mask`."""
        state = self.simulator.state
        for lane in range(self.simulator.lanes) if mask is None else np.flatnonzero(mask):
            seen = state.seen[lane]
            channels = seen["idle"] + seen["single"] + seen["collided"]
            if seen["slot"] == 0:
                self.recent[lane].clear()
                channels = 0
            outcomes = state.outcomes[lane, :channels].copy()
            is_set = "backoff" in self.simulator.scenarios[lane].controls
            backoff = int(seen["announced_backoff"]) if is_set else None
            slot = Slot(int(seen["slot"]), outcomes, self._members(int(lane)), backoff)
            self.recent[lane].append(slot)
        if self.render_mode == "human":
            self._show()

    def _members(self, lane: int) -> tuple[Member, ...]:
        names, rows = self.simulator.class_names or [""], self.simulator.members.state
        return tuple(
            Member(
                name,
                int(rows.hidden["backlog"][row]),
                float(rows.seen["announced_p"][row]),
                int(rows.seen["announced_replicas"][row]),
            )
            for row, name in enumerate(names, lane * len(names))
        )

    def render(self, lane: int) -> str | NDArray[np.uint8] | None:
        if self.render_mode == "ansi":
            from mcra_gym.rendering.text import draw_text

            return draw_text(self.recent[lane], self.simulator.scenarios[lane].max_channels)
        return self._picture(lane) if self.render_mode == "rgb_array" else None

    def close(self) -> None:
        if self._window:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_window": None}

    def _picture(self, lane: int) -> NDArray[np.uint8]:
        from mcra_gym.rendering.picture import draw_picture

        return draw_picture(self.recent[lane], self.simulator.scenarios[lane].max_channels)

    def _show(self) -> None:
        from mcra_gym.rendering.window import Window

        self._window = self._window or Window(FRAMES_PER_SECOND)
        self._window.show(self._picture(0))
