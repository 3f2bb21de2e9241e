"""A comparison as pictures: lines along a swept keyword, or else dots by scenario."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mcra_gym.benchmarking.rows import (
    NOT_COVERED,
    RARE_SHARES,
    Row,
    column_in_words,
    has_value,
    interval,
    marked_names,
)
from mcra_gym.benchmarking.sweeps import Sweep
from mcra_gym.scenario.keywords import bare_keyword
from mcra_gym.scenario.options import KEYWORDS
from mcra_gym.support import plotting

_MOST_SCENARIOS = 100  # more do not fit a page; results.csv has them all
_BOUND: dict[str, Any] = {"color": "0.6", "label": "feasible bound", "linewidth": 2, "zorder": 1}
_LOOSE_BOUND = _BOUND | {"label": "loose bound", "linestyle": ":"}
_SIDE_STRIP = 0.1  # of a panel's width, for the marks of controllers without a score
_FRAMES = {"unstable": "o", "undecided": "s", "error": "D", "metastable": "v"}
_FRAME = {"color": "0.3", "markerfacecolor": "none", "markersize": 9, "markeredgewidth": 0.6}
_UPPER_LIMIT = "none seen: upper limit"
_AXIS_NAMES = {"channels": "channels M", "error_prob": "error probability γ", "load": "load λ"}


class Chart(NamedTuple):
    rows: list[Row]
    column: str
    quantity: str  # the column in words
    score: str  # the column that the bound is of

    def figure(self, sweep: Sweep | None, width: float) -> Figure:
        by_scenario = defaultdict(list)
        for row in self.rows:
            by_scenario[row["scenario"]].append(row)
        figure = self._lines(by_scenario, sweep, width) if sweep else self._dots(by_scenario, width)
        if any(map(self._upper_limit, self.rows)):
            arrow = _arrow("y" if sweep else "x")
            figure.axes[-1].plot([], [], color="0.3", markersize=12, label=_UPPER_LIMIT, **arrow)
        plotting.shared_legend(figure)
        return figure

    def _styles(self) -> dict[str, dict[str, Any]]:
        oracles = {row["group"] for row in self.rows if row["oracle"]}
        names = marked_names(self.rows, "group")
        styles = plotting.styles((group, group in oracles) for group in names)
        return {
            group: style | {"label": plotting.label_text(names[group], 36)}
            for group, style in styles.items()
        }

    def _has_value(self, row: Row) -> bool:
        return has_value(row, self.column)

    def _has_failed(self, row: Row) -> bool:
        """Whether its mark stands in the strip beyond the axis."""
        return not self._has_value(row) and row["status"] not in ("ok", "metastable", NOT_COVERED)

    def _frame_value(self, panel: Any, row: Row, place: tuple[Any, Any]) -> None:
        """Mark a drawn point with its status, unless that is ok."""
        if self._has_value(row) and row["status"] != "ok":
            _frame(panel, panel.transData, place, row["status"])

    def _drawn_value(self, row: Row) -> Any:
        return self._upper_limit(row) or row[self.column]

    def _upper_limit(self, row: Row) -> float | None:
        """What stands for a share of zero, which a logarithmic axis has no place for."""
        is_zero = (
            bare_keyword(self.column) in RARE_SHARES
            and self._has_value(row)
            and row[self.column] == 0
        )
        return row[f"{self.column}_high"] or None if is_zero else None

    def _intervals(self, rows: Sequence[Row], column: str) -> Any:
        """The low ends, values and high ends of `column`, with NaN where no point is drawn."""
        is_drawn = [self._has_value(row) and not self._upper_limit(row) for row in rows]
        ends = [interval(row, column) for row in rows]
        return np.where(is_drawn, np.array(ends, float).T, math.nan)

    def _set_scale(self, panel: Any, axis: str) -> None:
        rows = filter(self._has_value, self.rows)
        values = [self._drawn_value(row) for row in rows]
        if bare_keyword(self.column) in RARE_SHARES and min(values, default=0) > 0:
            plotting.decade_scale(panel, axis)
        else:
            plotting.fit_scale(panel, axis, values)

    def _bound(self, rows: list[Row]) -> float:
        """The bound of one scenario in the unit of the column, or NaN if there is none."""
        unit = 1.0 if self.column == self.score else None
        if self.column == "over_reference":
            references = (row for row in rows if row["controller"] == row["reference"])
            unit = next((row[self.score] for row in references if self._has_value(row)), None)
        return rows[0]["bound"] / unit if unit and rows[0]["bound"] else math.nan

    def _lines(self, by_scenario: dict[str, list[Row]], sweep: Sweep, width: float) -> Figure:
        figure, panels = plotting.new_panels(width, len(sweep.panels), sharey=True)
        columns, styles = panels[0].get_gridspec().ncols, self._styles()
        failing = list(dict.fromkeys(row["group"] for row in self.rows if self._has_failed(row)))
        step = min(0.22 * math.ceil(len(panels) / columns) / figure.get_figheight(), 0.15)
        strip = min(step * len(failing), 0.45)
        for panel, (title, scenarios) in zip(panels, sweep.panels, strict=True):
            points = [by_scenario[name] for name in scenarios]
            if sweep.is_measured:
                # A failure has no place on this axis, so its marks follow the order of the sweep.
                x, transform = np.linspace(0, 1, len(points) + 2)[1:-1], panel.transAxes
                panel.xaxis.set_major_locator(
                    MaxNLocator(int(2 * width / columns), steps=[1, 2, 5])
                )
            else:
                x = np.array([rows[0][sweep.axis] for rows in points])
                transform = panel.get_xaxis_transform()
            for line in zip(*points, strict=True):
                style = styles[group := line[0]["group"]]
                if sweep.is_measured:
                    self._draw_front(panel, sweep.axis, line, style)
                else:
                    self._draw_line(panel, x, line, style)
                for position, row in zip(x, line, strict=True):
                    unlabelled = style | {"label": None}
                    if limit := self._upper_limit(row):
                        _draw_limit(panel, "y", (row[sweep.axis], limit), unlabelled)
                    elif self._has_failed(row):
                        place = position, 1 - strip * (failing.index(group) + 0.5) / len(failing)
                        _mark_failure(panel, transform, place, row["status"], unlabelled)
                    self._frame_value(panel, row, (row[sweep.axis], self._drawn_value(row)))
            if not sweep.is_measured:
                self._draw_bounds(panel, x, points)
                _set_ticks(panel, x, most=int(2.6 * width / columns))
            panel.set_title(plotting.label_text(title, int(12 * width / columns)))
        for panel in panels[-columns:]:
            panel.set_xlabel(plotting.label_text(_axis_name(sweep), int(15 * width / columns)))
        self._set_scale(panels[0], "y")
        _reserve_strip(panels, "y", strip)
        label = figure.supylabel if len(panels) > columns else panels[0].set_ylabel
        label(plotting.label_text(self.quantity, int(13 * figure.get_figheight())))
        if f"{self.column}_low" in self.rows[0] and not sweep.is_measured:
            plotting.explain_band(panels[-1], "95% interval")
        return figure

    def _draw_line(self, panel: Any, x: Any, rows: tuple[Row, ...], style: dict[str, Any]) -> None:
        low, mean, high = self._intervals(rows, self.column)
        panel.plot(x, mean, markevery=math.ceil(len(x) / 20), **style)
        panel.fill_between(x, low, high, color=style["color"], **plotting.BAND)
        panel.vlines(x, low, high, color=style["color"], linewidth=0.6)  # a lone point has no band
        panel.update_datalim([(each, 1) for each in x], updatey=False)

    def _draw_front(
        self, panel: Any, across: str, rows: tuple[Row, ...], style: dict[str, Any]
    ) -> None:
        """Both coordinates are measured, so each point has a cross of 95% intervals."""
        left, x, right = self._intervals(rows, across)
        low, y, high = self._intervals(rows, self.column)
        panel.plot(x, y, **style)
        panel.hlines(y, left, right, color=style["color"], linewidth=0.6)
        panel.vlines(x, low, high, color=style["color"], linewidth=0.6)

    def _draw_bounds(self, panel: Any, x: Any, points: list[list[Row]]) -> None:
        bounds = np.array([self._bound(rows) for rows in points])
        if np.isfinite(bounds).any():
            is_loose = any(rows[0]["bound_is_loose"] for rows in points)
            panel.plot(x, bounds, marker="_", **(_LOOSE_BOUND if is_loose else _BOUND))

    def _dots(self, by_scenario: dict[str, list[Row]], width: float) -> Figure:
        """A band for each scenario, holding a dot and an interval for each controller."""
        scenarios, styles = list(by_scenario)[:_MOST_SCENARIOS], self._styles()
        names = [
            plotting.label_text(name, int(5 * plotting.check_width(width))) for name in scenarios
        ]
        heights = dict(zip(styles, np.linspace(-0.5, 0.5, len(styles) + 2)[1:-1], strict=True))
        has_failures = any(map(self._has_failed, self.rows))
        has_frames = any(row["status"] in _FRAMES for row in self.rows)
        per_dot = 0.1 if has_frames else 0.045  # a frame needs more room
        band = max(0.14 + per_dot * len(styles), *(0.14 * (name.count("\n") + 1) for name in names))
        figure, (panel,) = plotting.new_figure(width, min(0.8 + band * max(len(names), 3), 150))
        for place, scenario in enumerate(scenarios):
            rows = by_scenario[scenario]
            if place % 2:
                panel.axhspan(place - 0.5, place + 0.5, color="0.95", zorder=0)
            if math.isfinite(bound := self._bound(rows)):
                look = _LOOSE_BOUND if rows[0]["bound_is_loose"] else _BOUND
                panel.plot([bound] * 2, [place - 0.45, place + 0.45], **look)
            for row in rows:
                self._draw_dot(panel, row, place + heights[row["group"]], styles[row["group"]])
        label = self.quantity + ", with 95% intervals" * (f"{self.column}_low" in self.rows[0])
        if len(scenarios) < len(by_scenario):
            label += f", in the first {len(scenarios)} of {len(by_scenario):,} scenarios"
        panel.set_yticks(range(len(scenarios)), names)
        panel.set(
            xlabel=plotting.label_text(label, int(12 * width)), ylim=(len(scenarios) - 0.5, -0.5)
        )
        panel.grid(False, axis="y")
        panel.xaxis.set_major_locator(MaxNLocator(int(1.2 * width)))
        self._set_scale(panel, "x")
        _reserve_strip([panel], "x", _SIDE_STRIP * has_failures)
        return figure

    def _draw_dot(self, panel: Any, row: Row, height: float, style: dict[str, Any]) -> None:
        if limit := self._upper_limit(row):
            _draw_limit(panel, "x", (limit, height), style)
        elif self._has_value(row):
            low, mean, high = interval(row, self.column)
            panel.plot([low, high], [height] * 2, color=style["color"], linewidth=1)
            panel.plot(mean, height, **(style | {"linestyle": "none"}))
        elif self._has_failed(row):
            place = 1 - _SIDE_STRIP / 2, height
            _mark_failure(panel, panel.get_yaxis_transform(), place, row["status"], style)
        self._frame_value(panel, row, (self._drawn_value(row), height))


def _mark_failure(
    panel: Any, transform: Any, place: Any, status: str, style: dict[str, Any]
) -> None:
    """A controller's marker, in a frame whose shape tells its status."""
    panel.plot(*place, **(style | {"transform": transform, "linestyle": "none"}))
    _frame(panel, transform, place, status)


def _frame(panel: Any, transform: Any, place: Any, status: str) -> None:
    look: dict[str, Any] = _FRAME | {"transform": transform, "linestyle": "none"}
    look["markersize"] += 3 * (status == "metastable")  # a triangle has less room inside
    panel.plot(*place, marker=_FRAMES[status], label=status, **look)


def _draw_limit(panel: Any, axis: str, place: Any, style: dict[str, Any]) -> None:
    """A controller's marker, with an arrow toward the lower values of `axis`."""
    panel.plot(*place, **(style | {"linestyle": "none"}))
    panel.plot(*place, color=style["color"], markersize=18, clip_on=False, **_arrow(axis))


def _arrow(axis: str) -> dict[str, Any]:
    down = np.array([(0, 0), (0, -1), (-0.2, -0.7), (0, -1), (0.2, -0.7), (0, -1)])
    marker = down if axis == "y" else down[:, ::-1]
    return {"marker": marker, "markeredgewidth": 0.7, "linestyle": "none"}


def _reserve_strip(panels: list[Any], name: str, share: float) -> None:
    """Set the last `share` of the axis `name` apart, so that no failure reads as a value."""
    if not share:
        return
    axis, (low, high) = getattr(panels[0], f"{name}axis"), getattr(panels[0], f"get_{name}lim")()
    for minor in (True, False):
        axis.set_ticks([t for t in axis.get_ticklocs(minor=minor) if low <= t <= high], minor=minor)
    start, end = axis.get_transform().transform([low, high])
    (far,) = axis.get_transform().inverted().transform([start + (end - start) / (1 - share)])
    panels[0].set(**{f"{name}lim": (low, far)})
    for panel in panels:
        (panel.axhline if name == "y" else panel.axvline)(high, color="black", linewidth=0.6)


def _set_ticks(panel: Any, x: Any, most: int) -> None:
    """Ticks at the swept values, if they have room. Doubling values get a logarithmic axis."""
    if len(x) < 2:
        return
    is_log = x[0] > 0 and np.diff(np.log(x)).std() < np.diff(x).std() / x.mean() / 2
    places = np.log(x) if is_log else x
    if is_log:
        panel.set_xscale("log")
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter("")
    labels = [f"{value:g}" for value in x]
    needed = np.ptp(places) * (max(map(len, labels)) + 1) / (4 * most)
    if np.diff(places).min() >= needed:
        panel.set_xticks(x, labels)
        panel.set_xticks([], minor=True)
    elif not is_log:
        panel.xaxis.set_major_locator(MaxNLocator(most // 2 + 1, integer=x.dtype.kind == "i"))


def _axis_name(sweep: Sweep) -> str:
    if not sweep.is_measured:
        return _keyword_in_words(sweep.axis)
    varied = f", as {sweep.keyword.replace('_', ' ')} varies" if sweep.keyword else ""
    return column_in_words([], sweep.axis) + varied


def _keyword_in_words(keyword: str) -> str:
    if keyword not in KEYWORDS:  # a parameter of the receiver, or a class's keyword
        return keyword.removeprefix("receiver.")
    unit = " (slots)" * (KEYWORDS[keyword].symbol == "SLOTS" and "slots" not in keyword)
    return _AXIS_NAMES.get(keyword, keyword.replace("_", " ") + unit)
