"""Pictures of a training, and of what an agent has learned."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mcra_gym.control.loading import controller_label, is_oracle, load_controller
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.scenario import make_scenario
from mcra_gym.support import plotting


def save_learning_curve(
    path: Path,
    curves: dict[int, list[list[float]]],
    ak: float,
    bound: float | None,
    width: float = 7,
) -> Figure:
    figure, (panel,) = plotting.new_panels(width, 1)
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
    return figure


def save_policy_figure(
    path: str | Path,
    controllers: tuple[Any, ...] = ("HK", "AK", "Learned"),
    width: float = 9,
    **keywords: Any,
) -> Figure:
    """Draw the mean p and K that each controller announces, against the true backlog.

    `keywords` describe the scenario. Runs start from backlogs up to 30M, and their first slots,
    in which a real controller cannot know that yet, are left out.
    """
    scenario = make_scenario(**keywords)
    most = 10 * scenario.channels
    request = Request(make_scenario(scenario, initial_backlog=(0, 3 * most)), slots=0, seed=0)
    loaded = {controller_label(source): load_controller(source) for source in controllers}
    figure, panels = plotting.new_panels(width, 2)
    for name, style in plotting.styles((name, is_oracle(c)) for name, c in loaded.items()).items():
        run = Run(loaded[name], request, lanes=1000)
        run.play(50)
        sums: dict[str, Any] = defaultdict(float)
        for _ in range(500):
            backlog = np.minimum(run.hidden["backlog"], most)
            run.play(1)
            sums["slots"] += np.bincount(backlog, minlength=most + 1)[:most]
            for field in ("announced_p", "announced_replicas"):
                announced = run.simulator.state.seen[field]
                sums[field] += np.bincount(backlog, announced, most + 1)[:most]
        met = np.flatnonzero(sums["slots"] >= 30)
        for panel, field in zip(panels, ("announced_p", "announced_replicas"), strict=True):
            panel.plot(met, sums[field][met] / sums["slots"][met], markevery=0.08, **style)
    panels[0].set(xlabel="true backlog", ylabel="mean p", ylim=(0, 1.05))
    panels[1].set(xlabel="true backlog", ylabel="mean K", xlim=(-0.3, 1.2 * scenario.channels))
    figure.suptitle(plotting.label_text(scenario.label()))
    plotting.shared_legend(figure)
    plotting.save(figure, Path(path))
    return figure
