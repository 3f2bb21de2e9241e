"""The `system` observation: the last slot, running means, a forecast, and the system itself.

All of it follows from what the base station sees and is told.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from mcra_gym.channel.state import of_lane
from mcra_gym.control import Setting
from mcra_gym.control.announcement import Queue, under_way
from mcra_gym.modes.decoding import LOG_P_RANGE, LOGS
from mcra_gym.modes.observer import Floats, Observer
from mcra_gym.support.jit import Record, inline, kernel, record_type
from mcra_gym.theory.estimator import collision_moments

# A lane's memory holds running means over each of these spans of slots, and then the last estimate
# of the backlog.
_SPANS = (8.0, 32.0, 128.0, 512.0)
_ARRIVAL_SPANS = (4.0, 16.0, 64.0, 256.0, 1024.0)
# Where each part of the memory begins.
_SINGLE, _COLLIDED, _HELD_BACK, _ARRIVALS, _BACKLOG = 0, 4, 8, 12, 17


class Readings(NamedTuple):
    """The entries that change from slot to slot, before they are clipped to [−1, 1]."""

    idle: float
    single: float
    collided: float
    delivered: float
    log_p: float  # applied in the last slot
    log_replicas: float
    announced_log_p: float  # the latest announcement, as a normalized action
    announced_log_replicas: float
    pending_log_p: float  # the mean of those under way
    pending_log_replicas: float
    single_level: float
    single_trend_32: float
    single_trend_128: float
    single_trend_512: float
    collided_level: float
    collided_trend_32: float
    held_back_8: float  # running means of 1 − p
    held_back_128: float
    held_back_512: float
    backlog: float
    sure_backlog: float
    unheard: float  # transmitters that the last counts imply, beyond those delivered
    crowding: float
    uncertainty: float
    surprise: float
    backlog_ahead: float  # in the slot where the next announcement starts to apply
    crowding_ahead_wide: float
    crowding_ahead_narrow: float
    crowding_ahead_in_channels: float
    crowding_ahead_linear: float
    risk_ahead: float
    utilization: float
    log_utilization: float
    log_arrival_rate: float
    rate_trend: float  # other estimates of a hidden rate, against that one
    rate_trend_4: float
    rate_trend_16: float
    rate_trend_256: float
    rate_trend_1024: float
    error_prob: float
    log_channels: float
    inverse_channels: float
    spare_channels: float  # M against the middle of `channel_range`
    interval_phase: float


def _constant_entries(setting: Setting) -> dict[str, float]:
    """The entries that describe the system. Each is 0 where its option is off, and at most 1."""
    fewest, most = setting.channel_range
    return {
        "load_is_hidden": setting.load is None,
        "error_prob_is_hidden": setting.error_prob is None,
        "channel_range": (most - fewest) / (most + fewest),
        "feedback_delay": _squashed(setting.feedback_delay, 8),
        "feedback_interval": _squashed(setting.feedback_interval - 1, 8),
        "feedback_loss": _squashed(setting.feedback_loss, 0.2),
        "errors_as_collisions": setting.errors_as_collisions,
        "lifetime": 1 / (setting.lifetime or math.inf),
        "max_attempts": 1 / (setting.max_attempts or math.inf),
        "backoff": _squashed(sum(setting.backoff or ()), 8),
        "barring_slots": _squashed(setting.barring_slots or 0, 400),
        "power_ramping": setting.power_ramping,
        "grants": max(1 - (setting.grants or most) / most, 0),
        "collisions_as_idle": setting.collisions_as_idle,
        "cancellation": setting.cancellation,
        "drop_penalty": _squashed(setting.drop_penalty * setting.can_drop, 100),
    }


def _squashed(value: float, middle: float) -> float:
    """Maps [0, ∞) to [0, 1), and `middle` to a half."""
    return value / (value + middle)


SYSTEM_NAMES = (*Readings._fields, *_constant_entries(Setting(channel_range=(1, 1))))
_READINGS = len(Readings._fields)
_CONSTANT_ENTRIES = len(SYSTEM_NAMES) - _READINGS


class SystemObserver(Observer):
    uses_estimates = is_scaled = True
    layout_type = record_type(
        interval="i8", delay="i8", mean_channels="f8", entries=f"({_CONSTANT_ENTRIES},)f4"
    )

    @classmethod
    def space(cls, setting: Setting) -> spaces.Box:
        return spaces.Box(-1, 1, (len(SYSTEM_NAMES),), np.float32)

    @classmethod
    def layout_of(cls, setting: Setting) -> tuple[Any, ...]:
        feedback = setting.feedback_interval, setting.feedback_delay
        return *feedback, sum(setting.channel_range) / 2, [*_constant_entries(setting).values()]

    @classmethod
    def first_memory(cls, setting: Setting) -> Floats:
        return np.zeros(_BACKLOG + 1, np.float32)

    @staticmethod
    @inline
    def update(observer: Observer, lane: int, seen: Record) -> None:
        remember(observer.memory[lane], observer.trackers[lane], seen)

    @staticmethod
    @inline
    def write(
        observer: Observer, lane: int, seen: Record, queue: Queue, active: int, out: Floats
    ) -> None:
        layout, tracker = of_lane(observer.layout, lane), observer.trackers[lane]
        write_system_observation(observer.memory[lane], layout, tracker, seen, queue, out)


@kernel
def remember(memory: Floats, tracker: Record, seen: Record) -> None:
    if seen.slot == 0:
        for position in range(len(memory)):
            memory[position] = 0.0
        for span in range(len(_ARRIVAL_SPANS)):
            memory[_ARRIVALS + span] = tracker.arrival_rate
        return
    share = 1 / (seen.idle + seen.single + seen.collided)
    for span in range(len(_SPANS)):
        _update_mean(memory, _SINGLE + span, seen.single * share, _SPANS[span])
        _update_mean(memory, _COLLIDED + span, seen.collided * share, _SPANS[span])
        _update_mean(memory, _HELD_BACK + span, 1 - seen.p, _SPANS[span])
    arrived = tracker.backlog - memory[_BACKLOG] + seen.delivered * (1 - tracker.feedback_loss)
    memory[_BACKLOG] = tracker.backlog
    for span in range(len(_ARRIVAL_SPANS)):
        _update_mean(memory, _ARRIVALS + span, arrived, min(_ARRIVAL_SPANS[span], seen.slot + 1))


@inline
def _update_mean(memory: Floats, position: int, value: float, span: float) -> None:
    memory[position] += (value - memory[position]) / span


@kernel
def write_system_observation(
    memory: Floats, layout: Record, tracker: Record, seen: Record, queue: Queue, out: Floats
) -> None:
    channels, played = seen.channels, seen.idle + seen.single + seen.collided
    log_channels = max(LOGS[np.uint32(channels)], 0.5)
    is_hidden, rate = math.isnan(seen.arrival_rate), seen.arrival_rate
    if is_hidden:
        rate = max(memory[_ARRIVALS + 2], 1e-3 * channels)
    efficiency = (1 - tracker.error_prob) * (1 - tracker.feedback_loss) / math.e
    utilization = rate / (layout.mean_channels * efficiency)
    ahead, at_worst, log_p, log_replicas = _forecast(queue[: layout.delay], tracker, seen)
    crowding = math.log((ahead + rate + 1) / channels)
    variance = tracker.active_variance
    readings = Readings(
        idle=seen.idle / played,
        single=seen.single / played,
        collided=seen.collided / played,
        delivered=seen.delivered / played,
        log_p=_log(seen.p) / 3,
        log_replicas=LOGS[np.uint32(seen.replicas)] / log_channels,
        announced_log_p=_log(seen.announced_p) / LOG_P_RANGE,
        announced_log_replicas=LOGS[np.uint32(seen.announced_replicas)] / log_channels,
        pending_log_p=log_p / 3,
        pending_log_replicas=log_replicas / log_channels,
        single_level=4.0 * memory[_SINGLE] - 1,
        single_trend_32=8.0 * (memory[_SINGLE] - memory[_SINGLE + 1]),
        single_trend_128=8.0 * (memory[_SINGLE + 1] - memory[_SINGLE + 2]),
        single_trend_512=4.0 * (memory[_SINGLE + 2] - memory[_SINGLE + 3]),
        collided_level=4.0 * memory[_COLLIDED] - 1,
        collided_trend_32=8.0 * (memory[_COLLIDED] - memory[_COLLIDED + 1]),
        held_back_8=np.float64(memory[_HELD_BACK]),
        held_back_128=np.float64(memory[_HELD_BACK + 2]),
        held_back_512=np.float64(memory[_HELD_BACK + 3]),
        backlog=2 * tracker.backlog / (tracker.backlog + 2) - 1,
        sure_backlog=2 * tracker.sure_backlog / (tracker.sure_backlog + 2) - 1,
        unheard=_softened(_undelivered(tracker, seen, played)),
        crowding=math.log((tracker.active + 1) / channels) / 2,
        uncertainty=(variance - tracker.active) / (variance + tracker.active + 1e-9),
        surprise=tracker.surprise / 2,
        backlog_ahead=2 * ahead / (ahead + 2) - 1,
        crowding_ahead_wide=crowding / LOG_P_RANGE,
        crowding_ahead_narrow=crowding / 2,
        crowding_ahead_in_channels=crowding / log_channels,
        crowding_ahead_linear=(ahead + rate) / channels - 1,
        risk_ahead=_log((at_worst + rate + 1) / (ahead + rate + 1)) / 2,
        utilization=2 * utilization - 1,
        log_utilization=math.log(utilization + 1e-9) / 2.5 + 0.5,
        log_arrival_rate=math.log(rate + 1e-9) / 4,
        rate_trend=is_hidden * _trend(tracker.arrival_rate, rate, 16),
        rate_trend_4=is_hidden * _trend(memory[_ARRIVALS], rate, 8),
        rate_trend_16=is_hidden * _trend(memory[_ARRIVALS + 1], rate, 32),
        rate_trend_256=is_hidden * _trend(memory[_ARRIVALS + 3], rate, 128),
        rate_trend_1024=is_hidden * _trend(memory[_ARRIVALS + 4], rate, 128),
        error_prob=3 * tracker.error_prob / (tracker.error_prob + 0.5) - 1,
        log_channels=LOGS[np.uint32(channels)] / math.log(32) - 1,
        inverse_channels=8 / (channels + 1) - 1,
        spare_channels=2 * (channels / layout.mean_channels - 1),
        interval_phase=seen.slot % layout.interval / layout.interval,
    )
    for position in range(_READINGS):
        out[position] = min(max(readings[position], -1.0), 1.0)
    for position in range(_CONSTANT_ENTRIES):
        out[_READINGS + position] = layout.entries[position]


@inline
def _forecast(queue: Queue, tracker: Record, seen: Record) -> tuple[float, float, float, float]:
    """Play the announcements that do not apply yet on the estimates.

    Returns the backlog after them, as expected and one standard deviation above that, and their
    mean log p and mean log K.
    """
    expected, rate = tracker.backlog, tracker.arrival_rate
    at_worst = expected + math.sqrt(max(tracker.active_variance - rate, 0.0))
    excess = math.sqrt(rate / max(len(queue), 1) + tracker.rate_variance)
    log_p = log_replicas = 0.0
    for ahead in range(len(queue)):
        control = under_way(queue, seen.slot, ahead)
        channels = min(control.channels, seen.channels)
        # Stored agents learned on announcements of single precision.
        p, replicas = np.float64(np.float32(control.p)), float(min(control.replicas, channels))
        log_free = math.log1p(-min(p * replicas / channels, 0.999))
        expected = _fluid_slot(tracker, expected, rate, p, replicas, log_free)
        at_worst = _fluid_slot(tracker, at_worst, rate + excess, p, replicas, log_free)
        log_p += _log(p) / len(queue)
        log_replicas += _log(replicas) / len(queue)
    return expected, at_worst, log_p, log_replicas


@inline
def _fluid_slot(
    tracker: Record, backlog: float, rate: float, p: float, replicas: float, log_free: float
) -> float:
    """The backlog after a slot, with every count replaced by its mean.

    `log_free` is the logarithm of the chance that another device leaves a given channel alone.
    """
    active = backlog + rate
    others = active - min(backlog, 1.0) * backlog / (active + 1e-9)
    intact = (1 - tracker.error_prob) * math.exp(others * log_free)
    heard = intact if replicas == 1 else 1 - (1 - intact) ** int(replicas)
    return float(active * (1 - p * heard * (1 - tracker.feedback_loss)))


@inline
def _undelivered(tracker: Record, seen: Record, channels: int) -> float:
    """The transmitters that the last counts imply, less those that were delivered."""
    sent = float(seen.single)
    if seen.collided > 0:
        least = max(seen.delivered * seen.replicas, seen.single + 2 * seen.collided) / channels
        false_collision_prob = tracker.error_prob * tracker.errors_as_collisions
        sent += seen.collided * collision_moments(least, false_collision_prob)[0]
    return float(sent / seen.replicas - seen.delivered)


@inline
def _trend(other: float, rate: float, slots: float) -> float:
    """How far `other` lies from `rate`, in standard deviations of a mean over `slots`."""
    return _softened((other - rate) * math.sqrt(slots / (rate + 0.05)))


@inline
def _softened(value: float) -> float:
    """Maps any number into (−1, 1)."""
    return value / (abs(value) + 3)


@inline
def _log(value: float) -> float:
    return 0.0 if value == 1 else math.log(value + 1e-30)
