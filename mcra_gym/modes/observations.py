"""The observation modes. All are computed from what the base station sees, but for `oracle`'s N."""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.filters.tracking import track
from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.modes.books_observation import BooksObserver
from mcra_gym.modes.counts_observation import CountsObserver, OracleObserver
from mcra_gym.modes.features_observation import FeaturesObserver, HistoryObserver
from mcra_gym.modes.observer import Floats, Observer
from mcra_gym.modes.system_observation import SystemObserver
from mcra_gym.support.jit import kernel

OBS_MODES: dict[str, type[Observer]] = {
    "counts": CountsObserver,
    "history": HistoryObserver,
    "features": FeaturesObserver,
    "oracle": OracleObserver,
    "system": SystemObserver,
    "books": BooksObserver,
}


def fits_any_channels(obs_mode: str, action_mode: str) -> bool:
    """Whether the spaces and their meaning are the same for every M."""
    return OBS_MODES[obs_mode].is_scaled and ACTION_MODES[action_mode].is_normalized


@kernel
def observe_all(
    observer: Observer,
    seen: NDArray[np.void],
    queue: NDArray[np.void],
    active: NDArray[np.int64],
    out: Floats,
) -> None:
    """Take in a slot of every lane. In short loops, the processor can overlap several lanes."""
    for lane in range(len(observer.trackers)):
        track(observer.trackers[lane], seen[lane])
    for lane in range(len(seen)):
        observer.update(observer, lane, seen[lane])
    for lane in range(len(seen)):
        observer.write(observer, lane, seen[lane], queue[lane], active[lane], out[lane])
