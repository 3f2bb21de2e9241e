"""Redraws the paper's two figures, and adds the approach to the limits as M grows."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from mcra_gym import theory
from mcra_gym.benchmarking.entrants import PAPER_CONTROLLERS
from mcra_gym.benchmarking.rows import Row, has_value
from mcra_gym.benchmarking.runner import benchmark
from mcra_gym.benchmarking.suites import Suite, grid
from mcra_gym.support import checks, plotting, storage

_UTILIZATIONS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_CHANNELS = (2, 4, 10, 32, 100, 320, 1024)
_FIGURES = ("backlog-by-load", "limits", "approach-to-limits")
_PURPOSE = "the paper's figures"
_GROWTH_POINT = {"error_prob": 0.2, "load": 0.15}


def reproduce(
    out: str | Path,
    *,
    precision: float = 0.03,
    format: str = "png",
    width: float | None = None,
    **options: Any,
) -> list[Path]:
    """Write the three figures to `out`, and their data below it. `options` go to `benchmark`.

    `format` is png, pdf or svg. Unless `width` gives the inches, the last two fit a column.
    """
    usual = (
        plotting.WIDE
        if checks.one_of("format", format, plotting.FORMATS) == "png"
        else plotting.COLUMN
    )
    width = plotting.check_width(usual if width is None else width)
    paths = [Path(out, f"{name}.{format}") for name in _FIGURES]
    is_ours = partial(plotting.was_saved_for, _PURPOSE)
    storage.check_outputs(paths, (), options.get("overwrite", False), is_ours)
    out = storage.make_folder(out)

    def measure(suite: Suite, name: str) -> list[Row]:
        settings: dict[str, Any] = options | {"reference": "AK", "precision": precision}
        return benchmark(PAPER_CONTROLLERS, suite, out / name, **settings).rows

    by_load = measure(grid(channels=10, error_prob=(0, 0.4), utilization=_UTILIZATIONS), "load")
    by_channels = measure(grid(channels=_CHANNELS, **_GROWTH_POINT), "channels")
    figures = (
        backlog_figure(by_load, width),
        limits_figure(width),
        approach_figure(by_channels, width),
    )
    for path, figure in zip(paths, figures, strict=True):
        plotting.save(figure, path, _PURPOSE)
    return paths


def backlog_figure(rows: list[Row], width: float = plotting.WIDE) -> Figure:
    """The paper's Figure 1: a panel for each error probability in `rows`."""
    error_probs = sorted({row["error_prob"] for row in rows})
    figure, panels = plotting.new_panels(width, len(error_probs), sharey=True)
    for panel, error_prob in zip(panels, error_probs, strict=True):
        loads = theory.capacity(error_prob) * np.linspace(0.001, 0.999, 120)
        h1, hk = (
            [limit(load, error_prob) for load in loads]
            for limit in (theory.h1_limit, theory.hk_limit)
        )
        shade = {"linewidth": 0, "zorder": 0}
        panel.fill_between(loads, hk, h1, color="0.94", label="below H1's limit", **shade)
        panel.fill_between(loads, 1e-9, hk, color="0.85", label="below HK's limit", **shade)
        _draw_controllers(panel, [row for row in rows if row["error_prob"] == error_prob], "load")
        panel.set(
            title=f"M = {rows[0]['channels']}, γ = {error_prob:g}", xlabel="load per channel λ"
        )
        panel.set(yscale="log", ylim=(1e-4, 4), xlim=(0, theory.capacity(error_prob)))
        panel.xaxis.set_major_locator(MultipleLocator(0.05))
        if panel.get_subplotspec().is_first_col():
            panel.set_ylabel("backlog per channel")
    plotting.shared_legend(figure, columns=3)
    return figure


def limits_figure(width: float = plotting.WIDE) -> Figure:
    """The paper's Figure 2: both limits as M → ∞, and K*."""
    figure, (backlog, replicas) = plotting.new_panels(width, 2)
    for error_prob, colour, marker in (
        (0, plotting.BLUE, "o"),
        (0.2, plotting.GREEN, "s"),
        (0.4, plotting.VERMILION, "^"),
    ):
        loads = np.linspace(0.03, 0.999 * theory.capacity(error_prob), 200)
        look = {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1.1}
        for name, limit, line in (
            ("H1", theory.h1_limit, {"linestyle": "--", "mfc": "white", "markevery": (0, 40)}),
            ("HK", theory.hk_limit, {"markevery": (20, 40)}),
        ):
            values = [limit(load, error_prob) for load in loads]
            backlog.plot(loads, values, label=f"{name}, γ = {error_prob:g}", **line, **look)
        best = [theory.hk_limit_replicas(load, error_prob) for load in loads]
        replicas.plot(loads, best, markevery=(20, 40), **(look | {"linestyle": "none"}))
        replicas.step(loads, best, color=colour, where="mid", linewidth=1.1)
    backlog.set(yscale="log", ylim=(1e-5, 1), xlabel="load per channel λ")
    backlog.set(ylabel="backlog per channel", title="The limits as M → ∞")
    replicas.set(
        yscale="log", xlabel="load per channel λ", ylabel="K*", title="Their number of replicas"
    )
    replicas.set_yticks(
        [1, 2, 3, 5, 10, 20, 30], ["1", "2", "3", "5", "10", "20", "30"], minor=False
    )
    plotting.shared_legend(figure, columns=3)
    return figure


def approach_figure(rows: list[Row], width: float = plotting.WIDE) -> Figure:
    figure, (panel,) = plotting.new_panels(width, 1)
    load, error_prob = rows[0]["load"], rows[0]["error_prob"]
    for name, limit, line in (("H1", theory.h1_limit, ":"), ("HK", theory.hk_limit, "-")):
        look = {"color": "0.6", "linestyle": line, "linewidth": 2, "zorder": 1}
        panel.axhline(limit(load, error_prob), label=f"{name}'s limit", **look)
    _draw_controllers(panel, rows, "channels")
    panel.set(
        xscale="log", yscale="log", xlabel="channels M", title=f"λ = {load:g}, γ = {error_prob:g}"
    )
    panel.set_ylabel("backlog per channel")
    panel.set_yticks(ticks := [0.02, 0.03, 0.05, 0.1, 0.2, 0.3], map(str, ticks))
    panel.yaxis.set_minor_formatter("")
    panel.xaxis.set_major_formatter("{x:g}")
    plotting.shared_legend(figure, columns=3)
    return figure


def _draw_controllers(panel: Any, rows: list[Row], across: str) -> None:
    styles = plotting.styles((row["controller"], row["oracle"]) for row in rows)
    for name, style in styles.items():
        points = [row for row in rows if row["controller"] == name and has_value(row, "backlog")]
        x, low, mean, high = (
            np.array([row[column] for row in points])
            for column in (across, "backlog_low", "backlog", "backlog_high")
        )
        panel.errorbar(x, mean, [mean - low, high - mean], elinewidth=0.7, **style)
