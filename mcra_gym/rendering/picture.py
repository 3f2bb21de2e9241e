"""The recent slots as a picture, drawn with Pillow."""

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor, ImageDraw, ImageFont

from mcra_gym.rendering.layout import (
    ABSENT,
    ALL_LOOKS,
    CLASS_COLOURS,
    Look,
    Scale,
    fitting_scale,
    grid_title,
    latest,
    legend,
    outcome_grid,
    played,
)
from mcra_gym.rendering.slots import RECENT_SLOTS, Slot

PAPER, INK, FAINT_INK, RULE = "#FFFFFF", "#1F2933", "#66727F", "#D5DAE0"
BACKLOG_COLOUR, CONTROL_COLOUR = "#3E4C59", "#9AA5B1"

# In pixels. A whole frame is 448 by 416, multiples of 16 as video encoders like them.
PANEL_WIDTH, PANEL_HEIGHT, FOOTER_HEIGHT = 448, 388, 28
LEFT, COLUMN_WIDTH = 44, 8
RIGHT = LEFT + RECENT_SLOTS * COLUMN_WIDTH
GRID_TOP, GRID_HEIGHT = 58, 130
MAX_ROWS = 64  # thinner rows would be noise, so more channels appear as shares

LEGEND_LINE = 16  # a further one, for the names of classes

_COLOURS = {outcome: look.colour for outcome, look in ALL_LOOKS.items()}
_CELL_PALETTE = [
    part
    for cell in range(max(_COLOURS) + 1)
    for part in ImageColor.getrgb(_COLOURS.get(cell, PAPER))
]


def draw_picture(recent: Sequence[Slot], max_channels: int) -> NDArray[np.uint8]:
    scale = fitting_scale(recent, max_channels)
    panel = draw_panel(recent, max_channels, scale, "Random access")
    return np.array(draw_sheet([panel], legend(latest(recent))))


def draw_panel(
    recent: Sequence[Slot], max_channels: int, scale: Scale, title: str, note: str = ""
) -> Image.Image:
    """One lane: its channels, and below them charts of the backlog, p and K."""
    panel = Image.new("RGB", (PANEL_WIDTH, PANEL_HEIGHT), PAPER)
    slots, now = played(recent), latest(recent)
    rows = min(max_channels, MAX_ROWS)

    note_width = _write(panel, RIGHT, 28, note, 14, align_right=True)
    _write(panel, LEFT, 28, _shortened(title, 19, RIGHT - LEFT - note_width - 12), 19)
    _write(panel, LEFT, GRID_TOP - 6, grid_title(now, max_channels, rows), colour=FAINT_INK)
    _write(panel, RIGHT, GRID_TOP - 6, f"slot {now.number:,}", colour=FAINT_INK, align_right=True)
    panel.paste(_cells(outcome_grid(recent, max_channels, rows)), (LEFT, GRID_TOP))

    _heading(panel, 210, "backlog", [f"{each.backlog:,}" for each in now.members])
    _heading(panel, 297, "transmission probability p", [f"{each.p:.2g}" for each in now.members])
    _heading(panel, 348, "replicas K", [f"{each.replicas:,}" for each in now.members])
    values = np.array([[each[1:] for each in slot.members] for slot in slots], float)
    backlogs, p, replicas = values.reshape(len(slots), len(now.members), 3).T
    colours = CLASS_COLOURS[: len(now.classes)]
    # The classes' backlogs are stacked, and their controls are marks at their heights.
    stacked = zip(backlogs.cumsum(axis=0)[::-1], (colours or [BACKLOG_COLOUR])[::-1], strict=True)
    _chart(panel, 216, 60, scale.backlog, list(stacked))
    for top, most, controls in ((303, 1, p), (354, scale.replicas, replicas)):
        lines = list(zip(controls, colours or [CONTROL_COLOUR], strict=True))
        _chart(panel, top, 24, most, lines, are_bars=not colours)
    return panel


def draw_sheet(panels: Sequence[Image.Image], looks: Sequence[Look]) -> Image.Image:
    """Panels side by side, in two rows if there are more than three, above one legend."""
    rows = 1 if len(panels) <= 3 else 2
    columns = -(-len(panels) // rows)
    entries, x, line = [], LEFT, 0
    for look in looks:
        width = 32 + _lettering(look.name, 12).width
        if x + width - 16 > columns * PANEL_WIDTH:
            x, line = LEFT, line + 1
        entries.append((look, x, rows * PANEL_HEIGHT + FOOTER_HEIGHT - 10 + line * LEGEND_LINE))
        x += width
    sheet = Image.new("RGB", (columns * PANEL_WIDTH, entries[-1][2] + 10), PAPER)
    for position, panel in enumerate(panels):
        row, column = divmod(position, columns)
        sheet.paste(panel, (column * PANEL_WIDTH, row * PANEL_HEIGHT))
    for look, x, baseline in entries:
        sheet.paste(look.colour, (x, baseline - 10, x + 11, baseline + 1))
        _write(sheet, x + 16, baseline, look.name)
    return sheet


def _cells(grid: NDArray[np.int8]) -> Image.Image:
    row_of_pixel = np.arange(GRID_HEIGHT) * len(grid) // GRID_HEIGHT
    pixels = grid[row_of_pixel].repeat(COLUMN_WIDTH, axis=1).astype(np.uint8)
    pixels[:, COLUMN_WIDTH - 1 :: COLUMN_WIDTH] = ABSENT
    if GRID_HEIGHT // len(grid) >= 5:  # gaps would swamp thinner rows
        pixels[np.flatnonzero(np.diff(row_of_pixel))] = ABSENT
    cells = Image.fromarray(pixels)
    cells.putpalette(_CELL_PALETTE)
    return cells.convert("RGB")


def _heading(panel: Image.Image, baseline: int, name: str, values: list[str]) -> None:
    """The value of each class is in its colour."""
    _write(panel, LEFT, baseline, name, colour=FAINT_INK)
    x, colours = RIGHT, CLASS_COLOURS[: len(values)] if len(values) > 1 else [INK]
    for value, colour in zip(values[::-1], colours[::-1], strict=True):
        x -= 6 + _write(panel, x, baseline, value, colour=colour, align_right=True)


def _chart(
    panel: Image.Image,
    top: int,
    height: int,
    most: int,
    lines: Sequence[tuple[NDArray[np.float64], str]],
    are_bars: bool = True,
) -> None:
    """`lines` has values by slot, each with its colour."""
    bottom = top + height
    for y, value in ((top, most), (bottom, 0)):
        panel.paste(RULE, (LEFT, y, RIGHT, y + 1))
        _write(panel, LEFT - 6, y + 4, _abbreviated(value), 10, FAINT_INK, align_right=True)
    for place, (values, colour) in enumerate(lines):
        # Marks share their column, so that equal values do not hide each other.
        left, right = (COLUMN_WIDTH * n // len(lines) for n in (place, place + 1))
        for column, bar in enumerate(np.ceil(values / most * height).astype(int).tolist()):
            x, y = LEFT + column * COLUMN_WIDTH, bottom - bar
            box = (
                (x, y, x + COLUMN_WIDTH, bottom)
                if are_bars
                else (x + left, y - 1, x + right, y + 2)
            )
            panel.paste(colour, box)


def _abbreviated(value: int) -> str:
    for unit, suffix in ((10**12, "T"), (10**9, "G"), (10**6, "M"), (10**3, "k")):
        if value >= unit and value % unit == 0:
            return f"{value // unit}{suffix}"
    return str(value)


@lru_cache(maxsize=64)
def _shortened(text: str, size: int, width: int) -> str:
    """Keeps the end of `text`, which is what tells paths apart."""
    candidates = (text, *(f"...{text[start:]}" for start in range(1, len(text))))
    return next((short for short in candidates if _font(size).getlength(short) <= width), "")


def _write(
    image: Image.Image,
    x: int,
    baseline: int,
    text: str,
    size: int = 12,
    colour: str = INK,
    align_right: bool = False,
) -> int:
    """Returns the width of the text."""
    mask = _lettering(text, size)
    image.paste(colour, (x - mask.width * align_right, baseline - size), mask)
    return mask.width


@lru_cache(maxsize=512)  # setting text is the slowest part of a frame, and most of it repeats
def _lettering(text: str, size: int) -> Image.Image:
    mask = Image.new("L", (int(_font(size).getlength(text)) + 1, size * 3 // 2))
    ImageDraw.Draw(mask).text((0, size), text, 255, _font(size), anchor="ls")
    return mask


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size)
