"""Steady traffic: warm up, measure, and judge whether the backlog settles and recovers."""

import math
import warnings
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Controller
from mcra_gym.evaluation.measurement import Measurement
from mcra_gym.evaluation.recovery import clears_crowd
from mcra_gym.evaluation.result import UndecidedWarning, measured_fields
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.evaluation.settling import backlog_spread, settling_time
from mcra_gym.evaluation.starvation import measure_ages
from mcra_gym.evaluation.tally import Tally
from mcra_gym.support.checks import InputError

MAX_WARMUP = 5_000_000
_RUN_COUNTS = (1000, 500, 250, 200, 100, 50, 40)
_MOST_POPULATION_RUNS, _DEVICES_AT_ONCE = 200, 20_000
_ERRORS = 5  # standard errors that count as certain
_SHORTEST_FOLLOW_UP = 1000  # slots for which growing runs are played on

Lanes = NDArray[np.bool_]


def measure_steady_state(controller: Controller, request: Request) -> dict[str, Any]:
    scenario, settling = request.scenario, settling_time(request.scenario)
    if request.warmup is None and settling > MAX_WARMUP:
        remedy = "raise the load" if scenario.population else "lower the load or initial_backlog"
        raise InputError(
            f"this scenario needs about {settling:,} slots to settle, and the limit is "
            f"{MAX_WARMUP:,}: {remedy}, or set warmup yourself"
        )
    warmup = settling if request.warmup is None else request.warmup
    # Many runs are fast and give a good interval, but each one pays for its own warm-up.
    most = request.slots / warmup if warmup else math.inf
    if scenario.population:  # each run is a batch already, and fairness needs long ones
        most = min(most, _MOST_POPULATION_RUNS, _DEVICES_AT_ONCE / scenario.population)
    lanes = next((n for n in _RUN_COUNTS if n <= most), _RUN_COUNTS[-1])
    length = math.ceil(request.slots / lanes)
    run = Run(controller, request, lanes, is_fitted=True)
    measure = measure_ages if scenario.population else _measure_backlogs

    for settle_slots in (warmup, 4 * warmup, 16 * warmup) if request.warmup is None else (warmup,):
        measured, verdicts = measure(run, settle_slots, length, request.warmup is not None)
        if all(verdicts):
            for each in run.members:  # they are measured, and a crowd would only make them costly
                each.delays = None
            return measured_fields(measured, True) | {"clears_crowd": clears_crowd(run)}
        if False in verdicts:
            return measured_fields(measured, False, [each is False for each in verdicts])

    needed = max(4 * run.slot, settling)
    warnings.warn(
        f"the {'age' if scenario.population else 'backlog'} had neither settled nor run away "
        f"after {run.slot:,} slots of each run: try warmup={needed}",
        UndecidedWarning,
        stacklevel=3,
    )
    return measured_fields(measured, None) | {"warmup_to_try": needed}


def _measure_backlogs(
    run: Run, warmup: int, length: int, is_chosen: bool
) -> tuple[Measurement, list[bool | None]]:
    """Play the warm-up and the measured slots, and tell of each class whether it has settled."""
    # A warm-up that the caller chose is not repeated, and only the later half of the slots must
    # show no growth.
    settled_from = (warmup + length) // 2 if is_chosen else warmup // 2
    growths = _play_and_compare(run, warmup, length, settled_from)
    measured, members = Measurement(run, length), list(zip(run.members, growths, strict=True))
    slots = warmup + length - settled_from
    # The capacity is that of a common K, and a law of K may get past it.
    is_overloaded = run.scenario.overloaded and not run.simulator.members.has_laws
    if is_overloaded or run.is_jammed_for_good().any():
        most = growths.mean(axis=1).max()
        grew = [own.mean() == most or _growing_runs(m, own, slots).all() for m, own in members]
        return measured, [False if each else None for each in grew]
    return measured, [_verdict(run, each, growth, slots) for each, growth in members]


def _verdict(run: Run, tally: Tally, growth: NDArray[np.int64], slots: int) -> bool | None:
    has_trend = abs(growth.mean()) > _ERRORS * growth.std(ddof=1) / math.sqrt(len(growth))
    growing = _growing_runs(tally, growth, slots)
    fate = _follow_up(run, tally, growing) if growing.any() else "returns"
    if fate == "diverges":
        return False
    return True if fate == "returns" and not has_trend else None


def _play_and_compare(run: Run, warmup: int, length: int, settled_from: int) -> NDArray[np.int64]:
    """How much each [class, run]'s backlog grew after the first `settled_from` of these slots."""
    backlogs = [each.hidden["backlog"] for each in run.members]
    start, earlier = run.slot, np.array(backlogs)
    for stop in sorted({settled_from, warmup, warmup + length}):
        _play(run, start + stop - run.slot)
        if stop == settled_from:
            earlier = np.array(backlogs)
        if stop == warmup:
            run.begin_measuring()
    growth: NDArray[np.int64] = np.array(backlogs) - earlier
    return growth


def _play(run: Run, slots: int) -> None:
    stop = run.slot + slots
    while run.slot < stop and not run.is_jammed_for_good().any():
        run.play(min(stop - run.slot, _SHORTEST_FOLLOW_UP // 10))


def _growing_runs(tally: Tally, growth: NDArray[np.int64], slots: int) -> Lanes:
    """The runs whose backlog grew by more than chance explains, even in a queue at capacity.

    These are all of them if their mean did.
    """
    scenario = tally.scenario
    if growth.mean() > backlog_spread(scenario, slots) + scenario.channels:
        return np.ones(len(growth), bool)
    return growth > 4.25 * backlog_spread(scenario, slots) + 5 * scenario.channels + 20


def _follow_up(run: Run, tally: Tally, growing: Lanes) -> Literal["returns", "diverges", "unclear"]:
    """Play on. Only a backlog that grows beyond chance, and without slowing, has diverged."""
    slots = max(run.slot, _SHORTEST_FOLLOW_UP)
    backlogs, stayed_high = [tally.hidden["backlog"].copy()], growing.copy()
    for _ in range(2):
        for _ in range(10):
            _play(run, slots // 10)
            stayed_high &= tally.hidden["backlog"] > backlogs[0] / 4
        if not stayed_high.any():
            return "returns"
        backlogs.append(tally.hidden["backlog"].copy())
    if run.is_jammed_for_good().any():
        return "diverges"
    earlier, later = np.diff(backlogs, axis=0)[:, stayed_high].mean(axis=1)
    spread = backlog_spread(tally.scenario, slots)
    noise = spread / math.sqrt(stayed_high.sum())
    is_growing = later > spread + _ERRORS * noise
    return "diverges" if is_growing and later > 0.97 * earlier - 3 * noise else "unclear"
