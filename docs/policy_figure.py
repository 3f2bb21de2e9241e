"""The picture of what an agent has learned, which `measure.py` draws."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mcra_gym.control.loading import controller_label, is_oracle, load_controller
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.scenario import make_scenario
from mcra_gym.support import plotting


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
