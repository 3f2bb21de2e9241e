"""The recent slots as a picture, drawn with Pillow."""

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor, ImageDraw, ImageFont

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

PAPER, INK, FAINT_INK, RULE = "#FFFFFF", "#1F2933", "#66727F", "#D5DAE0"
BACKLOG_COLOUR, CONTROL_COLOUR = "#3E4C59", "#9AA5B1"

# In pixels. A whole frame is 448 by 416, multiples of 16 as video encoders like them.
PANEL_WIDTH, PANEL_HEIGHT, FOOTER_HEIGHT = 448, 388, 28
LEFT, COLUMN_WIDTH = 44, 8
RIGHT = LEFT + RECENT_SLOTS * COLUMN_WIDTH
GRID_TOP, GRID_HEIGHT = 58, 130
MAX_ROWS = 64  # thinner rows would be noise, so more channels appear as shares

_COLOURS = {outcome: look.colour for outcome, look in LOOKS.items()} | {ABSENT: PAPER}
_CELL_PALETTE = [part for _, name in sorted(_COLOURS.items()) for part in ImageColor.getrgb(name)]


def draw_picture(recent: Sequence[Slot], max_channels: int) -> NDArray[np.uint8]:
    scale = fitting_scale(recent, max_channels)
    panel = draw_panel(recent, max_channels, scale, "Random access")
    return np.array(draw_sheet([panel]))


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

    backlogs, replicas = [slot.backlog for slot in slots], [slot.replicas for slot in slots]
    _heading(panel, 210, "backlog", f"{now.backlog:,}")
    _chart(panel, 216, 60, backlogs, scale.backlog, BACKLOG_COLOUR)
    _heading(panel, 297, "transmission probability p", f"{now.p:.2g}")
    _chart(panel, 303, 24, [slot.p for slot in slots], 1, CONTROL_COLOUR)
    _heading(panel, 348, "replicas K", f"{now.replicas:,}")
    _chart(panel, 354, 24, replicas, scale.replicas, CONTROL_COLOUR)
    return panel


def draw_sheet(panels: Sequence[Image.Image]) -> Image.Image:
    """Panels side by side, in two rows if there are more than three, above one legend."""
    rows = 1 if len(panels) <= 3 else 2
    columns = -(-len(panels) // rows)
    sheet = Image.new("RGB", (columns * PANEL_WIDTH, rows * PANEL_HEIGHT + FOOTER_HEIGHT), PAPER)
    for position, panel in enumerate(panels):
        row, column = divmod(position, columns)
        sheet.paste(panel, (column * PANEL_WIDTH, row * PANEL_HEIGHT))
    x, baseline = LEFT, sheet.height - 10
    for look in LOOKS.values():
        sheet.paste(look.colour, (x, baseline - 10, x + 11, baseline + 1))
        x += 32 + _write(sheet, x + 16, baseline, look.name)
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


def _heading(panel: Image.Image, baseline: int, name: str, value: str) -> None:
    _write(panel, LEFT, baseline, name, colour=FAINT_INK)
    _write(panel, RIGHT, baseline, value, align_right=True)


def _chart(
    panel: Image.Image, top: int, height: int, values: Sequence[float], most: int, colour: str
) -> None:
    bottom = top + height
    for y, value in ((top, most), (bottom, 0)):
        panel.paste(RULE, (LEFT, y, RIGHT, y + 1))
        _write(panel, LEFT - 6, y + 4, _abbreviated(value), 10, FAINT_INK, align_right=True)
    for column, bar in enumerate(np.ceil(np.array(values) / most * height).astype(int).tolist()):
        x = LEFT + column * COLUMN_WIDTH
        panel.paste(colour, (x, bottom - bar, x + COLUMN_WIDTH, bottom))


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
