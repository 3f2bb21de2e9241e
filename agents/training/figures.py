"""The picture of a training."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from mcra_gym.support import plotting


def save_learning_curve(
    path: Path, curves: dict[int, list[list[float]]], ak: float, bound: float | None
) -> None:
    figure, (panel,) = plotting.new_panels(7, 1)
    line: dict[str, Any] = {"color": plotting.VERMILION}
    top = line | {"transform": panel.get_xaxis_transform(), "clip_on": False}
    for curve in curves.values():
        steps, backlog = np.array(curve).T
        panel.plot(steps / 1e6, backlog, "o-", markersize=3, label="agent", **line)
        if len(diverged := steps[np.isinf(backlog)] / 1e6):
            panel.plot(diverged, np.ones_like(diverged), "x", label="unstable", **top)
    if math.isfinite(ak):
        panel.axhline(ak, color=plotting.BLUE, label="AK")
    if bound:
        panel.axhline(bound, color="0.3", linestyle="--", label="feasible bound")
    panel.set(xlabel="training steps (millions)", ylabel="validation cost per channel")
    panel.set_xlim(left=0)
    low, high = panel.get_ylim()
    if high > 5 * low:
        panel.set_yscale("log")
        panel.autoscale(axis="y")
    plotting.shared_legend(figure)
    plotting.save(figure, path)
