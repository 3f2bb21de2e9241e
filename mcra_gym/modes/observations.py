"""The observation modes. All are computed from what the base station sees, but for `oracle`'s N.

A mode is an entry of `OBS_MODES` and a branch of `write_observation`. If it remembers earlier
slots, it also has a branch of `take_in`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mcra_gym.channel.state import of_lane, widened, with_row
from mcra_gym.control import Setting
from mcra_gym.control.tracking import new_trackers, track
from mcra_gym.modes import books_observation, system_observation
from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.modes.books_observation import (
    BOOKS_NAMES,
    SYSTEM_MEMORY_START,
    keep_books,
    write_book_readings,
)
from mcra_gym.modes.features_observation import (
    FEATURES_SIZE,
    HISTORY_SIZE,
    add_to_history,
    write_estimates,
)
from mcra_gym.modes.system_observation import SYSTEM_NAMES, remember, write_system_observation
from mcra_gym.slot.scratch import most_heard
from mcra_gym.support.intrinsics import move
from mcra_gym.support.jit import Record, inline, kernel, record_type


class ObsMode(NamedTuple):
    space: Callable[[Setting], spaces.Box]
    memory_size: Callable[[Setting], int] = lambda setting: 0  # the numbers that a lane keeps
    uses_estimates: bool = False  # the running ones, of `control.tracking`
    is_scaled: bool = False  # whether its entries have the same range and meaning for every M
    is_oracle: bool = False  # whether it shows hidden state
    shows_system: bool = False  # whether it has the entries of `system`, which compile slowly
    # What a lane's memory holds before its first slot, in the place of `memory_size` zeros.
    first_memory: Callable[[Setting], NDArray[np.float32]] | None = None


def _counts_space(setting: Setting, *further_bounds: float) -> spaces.Box:
    high = [setting.max_channels] * (4 + setting.channels_vary) + list(further_bounds)
    if setting.receiver:  # it may decode several replicas on one channel
        high[3] = most_heard(setting.max_channels)
    return spaces.Box(np.zeros(len(high), np.float32), np.array(high, np.float32))


OBS_MODES = {
    "counts": ObsMode(_counts_space),
    "history": ObsMode(
        lambda setting: spaces.Box(0, 1, (HISTORY_SIZE + setting.channels_vary,), np.float32),
        memory_size=lambda setting: HISTORY_SIZE,
        is_scaled=True,
    ),
    "features": ObsMode(
        lambda setting: spaces.Box(-1, 1, (FEATURES_SIZE,), np.float32),
        memory_size=lambda setting: FEATURES_SIZE,
        uses_estimates=True,
        is_scaled=True,
    ),
    "oracle": ObsMode(lambda setting: _counts_space(setting, 2.0**63), is_oracle=True),
    "system": ObsMode(
        lambda setting: spaces.Box(-1, 1, (len(SYSTEM_NAMES),), np.float32),
        memory_size=system_observation.memory_size,
        uses_estimates=True,
        is_scaled=True,
        shows_system=True,
    ),
    "books": ObsMode(
        lambda setting: spaces.Box(-1, 1, (len(BOOKS_NAMES),), np.float32),
        first_memory=books_observation.first_memory,
        uses_estimates=True,
        is_scaled=True,
        shows_system=True,
    ),
}
_COUNTS, _HISTORY, _FEATURES, _ORACLE, _SYSTEM, _BOOKS = range(len(OBS_MODES))

_LAYOUT = record_type(
    mode="i8",
    size="i8",
    max_channels="i8",
    interval="i8",
    channels_vary="?",
    conditions_change="?",  # whether the last entries of `features` must be written in each slot
    constants=system_observation.CONSTANTS,
)


class Observer(NamedTuple):
    """A mode, with what it remembers of each lane."""

    layout: NDArray[np.void]  # read it with `of_lane`
    memory: NDArray[np.float32]  # a row for each lane
    trackers: NDArray[np.void]  # the running estimates of each lane, or of none


def observation_space(obs_mode: str, setting: Setting) -> spaces.Box:
    return OBS_MODES[obs_mode].space(setting)


def fits_any_channels(obs_mode: str, action_mode: str) -> bool:
    """Whether the spaces and their meaning are the same for every M."""
    return OBS_MODES[obs_mode].is_scaled and ACTION_MODES[action_mode].is_normalized


def new_observer(
    obs_mode: str, setting: Setting, lanes: int, with_estimates: bool = False
) -> Observer:
    """`with_estimates` keeps the running estimates also where the mode does not show them."""
    mode = OBS_MODES[obs_mode]
    is_hidden = setting.load is None or setting.error_prob is None
    layout = {
        "mode": list(OBS_MODES).index(obs_mode),
        "size": mode.space(setting).shape[0],
        "max_channels": setting.max_channels,
        "interval": setting.feedback_interval,
        "channels_vary": setting.channels_vary,
        "conditions_change": is_hidden or setting.channels_vary or setting.feedback_interval > 1,
        "constants": system_observation.constants_of(setting),
    }
    memory = np.zeros((lanes, mode.memory_size(setting)), np.float32)
    if mode.first_memory:
        memory = np.tile(mode.first_memory(setting), (lanes, 1))
    return Observer(
        np.array([tuple(layout[name] for name in _LAYOUT.names or ())], _LAYOUT),
        memory,
        new_trackers(setting, lanes if with_estimates or mode.uses_estimates else 0),
    )


def with_setting(
    observer: Observer, setting: Setting, lanes: NDArray[np.int64], all_lanes: int
) -> Observer:
    """`observer`, with `lanes` set to start in `setting`."""
    obs_mode = list(OBS_MODES)[observer.layout["mode"][0]]
    fresh = new_observer(obs_mode, setting, 1, with_estimates=True)
    if len(observer.trackers):
        observer.trackers[lanes] = fresh.trackers
    memory = widened(observer.memory, fresh.memory.shape[1])
    if OBS_MODES[obs_mode].first_memory:
        memory[lanes, : fresh.memory.shape[1]] = fresh.memory
    return observer._replace(
        layout=with_row(observer.layout, fresh.layout, lanes, all_lanes), memory=memory
    )


@inline
def take_in(observer: Observer, lane: int, seen: Record, shows_system: bool = True) -> None:
    """Update the lane's memory and running estimates with one slot.

    `shows_system` is a switch, which may be off unless the mode is `system` or `books`.
    """
    if len(observer.trackers) > 0:
        track(observer.trackers[lane], seen)
    _update_memory(observer, lane, seen, shows_system)


@inline
def take_in_all(observer: Observer, seen: NDArray[np.void], shows_system: bool) -> None:
    """`take_in` for each lane. In short loops, the processor can overlap several lanes."""
    for lane in range(len(observer.trackers)):
        track(observer.trackers[lane], seen[lane])
    for lane in range(len(seen)):
        _update_memory(observer, lane, seen[lane], shows_system)


@inline
def _update_memory(observer: Observer, lane: int, seen: Record, shows_system: bool) -> None:
    layout = of_lane(observer.layout, lane)
    if shows_system and (layout.mode == _SYSTEM or layout.mode == _BOOKS):
        memory, tracker = observer.memory[lane], observer.trackers[lane]
        if layout.mode == _BOOKS:
            keep_books(memory, tracker, seen)
            memory = memory[SYSTEM_MEMORY_START:]
        remember(memory, layout.constants, tracker, seen)
    elif layout.mode == _FEATURES or layout.mode == _HISTORY:
        memory = observer.memory[lane]
        add_to_history(memory, seen)
        if layout.mode == _FEATURES:
            write_estimates(observer.trackers[lane], seen, layout, memory[HISTORY_SIZE:])


@inline
def write_observation(
    observer: Observer,
    lane: int,
    seen: Record,
    active: int,
    out: NDArray[np.float32],
    keeps_estimates: bool,
    shows_system: bool,
) -> None:
    """Only `oracle` reads `active`. `keeps_estimates` may be off if the mode has no memory."""
    layout = of_lane(observer.layout, lane)
    if not keeps_estimates or layout.mode == _COUNTS or layout.mode == _ORACLE:
        out[0], out[1], out[2], out[3] = seen.idle, seen.single, seen.collided, seen.delivered
        if layout.channels_vary:
            out[4] = seen.channels
        if layout.mode == _ORACLE:
            out[layout.size - 1] = active
    elif layout.mode == _FEATURES:
        move(out, observer.memory[lane], FEATURES_SIZE)
    elif layout.mode == _HISTORY:
        move(out, observer.memory[lane], HISTORY_SIZE)
        if layout.channels_vary:
            out[HISTORY_SIZE] = seen.channels / layout.max_channels
    elif shows_system:
        memory, tracker = observer.memory[lane], observer.trackers[lane]
        if layout.mode == _BOOKS:
            write_book_readings(memory, layout.constants.delay, layout.interval, tracker, seen, out)
            memory = memory[SYSTEM_MEMORY_START:]
        write_system_observation(memory, layout.constants, layout.interval, tracker, seen, out)


@kernel
def observe_all(
    observer: Observer, seen: NDArray[np.void], active: NDArray[np.int64], out: NDArray[np.float32]
) -> None:
    take_in_all(observer, seen, True)
    for lane in range(len(seen)):
        write_observation(observer, lane, seen[lane], active[lane], out[lane], True, True)
