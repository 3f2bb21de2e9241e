"""What traffic classes add to the observation of any mode.

To the counts they add each class's deliveries, after N_s. To a mode with scaled entries they add,
at its end, each class's share of deliveries and its latest announcement.
"""

import math

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mcra_gym.control import Setting
from mcra_gym.modes.decoding import LOG_P_RANGE
from mcra_gym.modes.observer import Floats, Observer
from mcra_gym.support.jit import inline, kernel

_COUNTS = 4  # i, s, c and N_s
_SCALED = len(("delivered", "log_p", "log_replicas", "channels", "log_backoff"))
_LOG_BACKOFF_RANGE = math.log(1000)


def observation_space(mode: type[Observer], setting: Setting) -> spaces.Box:
    space, classes = mode.space(setting), len(setting.classes or ())
    if not classes:
        return space
    if mode.is_scaled:
        place, highs = len(space.high), np.ones(classes * _SCALED)
    else:
        place, highs = _COUNTS, np.full(classes, space.high[_COUNTS - 1])
    return spaces.Box(np.insert(space.low, place, 0 * highs), np.insert(space.high, place, highs))


@inline
def write_classes(observer: Observer, classes: NDArray[np.void], out: Floats) -> None:
    """`out` begins with the mode's own entries, and `classes` has a `seen` record for each."""
    if not observer.is_scaled:
        for entry in range(len(out) - 1, _COUNTS + len(classes) - 1, -1):
            out[entry] = out[entry - len(classes)]
        for place in range(len(classes)):
            out[_COUNTS + place] = classes[place].delivered
        return
    for place in range(len(classes)):
        seen, own = classes[place], out[len(out) - (len(classes) - place) * _SCALED :]
        own[0] = min(seen.delivered / seen.channels, 1.0)
        own[1] = min(abs(math.log(max(seen.announced_p, 1e-9))) / LOG_P_RANGE, 1.0)
        own[2] = min(math.log(seen.announced_replicas) / math.log(max(seen.channels, 2)), 1.0)
        own[3] = min(seen.announced_channels / seen.channels, 1.0)
        own[4] = min(math.log1p(seen.announced_backoff) / _LOG_BACKOFF_RANGE, 1.0)


@kernel
def write_all_classes(observer: Observer, classes: NDArray[np.void], out: Floats) -> None:
    for lane in range(len(out)):
        write_classes(observer, classes[lane], out[lane])
