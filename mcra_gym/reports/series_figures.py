"""Recorded series as pictures: over time, and as the distribution of delay."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy.special import stdtrit

from mcra_gym.evaluation.intervals import rate_interval
from mcra_gym.support import checks, plotting
from mcra_gym.support.checks import InputError

BANDS = {"interval": "95% interval", "spread": "90% of the runs"}

_POINTS, _MARKERS = 200, 7


def over_time(
    members: Sequence[Any], labels: dict[str, str], band: str, window: int | None, width: float
) -> Figure:
    """`members` are `Series`, and `labels` name those of their quantities that get a panel."""
    slots, has_band = members[0].slot, members[0].runs > 1
    meaning = BANDS[checks.one_of("band", band, BANDS)]
    window = math.ceil(len(slots) / _POINTS) if window is None else window
    window = checks.whole_number("window", window, 1, len(slots))
    height = 0.5 + (0.55 + 0.14 * plotting.check_width(width)) * max(len(labels), 1.6)
    figure, panels = plotting.new_figure(width, height, len(labels), sharex=True)
    x = _windowed(slots[:, None], window)[:, 0]
    for panel, (name, label) in zip(panels, labels.items(), strict=True):
        for place, (series, style) in enumerate(_styled(members)):
            runs = _windowed(getattr(series, name), window)
            marked = _marked(np.arange(len(x)), place / len(members))
            panel.plot(x, runs.mean(axis=1), markevery=marked, **style)
            if has_band:
                if name == "dropped" and band == "interval" and series.loss is not None:
                    low, high = _rare_band(series.dropped, window)
                else:
                    low, high = np.clip(_band(runs, band), 0, 1 if name == "p" else None)
                panel.fill_between(x, low, high, color=style["color"], **plotting.BAND)
        panel.set_ylabel(label)
    panels[-1].set_xlabel("slot" + f" (means over {window:,} slots)" * (window > 1))
    figure.align_ylabels()
    if has_band:
        plotting.explain_band(panels[-1], meaning)
    plotting.shared_legend(figure)
    return figure


def delay_tails(members: Sequence[Any], width: float) -> Figure:
    if lost := [series.controller for series in members if series.delay_counts is None]:
        raise InputError(f"{lost[0]} has no delays, as too many devices waited: record fewer runs")
    figure, (panel,) = plotting.new_panels(width, 1)
    longest = max(2, *(len(series.delay_counts) for series in members))
    is_log = longest > 50
    for place, (series, style) in enumerate(_styled(members)):
        messages, waiting = _messages(series), series.backlog[-1].sum()
        # Those that still wait are not in the curve, which would otherwise flatter a jam.
        if waiting > 0.01 * (messages + waiting):
            style["label"] += f", {waiting / (messages + waiting):.0%} still waiting"
        counts = series.delay_counts
        if series.loss:  # the curve levels off at the loss
            style["label"] += f", loss {series.loss:.2g}"
            counts = np.pad(counts, (0, longest + 1 - len(counts)))
        missed = (messages - np.cumsum(counts)[int(is_log) :]) / max(messages, 1)
        delays = np.arange(len(missed)) + int(is_log)
        marked = _marked((np.log(delays) if is_log else delays)[:-1], place / len(members))
        panel.plot(delays, missed, drawstyle="steps-post", markevery=marked, **style)
    fewest = 1 / max(10, *map(_messages, members))
    panel.set_ylim(fewest / 2, 1.5)
    panel.set(yscale="log", xlabel="deadline (slots)", ylabel="share late or dropped")
    if is_log:
        panel.set_xscale("log")
    else:
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    plotting.shared_legend(figure)
    return figure


def _messages(series: Any) -> int:
    """Those whose fate is known: the delivered and the dropped."""
    return int(series.delay_counts.sum() + series.dropped.sum())


def _styled(members: Sequence[Any]) -> list[tuple[Any, dict[str, Any]]]:
    styles = plotting.styles((series.controller, series.oracle) for series in members)
    return list(zip(members, styles.values(), strict=True))


def _marked(places: NDArray[Any], shift: float) -> list[int]:
    """Evenly spread points for markers, shifted so that lines which coincide both show."""
    if not len(places):
        return []
    targets = places[0] + np.ptp(places) * (np.arange(_MARKERS) + shift) / _MARKERS
    return sorted(set(np.searchsorted(places, targets).tolist()))


def _windowed(values: NDArray[Any], window: int) -> NDArray[np.float64]:
    """The means over each `window` slots. The last window may be shorter."""
    starts = np.arange(0, len(values), window)
    sizes = np.diff(starts, append=len(values))[:, None]
    return np.asarray(np.add.reduceat(values, starts, dtype=float) / sizes)


def _rare_band(counts: NDArray[Any], window: int) -> NDArray[np.float64]:
    """The interval of the mean count in each window, which holds also where few runs saw one."""
    starts, runs = np.arange(0, len(counts), window), counts.shape[1]
    totals = np.add.reduceat(counts, starts, dtype=float)
    distinct, places = np.unique(totals, axis=0, return_inverse=True)  # most windows are empty
    ends = np.array([rate_interval(each, np.ones(runs))[1] for each in distinct])
    return np.asarray(ends[places.ravel()].T / np.diff(starts, append=len(counts)))


def _band(runs: NDArray[np.float64], band: str) -> NDArray[np.float64]:
    if band == "spread":
        return np.asarray(np.quantile(runs, [0.05, 0.95], axis=1))
    count = runs.shape[1]
    half = stdtrit(count - 1, 0.975) * runs.std(axis=1, ddof=1) / math.sqrt(count)
    return np.asarray(runs.mean(axis=1) + np.outer([-1, 1], half))
