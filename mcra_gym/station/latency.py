"""The time that a station takes for one decision, beside the length of an LTE slot."""

import contextlib
import gc
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.simulator import Simulator
from mcra_gym.scenario import make_scenario
from mcra_gym.station.base_station import BaseStation
from mcra_gym.station.counts import Counts
from mcra_gym.support.terminal import Table

LTE_SLOT_SECONDS = 0.005

_BUSY = {"utilization": 0.7}
# The controller, the name of the system in the table, and its scenario.
_CASES: list[tuple[str, str, Any]] = [
    *(
        (name, "the paper's, u = 0.7", _BUSY)
        for name in ("A1", "AK", "Bayes", "Planner", "Learned")
    ),
    *((name, "blind", "blind") for name in ("AK", "Planner", "Learned")),
    *((name, "lte", "lte") for name in ("ACB", "Planner", "Learned")),
]


def latency_table(slots: int = 4000) -> Table:
    """The default number of slots takes in the whole burst of `lte`."""
    rows = []
    for controller, system, scenario in _CASES:
        seconds = decision_seconds(controller, scenario, slots)
        median, high, slowest = np.quantile(seconds, [0.5, 0.99, 1])
        times = [f"{1e6 * value:,.0f}" for value in (median, high, slowest)]
        rows.append([controller, system, *times, f"{high / LTE_SLOT_SECONDS:.1%}"])
    header = ["controller", "scenario", "median", "99th percentile", "slowest", "99th / 5 ms"]
    title = f"Microseconds of CPU time for one decision, over {slots:,} slots"
    return Table(title, header, rows, text_columns=2)


def decision_seconds(controller: Any, scenario: Any, slots: int) -> NDArray[np.float64]:
    """The time of each `observe` of a new station that controls a simulated cell.

    It is the thread's CPU time, so other processes on the machine do not count.
    """
    cell = Simulator(make_scenario(scenario), 1)
    cell.seed([0])
    cell.start()
    seen = cell.state.seen[0]
    station = BaseStation(controller, scenario=scenario, first_channels=seen["channels"])
    seconds = np.empty(slots)
    with frozen_heap():
        for slot in range(slots):
            cell.step(*station.announcement)
            counts = [int(seen[name]) for name in (*Counts._fields, "channels")]
            started = time.thread_time()
            station.observe(*counts)
            seconds[slot] = time.thread_time() - started
    return seconds


@contextlib.contextmanager
def frozen_heap() -> Iterator[None]:
    """Meanwhile the garbage collector skips all older objects. A pass over them takes 0.1 s."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
