"""Steady traffic: warm up, measure, and judge whether the backlog has settled."""

import math
import warnings
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Controller
from mcra_gym.evaluation.result import UndecidedWarning
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.evaluation.settling import settling_time, wander
from mcra_gym.support.checks import InputError

MAX_WARMUP = 5_000_000
_RUN_COUNTS = (1000, 500, 250, 200, 100, 50, 40)
_ERRORS = 5  # standard errors that count as certain
_SHORTEST_WATCH = 1000

Lanes = NDArray[np.bool_]


def measure_steady_state(controller: Controller, request: Request) -> dict[str, Any]:
    scenario, settling = request.scenario, settling_time(request.scenario)
    if request.warmup is None and settling > MAX_WARMUP:
        raise InputError(
            f"this scenario needs about {settling:,} slots to settle, and the limit is "
            f"{MAX_WARMUP:,}: lower the load or initial_backlog, or set warmup yourself"
        )
    warmup = settling if request.warmup is None else request.warmup
    # Many runs are fast and give a good interval, but each one pays for its own warm-up.
    lanes = next((n for n in _RUN_COUNTS if n * warmup <= request.slots), _RUN_COUNTS[-1])
    length = math.ceil(request.slots / lanes)
    run = Run(controller, request, lanes)

    for stretch in (warmup, 4 * warmup, 16 * warmup) if request.warmup is None else (warmup,):
        # A warm-up that the caller chose is taken as it is: only the later half must be calm.
        calm_from = stretch // 2 if request.warmup is None else (stretch + length) // 2
        growth = _measure(run, stretch, length, calm_from)
        arrivals = {"arrivals": int(run.total("arrivals").sum())}
        stable, unstable, undecided = (
            run.summary(verdict, length, scenario.mean_load) | arrivals
            for verdict in (True, False, None)
        )
        if scenario.overloaded or _is_jammed_for_good(run):
            return unstable
        has_trend = abs(growth.mean()) > _ERRORS * growth.std(ddof=1) / math.sqrt(lanes)
        suspects = _suspects(run, growth, stretch + length - calm_from)
        fate = _watch(run, suspects) if suspects.any() else "returns"
        if fate == "diverges":
            return unstable
        if fate == "returns" and not has_trend:
            return stable

    needed = max(4 * run.slot, settling)
    warnings.warn(
        f"the backlog had neither settled nor run away after {run.slot:,} slots of each run: "
        f"try warmup={needed}",
        UndecidedWarning,
        stacklevel=3,
    )
    return undecided | {"warmup_to_try": needed}


def _measure(run: Run, warmup: int, length: int, calm_from: int) -> NDArray[np.int64]:
    """Play both parts, and return each run's growth since their slot `calm_from`."""
    start, earlier = run.slot, run.hidden["backlog"].copy()
    for stop in sorted({calm_from, warmup, warmup + length}):
        _play(run, start + stop - run.slot)
        if stop == calm_from:
            earlier = run.hidden["backlog"].copy()
        if stop == warmup:
            run.begin_measuring()
    growth: NDArray[np.int64] = run.hidden["backlog"] - earlier
    return growth


def _play(run: Run, slots: int) -> None:
    stop = run.slot + slots
    while run.slot < stop and not _is_jammed_for_good(run):
        run.play(min(stop - run.slot, _SHORTEST_WATCH // 10))


def _is_jammed_for_good(run: Run) -> bool:
    """A jam of followed devices costs more with every slot, so a hopeless one ends the run."""
    scenario, hidden = run.request.scenario, run.hidden
    if not scenario.follows_devices or scenario.can_drop:
        return False
    silence = run.slot - hidden["last_delivery"]
    patience = _SHORTEST_WATCH // 2 + 10 * (scenario.feedback_delay + scenario.feedback_interval)
    return bool(
        ((silence > patience) & (hidden["replicas_sent"] > 30 * scenario.max_channels)).any()
    )


def _suspects(run: Run, growth: NDArray[np.int64], slots: int) -> Lanes:
    """All runs, or single ones, that grew by more than a queue at its very capacity would."""
    scenario = run.request.scenario
    if growth.mean() > wander(scenario, slots) + scenario.channels:
        return np.ones(len(growth), bool)
    return growth > 4.25 * wander(scenario, slots) + 5 * scenario.channels + 20


def _watch(run: Run, suspects: Lanes) -> Literal["returns", "diverges", "unclear"]:
    """Play on. Only a backlog that grows beyond chance, and without slowing, has diverged."""
    slots = max(run.slot, _SHORTEST_WATCH)
    backlogs, stayed = [run.hidden["backlog"].copy()], suspects.copy()
    for _ in range(2):
        for _ in range(10):
            _play(run, slots // 10)
            stayed &= run.hidden["backlog"] > backlogs[0] / 4
        if not stayed.any():
            return "returns"
        backlogs.append(run.hidden["backlog"].copy())
    if _is_jammed_for_good(run):
        return "diverges"
    earlier, later = np.diff(backlogs, axis=0)[:, stayed].mean(axis=1)
    spread = wander(run.request.scenario, slots)
    noise = spread / math.sqrt(stayed.sum())
    is_growing = later > spread + _ERRORS * noise
    return "diverges" if is_growing and later > 0.97 * earlier - 3 * noise else "unclear"
