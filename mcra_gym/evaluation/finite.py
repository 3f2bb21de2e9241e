"""Traffic that ends: whole passes, each played until its last message has left."""

import math
import warnings
from typing import Any

import numpy as np

from mcra_gym.control import Controller
from mcra_gym.evaluation.intervals import PerRun
from mcra_gym.evaluation.measurement import Measurement
from mcra_gym.evaluation.result import UndecidedWarning, measured_fields
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.evaluation.tally import Tally
from mcra_gym.scenario import Scenario
from mcra_gym.support.checks import InputError

MAX_DRAIN_SLOTS = 5_000_000  # at full capacity
MAX_OVERTIME = 200_000  # slots for which a pass that drains very slowly is played on

_FEWEST_PASSES, _MOST_PASSES = 16, 10_000
_CHECK_EVERY = 16  # slots
_FOLLOWED_AT_ONCE = 16_000_000  # devices in all passes, which bounds the memory


class Passes(Run):
    """Runs of a fitted controller that also note when they last dropped a message."""

    def __init__(self, controller: Controller, request: Request, lanes: int) -> None:
        super().__init__(controller, request, lanes, is_fitted=True)
        self._last_drops = {each: np.zeros(lanes) for each in self.members}

    def play(self, slots: int) -> None:
        if not self.scenario.can_drop:
            super().play(slots)
            return
        drops = [(each.hidden["dropped"], last) for each, last in self._last_drops.items()]
        for _ in range(slots):
            super().play(1)
            for dropped, last in drops:
                last[dropped > 0] = self.slot

    def drain_times(self, tally: Tally) -> PerRun:
        """The slots until each pass's last message was delivered or dropped."""
        last_drops = [self._last_drops[each] for each in tally.members]
        return np.asarray(np.max([*last_drops, tally.hidden["last_delivery"]], axis=0))


def measure_passes(controller: Controller, request: Request) -> dict[str, Any]:
    scenario, schedule = request.scenario, request.scenario.schedule
    assert schedule is not None
    if request.warmup:
        raise InputError(
            "warmup applies only to steady traffic; bursts and traces are scored whole"
        )
    capacity = scenario.service_load * scenario.channels * (1 - scenario.feedback_loss)
    devices = schedule.devices + scenario.initial_backlog[1]
    _check_drain(scenario, devices - capacity * schedule.duration, capacity)
    passes = min(max(math.ceil(request.slots / schedule.duration), _FEWEST_PASSES), _MOST_PASSES)
    if scenario.follows_devices:
        rows = (devices + scenario.longest_sleep) * len(scenario.members)
        passes = max(min(passes, int(_FOLLOWED_AT_ONCE / rows)), _FEWEST_PASSES)
    run = Passes(controller, request, passes)
    run.play(schedule.duration)
    _check_drain(scenario, run.hidden["backlog"].max(), capacity)
    drained = _drain(run, capacity)

    is_left = [bool(each.hidden["backlog"].any()) for each in run.members]
    return measured_fields(Measurement(run, schedule.duration, run.drain_times), drained, is_left)


def _all_expire(scenario: Scenario) -> bool:
    return all(each.lifetime for each in scenario.members)


def _check_drain(scenario: Scenario, backlog: float, capacity: float) -> None:
    if backlog > MAX_DRAIN_SLOTS * capacity and not _all_expire(scenario):
        raise InputError(
            f"this traffic needs about {backlog / capacity:,.0f} slots to drain, and the limit is "
            f"{MAX_DRAIN_SLOTS:,}: use fewer devices or more channels"
        )


def _finish_repeats(run: Run, most_slots: float) -> None:
    """Devices that missed their acknowledgement are no backlog, but their replicas count."""
    stop = run.slot + most_slots
    while run.hidden["repeaters"].any() and run.slot < stop:
        run.play(_CHECK_EVERY)


def _drain(run: Run, capacity: float) -> bool | None:
    """True once all passes are empty, False if they are stuck, and None if they are too slow."""
    scenario, backlog = run.request.scenario, run.hidden["backlog"]
    p = run.simulator.state.seen["p"]
    feedback = scenario.feedback_delay + scenario.feedback_interval
    patience = 2000 + 100 * feedback + 10 * backlog.max() / capacity  # at a tenth of capacity
    patience += 10 * (scenario.longest_sleep - 1)
    draws = patience / scenario.longest_sleep  # of p, that each device makes at least in that time
    give_up = run.slot + patience + MAX_OVERTIME + 50 * scenario.longest_sleep
    while True:
        before, p_before, stop = backlog.copy(), p.copy(), run.slot + patience
        while backlog.any() and run.slot < stop:
            if scenario.has_barring and run.is_jammed_for_good().any():  # no p can end it
                return False
            run.play(_CHECK_EVERY)
        if not backlog.any():
            _finish_repeats(run, patience)
            return True
        # A pass that delivered nothing is not stuck if p is falling, which may end a jam, or if p
        # is so small that few devices have tried.
        few_tried = (p > 0) & (backlog * p * draws < 50)
        is_moving = (backlog < before) | (p < 0.99 * p_before) | few_tried
        is_expiring = all(m.scenario.lifetime for m in run.members if m.hidden["backlog"].any())
        if not (is_moving[backlog > 0].any() or is_expiring):
            return False
        if run.slot >= give_up:
            slots = patience * (backlog / np.maximum(before - backlog, 1)).max()
            warnings.warn(
                f"the passes were still draining after {run.slot:,} slots, which is the limit; "
                f"at this pace they need {slots:,.0f} more",
                UndecidedWarning,
                stacklevel=4,
            )
            return None
