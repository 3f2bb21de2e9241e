"""The observation modes. All are computed from what the base station sees, but for `oracle`'s N."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mcra_gym.channel.state import of_lane, with_row
from mcra_gym.control import Setting
from mcra_gym.control.tracking import new_trackers, track
from mcra_gym.envs.actions import P_DECADES
from mcra_gym.support.checks import InputError
from mcra_gym.support.jit import Record, inline, kernel, record_type

OBS_MODES = ("counts", "history", "features", "oracle")
_COUNTS, _HISTORY, _FEATURES, _ORACLE = range(4)

HISTORY_SLOTS = 4
_SLOT_ENTRIES = ("idle", "single", "collided", "delivered", "log_p", "log_replicas")
_PER_SLOT = len(_SLOT_ENTRIES)
_HISTORY_SIZE = HISTORY_SLOTS * _PER_SLOT
_LOG_P_RANGE = P_DECADES * math.log(10)

_LAYOUT = record_type(mode="i8", size="i8", max_channels="i8", interval="i8", channels_vary="?")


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
    utilization: float
    log_arrival_rate: float
    error_prob: float
    log_channels: float
    inverse_channels: float
    interval_phase: float


_ESTIMATES = len(Estimates._fields)
FEATURE_NAMES = (
    *(f"{name}_{age}" for age in range(1, HISTORY_SLOTS + 1) for name in _SLOT_ENTRIES),
    *Estimates._fields,
)


class Observer(NamedTuple):
    """A mode, with what it remembers of each lane."""

    layout: NDArray[np.void]  # read it with `of_lane`
    history: NDArray[np.float32]
    trackers: NDArray[np.void]


def observation_space(obs_mode: str, setting: Setting) -> spaces.Box:
    varying = int(setting.channels_vary)
    if obs_mode == "features":
        return spaces.Box(-1, 1, (_HISTORY_SIZE + _ESTIMATES,), np.float32)
    if obs_mode == "history":
        return spaces.Box(0, 1, (_HISTORY_SIZE + varying,), np.float32)
    high = [setting.max_channels] * (4 + varying) + [2.0**63] * (obs_mode == "oracle")
    return spaces.Box(np.zeros(len(high), np.float32), np.array(high, np.float32))


def mode_of_space(space: spaces.Space[Any]) -> str:
    """The mode whose observation space `space` is."""
    if isinstance(space, spaces.Box) and len(space.shape) == 1:
        if space.shape[0] == _HISTORY_SIZE + _ESTIMATES:
            return "features"
        if space.shape[0] - _HISTORY_SIZE in (0, 1):
            return "history"
        if space.shape[0] in (4, 5, 6):
            return "oracle" if space.high[-1] > space.high[0] else "counts"
    raise InputError(f"no obs_mode has the space {space}: wrap the policy in mcra_gym.EnvPolicy")


def new_observer(obs_mode: str, setting: Setting, lanes: int, tracks: bool = False) -> Observer:
    """With `tracks`, it keeps the running estimates also where the mode does not show them."""
    mode, (size,) = OBS_MODES.index(obs_mode), observation_space(obs_mode, setting).shape
    layout = (mode, size, setting.max_channels, setting.feedback_interval, setting.channels_vary)
    return Observer(
        np.array([layout], _LAYOUT),
        np.zeros((lanes if mode in (_HISTORY, _FEATURES) else 0, _HISTORY_SIZE), np.float32),
        new_trackers(setting, lanes if tracks or mode == _FEATURES else 0),
    )


def with_setting(
    observer: Observer, setting: Setting, lanes: NDArray[np.int64], all_lanes: int
) -> Observer:
    """`observer`, with `lanes` set to start in `setting`."""
    fresh = new_observer(OBS_MODES[observer.layout["mode"][0]], setting, 1, tracks=True)
    if len(observer.trackers):
        observer.trackers[lanes] = fresh.trackers
    return observer._replace(layout=with_row(observer.layout, fresh.layout, lanes, all_lanes))


@inline
def observe(
    observer: Observer, lane: int, seen: Record, active: int, out: NDArray[np.float32]
) -> None:
    """Take in one slot and write the lane's observation. Only `oracle` reads `active`."""
    layout = of_lane(observer.layout, lane)
    if len(observer.trackers) > 0:
        track(observer.trackers[lane], seen)
    if layout.mode == _COUNTS or layout.mode == _ORACLE:
        out[0], out[1], out[2], out[3] = seen.idle, seen.single, seen.collided, seen.delivered
        if layout.channels_vary:
            out[4] = seen.channels
        if layout.mode == _ORACLE:
            out[layout.size - 1] = active
        return
    _write_history(observer.history[lane], seen, out)
    if layout.mode == _FEATURES:
        _write_estimates(observer.trackers[lane], seen, layout.interval, out[_HISTORY_SIZE:])
    elif layout.channels_vary:
        out[_HISTORY_SIZE] = seen.channels / layout.max_channels


@kernel
def observe_all(
    observer: Observer, seen: NDArray[np.void], active: NDArray[np.int64], out: NDArray[np.float32]
) -> None:
    for lane in range(len(seen)):
        observe(observer, lane, seen[lane], active[lane], out[lane])


@kernel
def _write_history(history: NDArray[np.float32], seen: Record, out: NDArray[np.float32]) -> None:
    """Newest slot first: the counts over M, then the announced p and K on log scales."""
    if seen.slot > 0:
        for position in range(_HISTORY_SIZE - 1, _PER_SLOT - 1, -1):
            history[position] = history[position - _PER_SLOT]
    share = 1 / (seen.idle + seen.single + seen.collided)
    history[0], history[1] = seen.idle * share, seen.single * share
    history[2], history[3] = seen.collided * share, seen.delivered * share
    history[4] = history[5] = 0.0
    if seen.announced_p < 1:
        history[4] = min(-math.log(seen.announced_p) / _LOG_P_RANGE, 1.0)
    if seen.announced_replicas > 1:
        history[5] = min(math.log(seen.announced_replicas) / abs(math.log(share)), 1.0)
    if seen.slot == 0:
        for position in range(_PER_SLOT, _HISTORY_SIZE):
            history[position] = history[position - _PER_SLOT]
    for position in range(_HISTORY_SIZE):
        out[position] = history[position]


@kernel
def _write_estimates(
    tracker: Record, seen: Record, interval: int, out: NDArray[np.float32]
) -> None:
    channels, active, rate = seen.channels, tracker.active, tracker.arrival_rate
    log_channels = math.log(channels)
    log_crowding = math.log(active + 1) - log_channels
    estimates = Estimates(
        crowding_wide=log_crowding / _LOG_P_RANGE,
        crowding_narrow=log_crowding / 2,
        crowding_in_channels=log_crowding / max(log_channels, 0.5),
        crowding_linear=(active - channels) / channels,
        uncertainty=(tracker.active_variance - active) / (tracker.active_variance + active + 1e-9),
        backlog=2 * tracker.backlog / (tracker.backlog + 2) - 1,
        sure_backlog=tracker.sure_backlog / 2 - 1,
        surprise=tracker.surprise / 2,
        utilization=2 * rate * math.e / (channels * (1 - tracker.error_prob)) - 1,
        log_arrival_rate=math.log(rate + 1e-9) / 4,
        error_prob=3 * tracker.error_prob / (tracker.error_prob + 0.5) - 1,
        log_channels=log_channels / math.log(32) - 1,
        inverse_channels=8 / channels - 1,
        interval_phase=seen.slot % interval / interval if interval > 1 else 0.0,
    )
    for position in range(_ESTIMATES):
        out[position] = min(max(estimates[position], -1.0), 1.0)
