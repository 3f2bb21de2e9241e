"""The recent slots as plain text."""

import math
from collections.abc import Iterable, Sequence

from mcra_gym.rendering.layout import (
    ABSENT,
    ALL_LOOKS,
    Scale,
    fitting_scale,
    grid_title,
    latest,
    legend,
    outcome_grid,
    played,
)
from mcra_gym.rendering.slots import RECENT_SLOTS, Slot

MAX_ROWS = 16  # so that a frame fits a terminal of 24 lines

_SYMBOLS = {outcome: look.symbol for outcome, look in ALL_LOOKS.items()} | {ABSENT: " "}
_BARS = " ▁▂▃▄▅▆▇█"


def draw_text(recent: Sequence[Slot], max_channels: int) -> str:
    lines = [
        heading(recent, max_channels),
        *grid_lines(recent, max_channels),
        *chart_lines(recent, fitting_scale(recent, max_channels)),
        "  ".join(f"{look.symbol} {look.name}" for look in legend(latest(recent))),
    ]
    return "\n".join(lines) + "\n"


def heading(recent: Sequence[Slot], max_channels: int) -> str:
    now = latest(recent)
    return f"slot {now.number:,}: {grid_title(now, max_channels, min(max_channels, MAX_ROWS))}"


def grid_lines(recent: Sequence[Slot], max_channels: int, columns: int = RECENT_SLOTS) -> list[str]:
    grid = outcome_grid(played(recent)[-columns:], max_channels, min(max_channels, MAX_ROWS))
    return ["".join(_SYMBOLS[outcome] for outcome in row) for row in grid[:, :columns].tolist()]


def chart_lines(recent: Sequence[Slot], scale: Scale, columns: int = RECENT_SLOTS) -> list[str]:
    """A line of bars for each class's backlog, p and K, followed by its newest value."""
    slots = played(recent)[-columns:]
    charts: dict[str, str] = {}
    for place, now in enumerate(latest(recent).members):
        own, mark = [slot.members[place] for slot in slots], f"{place + 1}: " * bool(now.name)
        charts |= {
            f"{mark}backlog {now.backlog:,}": _bars(each.backlog / scale.backlog for each in own),
            f"{mark}p {now.p:.2g}": _bars(each.p for each in own),
            f"{mark}K {now.replicas:,}": _bars(each.replicas / scale.replicas for each in own),
        }
    return [f"{bars:{columns}} {label}" for label, bars in charts.items()]


def _bars(shares: Iterable[float]) -> str:
    # Rounded up, so that only zero is blank.
    return "".join(_BARS[math.ceil(share * (len(_BARS) - 1))] for share in shares)
