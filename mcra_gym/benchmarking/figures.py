"""A comparison as pictures."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from mcra_gym.benchmarking.rows import Row
from mcra_gym.support import plotting

_MOST_SCENARIOS = 100  # more do not fit a page; results.csv has them all
_BOUND = {"color": "0.3", "label": "feasible bound"}
_LOOSE_BOUND = {"color": "0.3", "label": "loose bound", "linestyle": ":"}


def save_figures(rows: list[Row], folder: Path, reference: str) -> None:
    whose = "the best classical controller" if reference == "best" else plotting.plain(reference)
    plotting.save(_dot_plot(rows, "backlog", "backlog per channel"), folder / "backlog.png")
    relative = _dot_plot(rows, "over_reference", f"backlog over that of {whose}")
    plotting.save(relative, folder / "relative.png")


def _unit(rows: list[Row], column: str) -> float | None:
    """The backlog that `column` shows as 1 in the rows of one scenario."""
    references = [row for row in rows if row["controller"] == row["reference"] and row[column]]
    return 1.0 if column == "backlog" else next((row["backlog"] for row in references), None)


def _dot_plot(rows: list[Row], column: str, quantity: str) -> Figure:
    """A band for each scenario, holding a dot and an interval for each controller."""
    scenarios = list(dict.fromkeys(row["scenario"] for row in rows))[:_MOST_SCENARIOS]
    styles = plotting.styles((row["group"], bool(row["oracle"])) for row in rows)
    heights = dict(zip(styles, np.linspace(-0.45, 0.45, len(styles) + 2)[1:-1], strict=True))
    band = 0.16 + 0.045 * len(styles)
    figure, (panel,) = plotting.new_figure(8, 1.7 + band * max(len(scenarios), 3))
    panel.set_xscale("log")
    for place, scenario in enumerate(scenarios):
        here = [row for row in rows if row["scenario"] == scenario]
        unit = _unit(here, column)
        if place % 2:
            panel.axhspan(place - 0.5, place + 0.5, color="0.95", zorder=0)
        if unit and here[0]["bound"]:
            bound = here[0]["bound"] / unit
            look = _LOOSE_BOUND if here[0]["bound_is_loose"] else _BOUND
            panel.plot([bound] * 2, [place - 0.45, place + 0.45], **look)
        for row in here if unit else ():
            _draw(panel, row, column, place + heights[row["group"]], styles[row["group"]])
    panel.set_yticks(range(len(scenarios)), map(plotting.plain, scenarios))
    panel.set(xlabel=f"{quantity}, with 95% intervals", ylim=(len(scenarios) - 0.5, -0.5))
    panel.grid(False, axis="y")
    low, high = panel.get_xlim()
    if high < 100 * low:
        steps = (1, 2, 5) if high > 4 * low else (1, 1.2, 1.5, 2, 3, 4, 5, 6, 7, 8, 9)
        panel.xaxis.set_major_locator(LogLocator(subs=steps))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter("")
    plotting.shared_legend(figure)
    return figure


def _draw(panel: Any, row: Row, column: str, height: float, style: dict[str, Any]) -> None:
    if row["status"] == "ok" and row["backlog"]:
        low, mean, high = (row[column + end] for end in ("_low", "", "_high"))
        panel.plot([low, high], [height] * 2, color=style["color"], linewidth=1)
        panel.plot(mean, height, **(style | {"linestyle": "none"}))
    else:
        word = "zero" if row["status"] == "ok" else row["status"]
        place = {"transform": panel.get_yaxis_transform(), "ha": "right", "va": "center"}
        panel.text(1, height, f"{style['label']}: {word}", color=style["color"], size=7, **place)
