"""The observation modes. All are computed from what the base station sees, but for `oracle`'s N."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mcra_gym.channel.state import of_lane, widened, with_row
from mcra_gym.control import Setting
from mcra_gym.control.tracking import new_trackers, track
from mcra_gym.modes import system_observation
from mcra_gym.modes.actions import LOGS
from mcra_gym.modes.system_observation import LOG_P_RANGE, SYSTEM_NAMES, remember, write_outlook
from mcra_gym.support.checks import InputError, one_of
from mcra_gym.support.jit import Record, inline, kernel, move, record_type

OBS_MODES = ("counts", "history", "features", "oracle", "system")
TRACKED_MODES = ("features", "system")  # they keep the running estimates
_COUNTS, _HISTORY, _FEATURES, _ORACLE, _SYSTEM = range(5)

HISTORY_SLOTS = 4
_SLOT_ENTRIES = ("idle", "single", "collided", "delivered", "log_p", "log_replicas")
_PER_SLOT = len(_SLOT_ENTRIES)
_HISTORY_SIZE = HISTORY_SLOTS * _PER_SLOT

# Of each number of channels, since a division costs more than a look-up.
_INVERSES, _INVERSE_LOGS = 1 / np.arange(len(LOGS)).clip(1), 1 / LOGS.clip(1e-9)

_LAYOUT = record_type(
    mode="i8",
    size="i8",
    max_channels="i8",
    interval="i8",
    channels_vary="?",
    conditions_change="?",
    cell=system_observation.CELL,
)


class Crowd(NamedTuple):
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
    *Crowd._fields,
    *Conditions._fields,
)
_FEATURES_SIZE = len(FEATURE_NAMES)


class Observer(NamedTuple):
    """A mode, with what it remembers of each lane."""

    layout: NDArray[np.void]  # read it with `of_lane`
    memory: NDArray[np.float32]  # a row for each lane, unless the mode has none
    trackers: NDArray[np.void]


def observation_space(obs_mode: str, setting: Setting) -> spaces.Box:
    varying = int(setting.channels_vary)
    if obs_mode == "features":
        return spaces.Box(-1, 1, (_FEATURES_SIZE,), np.float32)
    if obs_mode == "system":
        return spaces.Box(-1, 1, (len(SYSTEM_NAMES),), np.float32)
    if obs_mode == "history":
        return spaces.Box(0, 1, (_HISTORY_SIZE + varying,), np.float32)
    high = [setting.max_channels] * (4 + varying) + [2.0**63] * (obs_mode == "oracle")
    return spaces.Box(np.zeros(len(high), np.float32), np.array(high, np.float32))


def mode_of_space(space: spaces.Space[Any]) -> str:
    """The mode whose observation space `space` is. Only an older model's is known by its size."""
    if "obs_mode" in vars(space):
        return one_of("obs_mode", vars(space)["obs_mode"], OBS_MODES)
    if isinstance(space, spaces.Box) and len(space.shape) == 1:
        if space.shape[0] == _FEATURES_SIZE:
            return "features"
        if space.shape[0] == len(SYSTEM_NAMES):
            return "system"
        if space.shape[0] - _HISTORY_SIZE in (0, 1):
            return "history"
        if space.shape[0] in (4, 5, 6):
            return "oracle" if space.high[-1] > space.high[0] else "counts"
    raise InputError(f"no obs_mode has the space {space}: wrap the policy in mcra_gym.EnvPolicy")


def new_observer(obs_mode: str, setting: Setting, lanes: int, tracks: bool = False) -> Observer:
    """With `tracks`, it keeps the running estimates also where the mode does not show them."""
    mode, (size,) = OBS_MODES.index(obs_mode), observation_space(obs_mode, setting).shape
    columns = system_observation.memory_size(setting) if mode == _SYSTEM else size
    is_hidden = setting.load is None or setting.error_prob is None
    changes = is_hidden or setting.channels_vary or setting.feedback_interval > 1
    layout = (mode, size, setting.max_channels, setting.feedback_interval, setting.channels_vary)
    return Observer(
        np.array([(*layout, changes, system_observation.cell_of(setting))], _LAYOUT),
        np.zeros((0 if mode in (_COUNTS, _ORACLE) else lanes, columns), np.float32),
        new_trackers(setting, lanes if tracks or obs_mode in TRACKED_MODES else 0),
    )


def with_setting(
    observer: Observer, setting: Setting, lanes: NDArray[np.int64], all_lanes: int
) -> Observer:
    """`observer`, with `lanes` set to start in `setting`."""
    fresh = new_observer(OBS_MODES[observer.layout["mode"][0]], setting, 1, tracks=True)
    if len(observer.trackers):
        observer.trackers[lanes] = fresh.trackers
    return observer._replace(
        layout=with_row(observer.layout, fresh.layout, lanes, all_lanes),
        memory=widened(observer.memory, fresh.memory.shape[1]),
    )


@inline
def take_in(observer: Observer, lane: int, seen: Record) -> None:
    """Let the lane's memory follow one slot."""
    layout = of_lane(observer.layout, lane)
    if len(observer.trackers) > 0:
        track(observer.trackers[lane], seen)
    if layout.mode == _SYSTEM:
        remember(observer.memory[lane], layout.cell, observer.trackers[lane], seen)
    elif layout.mode == _FEATURES or layout.mode == _HISTORY:
        memory = observer.memory[lane]
        _add_to_history(memory, seen)
        if layout.mode == _FEATURES:
            _note_estimates(observer.trackers[lane], seen, layout, memory[_HISTORY_SIZE:])


@inline
def write_observation(
    observer: Observer,
    lane: int,
    seen: Record,
    active: int,
    out: NDArray[np.float32],
    keeps_estimates: bool,
) -> None:
    """Only `oracle` reads `active`. `keeps_estimates` may be off if nothing is taken in."""
    layout = of_lane(observer.layout, lane)
    if not keeps_estimates or layout.mode == _COUNTS or layout.mode == _ORACLE:
        out[0], out[1], out[2], out[3] = seen.idle, seen.single, seen.collided, seen.delivered
        if layout.channels_vary:
            out[4] = seen.channels
        if layout.mode == _ORACLE:
            out[layout.size - 1] = active
    elif layout.mode == _FEATURES:
        move(out, observer.memory[lane], _FEATURES_SIZE)
    elif layout.mode == _HISTORY:
        move(out, observer.memory[lane], _HISTORY_SIZE)
        if layout.channels_vary:
            out[_HISTORY_SIZE] = seen.channels / layout.max_channels
    else:
        memory, tracker = observer.memory[lane], observer.trackers[lane]
        write_outlook(memory, layout.cell, layout.interval, tracker, seen, out)


@kernel
def observe_all(
    observer: Observer, seen: NDArray[np.void], active: NDArray[np.int64], out: NDArray[np.float32]
) -> None:
    for lane in range(len(seen)):
        take_in(observer, lane, seen[lane])
        write_observation(observer, lane, seen[lane], active[lane], out[lane], True)


@inline
def _add_to_history(history: NDArray[np.float32], seen: Record) -> None:
    """Newest slot first: the counts over M, then the announced p and K on log scales."""
    move(history[_PER_SLOT:], history, _HISTORY_SIZE - _PER_SLOT)
    channels = np.uint32(seen.idle + seen.single + seen.collided)
    share = _INVERSES[channels]
    history[0], history[1] = seen.idle * share, seen.single * share
    history[2], history[3] = seen.collided * share, seen.delivered * share
    history[4] = 0.0
    if seen.announced_p < 1:
        history[4] = min(math.log(seen.announced_p) * (-1 / LOG_P_RANGE), 1.0)
    history[5] = min(LOGS[np.uint32(seen.announced_replicas)] * _INVERSE_LOGS[channels], 1.0)
    if seen.slot == 0:
        for position in range(_PER_SLOT, _HISTORY_SIZE):
            history[position] = history[position - _PER_SLOT]


@inline
def _note_estimates(
    tracker: Record, seen: Record, layout: Record, out: NDArray[np.float32]
) -> None:
    channels, active, variance = np.uint32(seen.channels), tracker.active, tracker.active_variance
    log_crowding = math.log(active + 1) - LOGS[channels]
    crowd = Crowd(
        crowding_wide=log_crowding * (1 / LOG_P_RANGE),
        crowding_narrow=log_crowding / 2,
        crowding_in_channels=log_crowding * min(_INVERSE_LOGS[channels], 2.0),
        crowding_linear=active * _INVERSES[channels] - 1,
        uncertainty=(variance - active) / (variance + active + 1e-9),
        backlog=2 * tracker.backlog / (tracker.backlog + 2) - 1,
        sure_backlog=tracker.sure_backlog / 2 - 1,
        surprise=tracker.surprise / 2,
    )
    _write_clipped(crowd, out)
    if seen.slot == 0 or layout.conditions_change:
        _note_conditions(tracker, seen, layout.interval, out[len(crowd) :])


@kernel
def _note_conditions(
    tracker: Record, seen: Record, interval: int, out: NDArray[np.float32]
) -> None:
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
def _write_clipped(values: tuple[float, ...], out: NDArray[np.float32]) -> None:
    for position in range(len(values)):
        out[position] = min(max(values[position], -1.0), 1.0)
