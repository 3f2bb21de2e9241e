"""The look that all figures share. They never touch pyplot, so they need no screen."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from mcra_gym.support import storage

# Okabe and Ito's colour-blind-safe palette.
ORANGE, SKY, GREEN = "#E69F00", "#56B4E9", "#009E73"
BLUE, VERMILION, PURPLE = "#0072B2", "#D55E00", "#CC79A7"
_FIXED = {
    "H1": (ORANGE, "s"),
    "A1": (ORANGE, "s"),
    "HK": (BLUE, "o"),
    "AK": (BLUE, "o"),
    "AK-plain": (SKY, "v"),
    "Rivest": (PURPLE, "^"),
    "Bayes": (GREEN, "D"),
    "A1-tuned": (ORANGE, ">"),
    "AK-tuned": (SKY, "<"),
    "Fixed-tuned": ("0.5", "d"),
    "Planner": ("black", "*"),
}
_OTHER_COLOURS = (VERMILION, PURPLE, GREEN, "black", SKY)
_OTHER_MARKERS = "PXhpH8"


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **sharing: Any
) -> tuple[Figure, list[Any]]:
    figure = Figure((width, height), dpi=130, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for panel in panels:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def styles(controllers: Iterable[tuple[str, bool]]) -> dict[str, dict[str, Any]]:
    """Line properties for each (name, is an oracle). Oracles are dashed and hollow."""
    chosen, others = {}, 0
    for name, oracle in dict(controllers).items():
        spare = (
            _OTHER_COLOURS[others % len(_OTHER_COLOURS)],
            _OTHER_MARKERS[others % len(_OTHER_MARKERS)],
        )
        others += name not in _FIXED
        colour, marker = _FIXED.get(name, spare)
        chosen[name] = {
            "label": plain(f"{name} (oracle)" if oracle else name),
            "color": colour,
            "marker": marker,
            "markersize": 6 if oracle else 4.5,
            "markerfacecolor": "none" if oracle else colour,
            "linestyle": "--" if oracle else "-",
            "linewidth": 1.2,
        }
    return chosen


def plain(text: str) -> str:
    """Text that Matplotlib neither reads as mathematics nor leaves out of a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def shared_legend(figure: Figure, columns: int = 4) -> None:
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        place: Any = "outside lower center"
        figure.legend(entries.values(), entries.keys(), loc=place, ncols=columns, frameon=False)


def save(figure: Figure, path: Path) -> None:
    with storage.atomically(path) as partial:
        figure.savefig(partial)
