"""Records controllers slot by slot, all on the same arrivals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Controller
from mcra_gym.control.loading import (
    by_label,
    controller_label,
    load_controller,
    refuse_shared,
    sees_scenario,
)
from mcra_gym.control.trained_system import system_for
from mcra_gym.evaluation.peeking import sees_hidden_state
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.evaluation.tally import Tally
from mcra_gym.reports.series import QUANTITIES, Recording, Series
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.classes import ByClass
from mcra_gym.scenario.keywords import check_keywords
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError
from mcra_gym.support.waiting import waiting

MAX_CONTROLLERS, MAX_RUNS, MAX_SLOTS = 12, 1000, 1_000_000
MAX_ENTRIES = 5_000_000  # controllers × runs × slots, at about 60 bytes each
STEADY_SLOTS = 1000


def record(
    controller: Any,
    *,
    scenario: str | Scenario | None = None,
    slots: int | None = None,
    runs: int = 32,
    seed: int = 0,
    warmup: int = 0,
    **keywords: Any,
) -> Any:
    """Backlog, counts, p and K by slot and run, and the delays of the delivered messages.

    Args:
        controller: what `load_controller` takes, a list of those, or a mapping from labels.
        scenario: a name, a `Scenario` or a dict of keywords. By default it is the system of a
            training folder, or else the paper's.
        slots: of each run: by default 1,000, or until traffic that ends has drained.
        runs: the number of independent runs.
        seed: run r meets the arrivals of run r of `evaluate` with the same seed.
        warmup: the slots that each run first plays unrecorded.
        **keywords: those of `Scenario`, which change `scenario`.

    Returns:
        A `Series` for one controller. For several a `Recording`, which maps each label to one.

    Examples:
        >>> mcra_gym.record("AK", slots=100, runs=8).backlog.shape
        (100, 8)
    """
    check_keywords(keywords, record.__kwdefaults__ or ())
    system, sources = system_for(controller, scenario, keywords), by_label(controller)
    checks.whole_number("the number of controllers", len(sources), 1, MAX_CONTROLLERS)
    runs = checks.whole_number("runs", runs, 1, MAX_RUNS)
    warmup = checks.whole_number("warmup", warmup, 0, MAX_SLOTS)
    fewest, most = _length(
        system, slots, warmup, runs * len(sources) * (1 + len(system.classes or ()))
    )
    request = Request(system, most, checks.whole_number("seed", seed, 0), device_delays=True)
    loaded = {label: load_controller(source) for label, source in sources.items()}
    refuse_shared(loaded.values())
    system.warn_if_overloaded()

    with waiting("recording"):
        recorders = {label: Recorder(each, request, runs, warmup) for label, each in loaded.items()}
        for slot in range(most):
            if slot >= fewest and not any(recorder.has_backlog for recorder in recorders.values()):
                break
            for recorder in recorders.values():
                recorder.play_slot()
    left = [label for label, recorder in recorders.items() if recorder.has_backlog]
    if left and slots is None and system.schedule:
        checks.warn(f"devices still wait under {', '.join(left)} after {most:,} slots: set slots")
    recording = Recording({label: recorder.series(label) for label, recorder in recorders.items()})
    is_several = isinstance(controller, Mapping | list | tuple)
    return recording if is_several else recording[controller_label(controller)]


class Recorder:
    """One controller's runs, and what has been read from them."""

    def __init__(self, controller: Controller, request: Request, runs: int, warmup: int) -> None:
        self._tuned_on_scenario = sees_scenario(controller)
        self.run = Run(controller, request, runs)
        self.run.play(warmup)
        self.run.begin_measuring()
        # Pairs of a column and the simulator's array that fills it, before or after each slot.
        self._before: list[tuple[NDArray[Any], NDArray[Any]]] = []
        self._after: list[tuple[NDArray[Any], NDArray[Any]]] = []
        simulator = self.run.simulator
        self._columns: dict[Tally, Any] = {
            self.run: self._new_columns(self.run, simulator.state.seen)
        }
        for name, seen in simulator.by_class(simulator.members.state.seen).items():
            self._columns[self.run.classes[name]] = self._new_columns(self.run.classes[name], seen)

    def _new_columns(self, tally: Tally, seen: NDArray[np.void]) -> dict[str, NDArray[Any]]:
        scenario, columns = self.run.scenario, {}
        controls = {name for each in scenario.members for name in each.controls}
        for name, quantity in QUANTITIES.items():
            is_off = quantity.control not in (None, *controls)
            if is_off or (name == "age" and not scenario.population):
                continue
            source = {"hidden": tally.hidden, "seen": seen}[quantity.record][quantity.field]
            columns[name] = np.empty((self.run.request.slots, len(seen)), source.dtype)
            (self._before if quantity.is_read_before else self._after).append(
                (columns[name], source)
            )
        return columns

    @property
    def has_backlog(self) -> bool:
        return bool(self.run.hidden["backlog"].any())

    def play_slot(self) -> None:
        place = self.run.slot - self.run.warmup
        for column, source in self._before:
            column[place] = source
        self.run.play(1)
        for column, source in self._after:
            column[place] = source

    def series(self, label: str, tally: Tally | None = None) -> Series:
        """That of one class, or of all devices."""
        run, tally = self.run, tally or self.run
        if (delays := tally.delay_counts()) is None:
            checks.warn(f"no delays for {label}: too many devices waited, so record fewer runs")
        dropped = tally.total("dropped").sum()
        messages = tally.total("delivered").sum() + dropped
        columns = {k: each[: run.slot - run.warmup] for k, each in self._columns[tally].items()}
        if population := run.scenario.population:
            columns["age"] = columns["age"] / population  # the simulator keeps their sum
        return Series(
            controller=label,
            oracle=sees_hidden_state(run.controller, run.scenario),
            tuned_on_scenario=self._tuned_on_scenario,
            scenario=tally.scenario.describe(),
            seed=run.request.seed,
            slot=np.arange(run.warmup, run.slot),
            delay_counts=None if delays is None else delays.histogram,
            loss=float(dropped / messages) if tally.scenario.can_lose and messages else None,
            classes=ByClass({k: self.series(label, each) for k, each in tally.classes.items()}),
            **columns,
        )


def _length(scenario: Scenario, slots: int | None, warmup: int, lanes: int) -> tuple[int, int]:
    """The slots to record in any case, and at most while devices wait."""
    if slots is not None:
        fewest = most = checks.whole_number("slots", slots, 1, MAX_SLOTS)
    elif scenario.schedule:
        fewest = max(scenario.schedule.duration - warmup, 1)
        most = 4 * fewest + STEADY_SLOTS
    else:
        fewest = most = STEADY_SLOTS
    room = min(MAX_ENTRIES // lanes, MAX_SLOTS)
    if fewest > room:
        raise InputError(
            f"{fewest:,} slots are too many to record: the limits are {MAX_SLOTS:,} slots, and "
            f"{MAX_ENTRIES:,} for controllers × runs × slots. Lower slots or runs"
        )
    return fewest, min(most, room)
