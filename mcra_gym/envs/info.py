"""The entries of `info`. A count is a field of `Counts` and a line of `lane_counts`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.dynamics import active_devices
from mcra_gym.channel.state import State
from mcra_gym.support.jit import inline, kernel


class Counts(NamedTuple):
    """The entries that are whole numbers. The only other one is `p`."""

    backlog: int
    active: int
    arrivals: int
    delivered: int
    channels: int
    replicas: int
    replicas_sent: int
    dropped: int


@inline
def lane_counts(state: State, lane: int) -> tuple[int, ...]:
    """`Counts` as a plain tuple, which a kernel hands to Python much faster than a named one."""
    hidden, seen = state.hidden[lane], state.seen[lane]
    counts = Counts(  # all must be int64, for a kernel to loop over them
        backlog=hidden.backlog,
        active=active_devices(hidden),
        arrivals=hidden.arrivals,
        delivered=hidden.delivered,
        channels=int(np.int64(seen.channels)),
        replicas=int(np.int64(seen.replicas)),
        replicas_sent=hidden.replicas_sent,
        dropped=int(np.int64(hidden.dropped)),
    )
    return counts[:]


INFO_KEYS = (*Counts._fields, "p")
_COUNTS = len(Counts._fields)

Infos = tuple[NDArray[np.int64], NDArray[np.float64]]  # the counts by (key, lane), and p by lane


def new_infos(lanes: int) -> Infos:
    # A lane's counts are neighbours in memory, which makes them cheaper to write.
    return np.empty((lanes, _COUNTS), np.int64).T, np.empty(lanes)


@inline
def write_info(state: State, lane: int, infos: Infos) -> None:
    all_counts, all_p = infos
    counts, out = lane_counts(state, lane), all_counts[:, lane]
    for position in range(_COUNTS):
        out[position] = counts[position]
    all_p[lane] = state.seen[lane].p


@kernel
def write_infos(state: State, infos: Infos) -> None:
    for lane in range(len(state.seen)):
        write_info(state, lane, infos)


def _dict_builder(arguments: str, entries: dict[str, str]) -> Callable[..., dict[str, Any]]:
    """A function of `arguments` that returns a dict with the given expression under each key.

    It is made from source text, as the methods of a dataclass are, because `dict(zip(...))` would
    add a tenth to the time of a step.
    """
    items = ", ".join(f"{key!r}: {expression}" for key, expression in entries.items())
    builder: Callable[..., dict[str, Any]] = eval(f"lambda {arguments}: {{{items}}}")
    return builder


_VALUES = {key: f"counts[{row}]" for row, key in enumerate(Counts._fields)} | {"p": "p"}
_MASKS = {f"_{key}": f"masks[{row}]" for row, key in enumerate(INFO_KEYS)}
single_info = _dict_builder("counts, p", _VALUES)
# Beside each entry, Gymnasium's vector environments have a mask of the lanes for which it holds.
vector_info = _dict_builder("counts, p, masks", _VALUES | _MASKS)
