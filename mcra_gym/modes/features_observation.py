"""The `history` observation, and `features`, which adds the running estimates to it."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from mcra_gym.channel.state import of_lane
from mcra_gym.control import Setting
from mcra_gym.control.announcement import Queue
from mcra_gym.modes.decoding import LOG_P_RANGE, LOGS
from mcra_gym.modes.observer import Floats, Observer
from mcra_gym.support.intrinsics import move
from mcra_gym.support.jit import Record, inline, kernel, record_type

HISTORY_SLOTS = 4
_SLOT_ENTRIES = ("idle", "single", "collided", "delivered", "log_p", "log_replicas")
_PER_SLOT = len(_SLOT_ENTRIES)
HISTORY_SIZE = HISTORY_SLOTS * _PER_SLOT

# 1/M and 1/log M for each M, since a division costs more than a look-up.
_INVERSES, _INVERSE_LOGS = 1 / np.arange(len(LOGS)).clip(1), 1 / LOGS.clip(1e-9)


class Estimates(NamedTuple):
    """The entries of `features` that follow the history, before they are clipped to [−1, 1]."""

    crowding_wide: float  # the estimate of N over M, on four scales
    crowding_narrow: float
    crowding_in_channels: float
    crowding_linear: float
    uncertainty: float
    backlog: float
    sure_backlog: float
    surprise: float


class Conditions(NamedTuple):
    """The last entries, which in the paper's model stay as they are."""

    utilization: float
    log_arrival_rate: float
    error_prob: float
    log_channels: float
    inverse_channels: float
    interval_phase: float


FEATURE_NAMES = (
    *(f"{name}_{age}" for age in range(1, HISTORY_SLOTS + 1) for name in _SLOT_ENTRIES),
    *Estimates._fields,
    *Conditions._fields,
)
FEATURES_SIZE = len(FEATURE_NAMES)


class HistoryObserver(Observer):
    """Its shares are of the open channels. So it ends with their number, if that is a control."""

    is_scaled = True
    layout_type = record_type(max_channels="i8", channels_vary="?", shows_open="?")

    @classmethod
    def space(cls, setting: Setting) -> spaces.Box:
        size = HISTORY_SIZE + setting.channels_vary + ("channels" in setting.controls)
        return spaces.Box(0, 1, (size,), np.float32)

    @classmethod
    def layout_of(cls, setting: Setting) -> tuple[Any, ...]:
        return setting.max_channels, setting.channels_vary, "channels" in setting.controls

    @classmethod
    def first_memory(cls, setting: Setting) -> Floats:
        return np.zeros(HISTORY_SIZE, np.float32)

    @staticmethod
    @inline
    def update(observer: Observer, lane: int, seen: Record) -> None:
        _add_to_history(observer.memory[lane], seen)

    @staticmethod
    @inline
    def write(
        observer: Observer, lane: int, seen: Record, queue: Queue, active: int, out: Floats
    ) -> None:
        layout = of_lane(observer.layout, lane)
        move(out, observer.memory[lane], HISTORY_SIZE)
        if layout.channels_vary:
            out[HISTORY_SIZE] = seen.channels / layout.max_channels
        if layout.shows_open:
            out[HISTORY_SIZE + layout.channels_vary] = seen.open_channels / layout.max_channels


class FeaturesObserver(Observer):
    uses_estimates = is_scaled = True
    layout_type = record_type(interval="i8", conditions_change="?")

    @classmethod
    def space(cls, setting: Setting) -> spaces.Box:
        return spaces.Box(-1, 1, (FEATURES_SIZE,), np.float32)

    @classmethod
    def layout_of(cls, setting: Setting) -> tuple[Any, ...]:
        is_hidden, interval = None in (setting.load, setting.error_prob), setting.feedback_interval
        return interval, is_hidden or setting.channels_vary or interval > 1

    @classmethod
    def first_memory(cls, setting: Setting) -> Floats:
        return np.zeros(FEATURES_SIZE, np.float32)

    @staticmethod
    @inline
    def update(observer: Observer, lane: int, seen: Record) -> None:
        memory, layout = observer.memory[lane], of_lane(observer.layout, lane)
        _add_to_history(memory, seen)
        _write_estimates(observer.trackers[lane], seen, layout, memory[HISTORY_SIZE:])

    @staticmethod
    @inline
    def write(
        observer: Observer, lane: int, seen: Record, queue: Queue, active: int, out: Floats
    ) -> None:
        move(out, observer.memory[lane], FEATURES_SIZE)


@inline
def _add_to_history(history: Floats, seen: Record) -> None:
    """Newest slot first: the counts over M, then the announced p and K on log scales."""
    move(history[_PER_SLOT:], history, HISTORY_SIZE - _PER_SLOT)
    channels = np.uint32(seen.idle + seen.single + seen.collided)
    share = _INVERSES[channels]
    history[0], history[1] = seen.idle * share, seen.single * share
    history[2], history[3] = seen.collided * share, min(seen.delivered * share, 1.0)
    history[4] = 0.0
    if seen.announced_p < 1:
        history[4] = min(math.log(seen.announced_p) * (-1 / LOG_P_RANGE), 1.0)
    history[5] = min(LOGS[np.uint32(seen.announced_replicas)] * _INVERSE_LOGS[channels], 1.0)
    if seen.slot == 0:  # an episode has no older slots yet, so they repeat this one
        for position in range(_PER_SLOT, HISTORY_SIZE):
            history[position] = history[position - _PER_SLOT]


@inline
def _write_estimates(tracker: Record, seen: Record, layout: Record, out: Floats) -> None:
    """The entries of `features` that follow the history."""
    channels, active, variance = np.uint32(seen.channels), tracker.active, tracker.active_variance
    log_crowding = math.log(active + 1) - LOGS[channels]
    estimates = Estimates(
        crowding_wide=log_crowding * (1 / LOG_P_RANGE),
        crowding_narrow=log_crowding / 2,
        crowding_in_channels=log_crowding * min(_INVERSE_LOGS[channels], 2.0),
        crowding_linear=active * _INVERSES[channels] - 1,
        uncertainty=(variance - active) / (variance + active + 1e-9),
        backlog=2 * tracker.backlog / (tracker.backlog + 2) - 1,
        sure_backlog=tracker.sure_backlog / 2 - 1,
        surprise=tracker.surprise / 2,
    )
    _write_clipped(estimates, out)
    if seen.slot == 0 or layout.conditions_change:
        _write_conditions(tracker, seen, layout.interval, out[len(estimates) :])


@kernel
def _write_conditions(tracker: Record, seen: Record, interval: int, out: Floats) -> None:
    channels, rate = seen.channels, tracker.arrival_rate
    conditions = Conditions(
        utilization=2 * rate * math.e / (channels * (1 - tracker.error_prob)) - 1,
        log_arrival_rate=math.log(rate + 1e-9) / 4,
        error_prob=3 * tracker.error_prob / (tracker.error_prob + 0.5) - 1,
        log_channels=LOGS[channels] / math.log(32) - 1,
        inverse_channels=8 / channels - 1,
        interval_phase=seen.slot % interval / interval if interval > 1 else 0.0,
    )
    _write_clipped(conditions, out)


@inline
def _write_clipped(values: tuple[float, ...], out: Floats) -> None:
    for position in range(len(values)):
        out[position] = min(max(values[position], -1.0), 1.0)
