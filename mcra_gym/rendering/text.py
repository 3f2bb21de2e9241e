"""The recent slots as plain text."""

import math
from collections.abc import Iterable, Sequence

from mcra_gym.rendering.layout import (
    ABSENT,
    LOOKS,
    Scale,
    fitting_scale,
    grid_title,
    latest,
    outcome_grid,
    played,
)
from mcra_gym.rendering.slots import RECENT_SLOTS, Slot

MAX_ROWS = 16  # so that a frame fits a terminal of 24 lines
LEGEND = "  ".join(f"{look.symbol} {look.name}" for look in LOOKS.values())

_SYMBOLS = {outcome: look.symbol for outcome, look in LOOKS.items()} | {ABSENT: " "}
_BARS = " ▁▂▃▄▅▆▇█"


def draw_text(recent: Sequence[Slot], max_channels: int) -> str:
    lines = [
        heading(recent, max_channels),
        *grid_lines(recent, max_channels),
        *chart_lines(recent, fitting_scale(recent, max_channels)),
        LEGEND,
    ]
    return "\n".join(lines) + "\n"


def heading(recent: Sequence[Slot], max_channels: int) -> str:
    now = latest(recent)
    return f"slot {now.number:,}: {grid_title(now, max_channels, min(max_channels, MAX_ROWS))}"


def grid_lines(recent: Sequence[Slot], max_channels: int, columns: int = RECENT_SLOTS) -> list[str]:
    grid = outcome_grid(played(recent)[-columns:], max_channels, min(max_channels, MAX_ROWS))
    return ["".join(_SYMBOLS[outcome] for outcome in row) for row in grid[:, :columns].tolist()]


def chart_lines(recent: Sequence[Slot], scale: Scale, columns: int = RECENT_SLOTS) -> list[str]:
    """A line of bars for each of the backlog, p and K, followed by its newest value."""
    slots, now = played(recent)[-columns:], latest(recent)
    charts = {
        f"backlog {now.backlog:,}": _bars(slot.backlog / scale.backlog for slot in slots),
        f"p {now.p:.2g}": _bars(slot.p for slot in slots),
        f"K {now.replicas:,}": _bars(slot.replicas / scale.replicas for slot in slots),
    }
    return [f"{bars:{columns}} {label}" for label, bars in charts.items()]


def _bars(shares: Iterable[float]) -> str:
    # Rounded up, so that only zero is blank.
    return "".join(_BARS[math.ceil(share * (len(_BARS) - 1))] for share in shares)
