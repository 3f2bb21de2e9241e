"""The look that all figures share. They never touch pyplot, so they need no screen."""

import hashlib
import io
import itertools
import math
import os
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from mcra_gym.support import checks, storage
from mcra_gym.support.checks import InputError
from mcra_gym.support.terminal import one_line

COLUMN, WIDE = 3.5, 9.0  # inches: one column of a two-column paper, and a screen
FORMATS = ("png", "pdf", "svg")
BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}

# Okabe and Ito's colour-blind-safe palette.
ORANGE, SKY, GREEN = "#E69F00", "#56B4E9", "#009E73"
BLUE, VERMILION, PURPLE = "#0072B2", "#D55E00", "#CC79A7"
_BROWN, _WINE, _OLIVE = "#8C510A", "#882255", "#999933"
_FIXED_STYLES = {
    "H1": (VERMILION, "s"),
    "A1": ("black", "^"),
    "HK": (PURPLE, "D"),
    "AK": (BLUE, "o"),
    "AK-plain": (_WINE, "v"),
    "Rivest": (_OLIVE, "d"),
    "Bayes": (GREEN, "p"),
    "A1-tuned": (_BROWN, ">"),
    "AK-tuned": (SKY, "<"),
    "Fixed-tuned": ("0.5", "h"),
    "ACB-tuned": (ORANGE, "X"),
    "Planner": ("#332288", "*"),
}
_COLOURS = (VERMILION, GREEN, PURPLE, SKY, ORANGE, _WINE, _OLIVE, _BROWN, "#AA3377", "#117733")
_MARKERS = "sX^PvD<>dph8H"
_LINES = ("-", (0, (5, 1.5, 1, 1.5)), (0, (1, 1.2)), (0, (8, 1.5)), (0, (4, 1, 1, 1, 1, 1)))
_ORACLE_LINES = ((0, (4, 2.5)), (0, (2, 2)))
_CHARACTER_WIDTH = 0.6 / 72  # on average, in inches for each point of the font's size


class PrintableFigure(Figure):
    """Embeds TrueType, since publishers refuse Matplotlib's Type 3, and shows in a notebook."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def check_width(width: float) -> float:
    return checks.real_number("width (in inches)", width, 2.5, 20)


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **sharing: Any
) -> tuple[Figure, list[Any]]:
    """`height` is without the legend. Sizes are in inches."""
    dpi = 200 if check_width(width) < 5 else 130
    figure = PrintableFigure((width, height), dpi=dpi, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for panel in panels:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def new_panels(width: float, count: int, **sharing: Any) -> tuple[Figure, list[Any]]:
    """As many panels side by side as `width` has room for, and the others below them."""
    room = max(int(check_width(width) // (2.3 if count <= 3 else 1.7)), 1)
    rows = math.ceil(count / room)
    columns = math.ceil(count / rows)
    height = min(0.55 * width / columns + 0.35, 4.2) * rows + 0.2
    figure, panels = new_figure(width, height, rows, columns, **sharing)
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def styles(controllers: Iterable[tuple[str, bool]]) -> dict[str, dict[str, Any]]:
    """Line properties for each (name, is an oracle), which differ in more than colour.

    Oracles are dashed and hollow, and lie on top, so that they show where they meet another.
    """
    is_oracle = dict(controllers)
    taken = {part for name in is_oracle for part in _FIXED_STYLES.get(name, ())}
    colours, markers = (
        itertools.cycle([each for each in supply if each not in taken])
        for supply in (_COLOURS, _MARKERS)
    )
    lines: dict[bool, Any] = {False: itertools.cycle(_LINES), True: itertools.cycle(_ORACLE_LINES)}
    chosen = {}
    for name, oracle in is_oracle.items():
        colour, marker = _FIXED_STYLES.get(name) or (next(colours), next(markers))
        chosen[name] = {
            "label": label_text(f"{name} (oracle)" if oracle else name, 36),
            "color": colour,
            "marker": marker,
            "markersize": 6.5 if oracle or marker == "*" else 4,
            "markerfacecolor": "none" if oracle else colour,
            "markeredgewidth": 0.8,
            "linestyle": next(lines[oracle]),
            "linewidth": 1.1,
            "zorder": 3 if oracle else 2,
        }
    return chosen


def label_text(text: str, characters: int = 80) -> str:
    """Wrapped text that Matplotlib neither reads as mathematics nor leaves out of a legend."""
    text = textwrap.fill(one_line(text), characters, break_on_hyphens=False)
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def fit_scale(panel: Any, axis: str, values: Iterable[float]) -> None:
    """Make `axis`, x or y, logarithmic if `values` are positive and span a factor of six."""
    low, high = min(values := list(values), default=0), max(values, default=0)
    if low <= 0 or high < 6 * low:
        return
    panel.set(**{f"{axis}scale": "log"})
    if high < 100 * low:
        ticks = getattr(panel, f"{axis}axis")
        ticks.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 20 * low else (1, 3)))
        ticks.set_major_formatter("{x:g}")
        ticks.set_minor_formatter("")


def decade_scale(panel: Any, axis: str) -> None:
    """Make `axis`, x or y, logarithmic from one power of ten to another, around what is drawn."""
    panel.set(**{f"{axis}scale": "log"})
    panel.autoscale_view()
    low, high = getattr(panel, f"get_{axis}lim")()
    ends = 10.0 ** math.floor(math.log10(low / 1.3)), 10.0 ** math.ceil(math.log10(high))
    panel.set(**{f"{axis}lim": (ends[0], min(ends[1], 1.2))})  # it is for shares, which end at 1
    getattr(panel, f"{axis}axis").set_minor_formatter("")


def explain_band(panel: Any, meaning: str) -> None:
    panel.fill_between([], [], color="0.3", label=meaning, **BAND)


def shared_legend(figure: Figure, columns: int = 4) -> None:
    """The last step of a figure: it sizes all text for print, and adds a legend that fits."""
    width, height = figure.get_size_inches()
    size = 8 if width < 8 else 10
    entries: dict[str, Any] = {}
    for text in figure.texts:
        text.set_fontsize(size)
    for panel in figure.axes:
        panel.tick_params(which="both", labelsize=size - 1)
        for axis in (panel.xaxis, panel.yaxis):
            axis.label.set_fontsize(size)
            axis.get_offset_text().set_fontsize(size - 1)
        panel.title.set_fontsize(size)
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if not entries:
        return
    longest = max(len(line) for label in entries for line in label.split("\n"))
    columns = min(max(int(width / ((longest + 7) * (size - 1) * _CHARACTER_WIDTH)), 1), columns)
    lines = math.ceil(len(entries) / columns) + sum(label.count("\n") for label in entries)
    figure.set_size_inches(width, height + lines * 1.5 * (size - 1) / 72)
    place: Any = "outside lower center"
    look: dict[str, Any] = {"fontsize": size - 1, "handlelength": 3, "columnspacing": 1}
    figure.legend(entries.values(), entries.keys(), loc=place, ncols=columns, frameon=False, **look)


def figure_path(path: str | os.PathLike[str]) -> Path:
    if Path(path).suffix[1:].lower() not in FORMATS:
        raise InputError(f"a figure's file must end in .pdf, .svg or .png, got {str(path)!r}")
    return Path(path)


def save(figure: Figure, path: Path, purpose: str | None = None) -> None:
    """The file's metadata keeps a digest of `purpose`, by which `was_saved_for` knows it again."""
    storage.make_folder(path.parent)
    metadata = None if purpose is None else {"Creator": _mark(purpose)}
    # Drawn in memory, since Matplotlib's PDF writer hides a full disk behind errors of its own.
    figure.savefig(content := io.BytesIO(), format=path.suffix[1:].lower(), metadata=metadata)
    with storage.atomically(path) as partial:
        partial.write_bytes(content.getvalue())


def was_saved_for(purpose: str | None, path: Path) -> bool:
    return purpose is not None and path.is_file() and _mark(purpose).encode() in path.read_bytes()


def _mark(purpose: str) -> str:
    return f"mcra-gym {hashlib.sha256(os.fsencode(purpose)).hexdigest()[:16]}"
