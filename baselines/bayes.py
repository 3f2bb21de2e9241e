"""The controller that keeps the posterior of N."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcra_gym.control import Controller, Setting, View
from mcra_gym.control.tracking import PRIOR_ERROR_PROB, new_trackers, track
from mcra_gym.support import checks
from mcra_gym.support.jit import kernel

from .belief import arrive, assume_normal, condition, depart
from .occupancy import Tables, tabulate
from .tables import error_index, error_probs

MAX_CHANNELS = 64

_HANDOVER = 0.6  # the share of the grid above which the running estimate takes over


class Memory(NamedTuple):
    beliefs: NDArray[np.float64]  # [lane, N]
    sizes: NDArray[np.int64]  # of each belief; 0 while the running estimate stands in for it
    trackers: NDArray[np.void]
    work: NDArray[np.float64]


class Bayes(Controller):
    """Keeps the posterior of N, and picks the (p, K) with the most expected deliveries.

    The posterior lives on a grid of 8M + 60 counts. Beyond it, or when it cannot explain a slot,
    the normal approximation of the running estimates takes over and later seeds it again. They
    also give λ and γ where they are hidden.
    """

    def reset(self, setting: Setting, lanes: int) -> None:
        fewest, most = setting.channel_range
        checks.whole_number("channels for Bayes", most, 1, MAX_CHANNELS)
        error_prob = PRIOR_ERROR_PROB if setting.error_prob is None else setting.error_prob
        false_collision_prob = error_prob if setting.errors_as_collisions else 0.0
        self._tables = {
            channels: tabulate(channels, error_probs(setting), false_collision_prob)
            for channels in range(fewest, most + 1)
        }
        beliefs, sizes = np.zeros((lanes, 8 * most + 60)), np.zeros(lanes, np.int64)
        self._memory = Memory(beliefs, sizes, new_trackers(setting, lanes), beliefs[0].copy())

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        p, replicas = controls = np.empty((2, len(view)))
        for tables in self._tables.values():
            _remember(self._memory, tables, view.records)
        for tables in self._tables.values():
            _choose(self._memory, tables, view.records, controls)
        return p, replicas


@kernel
def _remember(memory: Memory, tables: Tables, views: NDArray[np.void]) -> None:
    """Take in the last slot, in the lanes where it had the channels of `tables`."""
    for lane in range(len(views)):
        seen, tracker, belief = views[lane], memory.trackers[lane], memory.beliefs[lane]
        if seen.idle + seen.single + seen.collided != len(tables.starts) - 2:
            continue
        track(tracker, seen)
        size, memory.sizes[lane] = memory.sizes[lane], 0
        if tracker.active > _HANDOVER * len(belief):
            continue
        if seen.slot == 0:
            belief[0], size = 1.0, 1
        elif size > 0 and condition(belief, size, tables, seen, memory.work):
            size = depart(belief, size, seen.delivered, tracker.feedback_loss)
        else:
            size = assume_normal(belief, tracker.backlog, tracker.active_variance + 1)
        memory.sizes[lane] = arrive(belief, size, tracker.arrival_rate, memory.work)


@kernel
def _choose(
    memory: Memory, tables: Tables, views: NDArray[np.void], controls: NDArray[np.float64]
) -> None:
    """Choose in the lanes whose coming slot has the channels of `tables`."""
    channels = len(tables.starts) - 2
    for lane in range(len(views)):
        if views[lane].channels != channels:
            continue
        tracker, belief = memory.trackers[lane], memory.beliefs[lane, : memory.sizes[lane]]
        p, replicas = channels / tracker.active, 1
        if len(belief) > 0:
            failures = tables.failures[error_index(tracker.error_prob, len(tables.failures))]
            replicas = _best_replicas(belief, tables.starts, failures)
            p = _best_p(belief, channels) if replicas == 1 else 1.0
        controls[0, lane], controls[1, lane] = p, replicas


@kernel
def _best_replicas(
    belief: NDArray[np.float64], starts: NDArray[np.int64], failures: NDArray[np.float64]
) -> int:
    """The K with the fewest expected failures at p = 1. They fall with K, and then rise."""
    least = math.inf
    for replicas in range(1, len(starts) - 1):
        expected = 0.0
        for active in range(len(belief)):
            column = starts[replicas] + active
            expected += belief[active] * (
                failures[column] if column < starts[replicas + 1] else active
            )
        if expected >= least:
            return replicas - 1
        least = expected
    return len(starts) - 2


@kernel
def _best_p(belief: NDArray[np.float64], channels: int) -> float:
    """The p that maximizes E[N·p·(1 − p/M)^(N−1)].

    There p = M / E[N], the mean being weighted by each N's share of the deliveries.
    """
    p = 0.0
    for _ in range(6):
        weight = weighted_active = 0.0
        quiet = 1.0
        for active in range(1, len(belief)):
            weight += belief[active] * active * quiet
            weighted_active += belief[active] * active * active * quiet
            quiet *= 1 - min(p / channels, 0.999)
        previous, p = p, channels * weight / weighted_active if weight > 0 else 1.0
        if p >= 1 or abs(p - previous) < 0.002 * p:
            break
    return min(p, 1.0)
