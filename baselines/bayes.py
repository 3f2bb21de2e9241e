"""The controller that keeps the posterior of N."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcra_gym import checks
from mcra_gym.channel.state import record_type
from mcra_gym.control import Controller, Setting, View
from mcra_gym.jit import Record, kernel
from mcra_gym.tracking import PRIOR_ERROR_PROB, new_trackers, track

from .belief import arrive, assume_normal, condition, depart
from .occupancy import Tables, tabulate
from .tables import error_index, error_probs

MAX_CHANNELS = 64

_LANE = record_type(size="i8", is_lost="?")
_HANDOVER = 0.6  # the share of the grid above which the running estimate takes over


class Bayes(Controller):
    """Keeps the posterior of N, and picks the (p, K) with the most expected deliveries.

    The posterior lives on a grid of 8M + 60 counts. Beyond it, or when it cannot explain a slot,
    the normal approximation of `mcra_gym.tracking` takes over and later seeds it again. The same
    module estimates λ and γ where they are hidden.
    """

    def reset(self, setting: Setting, lanes: int) -> None:
        fewest, most = setting.channel_range
        checks.whole_number("channels for Bayes", most, 1, MAX_CHANNELS)
        error_prob = PRIOR_ERROR_PROB if setting.error_prob is None else setting.error_prob
        disguised = error_prob if setting.errors_as_collisions else 0.0
        self._tables = {
            channels: tabulate(channels, error_probs(setting), disguised)
            for channels in range(fewest, most + 1)
        }
        self._beliefs = np.zeros((lanes, 8 * most + 60))
        self._work = np.zeros(8 * most + 60)
        self._lanes = np.zeros(lanes, _LANE)
        self._trackers = new_trackers(setting, lanes)

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        p, replicas = np.empty(len(view)), np.empty(len(view))
        memory = self._beliefs, self._lanes, self._trackers
        for channels, tables in self._tables.items():
            _update_lanes(channels, tables, *memory, view.records, self._work)
        for channels, tables in self._tables.items():
            _choose_lanes(channels, tables, *memory, view.records, p, replicas)
        return p, replicas


@kernel
def _update_lanes(
    channels: int,
    tables: Tables,
    beliefs: NDArray[np.float64],
    lanes: NDArray[np.void],
    trackers: NDArray[np.void],
    views: NDArray[np.void],
    work: NDArray[np.float64],
) -> None:
    """Update the lanes whose last slot had `channels` channels."""
    for index in range(len(views)):
        seen = views[index]
        if seen.idle + seen.single + seen.collided == channels:
            track(trackers[index], seen)
            _update(beliefs[index], lanes[index], trackers[index], tables, seen, work)


@kernel
def _update(
    belief: NDArray[np.float64],
    lane: Record,
    tracker: Record,
    tables: Tables,
    seen: Record,
    work: NDArray[np.float64],
) -> None:
    if tracker.active > _HANDOVER * len(belief):
        lane.is_lost = True
        return
    if seen.slot == 0:
        belief[0], lane.size = 1.0, 1
    elif not lane.is_lost and condition(belief, lane.size, tables, seen, work):
        lane.size = depart(belief, lane.size, seen.delivered, tracker.feedback_loss)
    else:
        lane.size = assume_normal(belief, tracker.backlog, tracker.active_variance + 1)
    lane.size, lane.is_lost = arrive(belief, lane.size, tracker.arrival_rate, work), False


@kernel
def _choose_lanes(
    channels: int,
    tables: Tables,
    beliefs: NDArray[np.float64],
    lanes: NDArray[np.void],
    trackers: NDArray[np.void],
    views: NDArray[np.void],
    p: NDArray[np.float64],
    replicas: NDArray[np.float64],
) -> None:
    """Choose for the lanes whose coming slot has `channels` channels."""
    for index in range(len(views)):
        if views[index].channels != channels:
            continue
        tracker, belief = trackers[index], beliefs[index, : lanes[index].size]
        if lanes[index].is_lost:
            p[index], replicas[index] = channels / tracker.active, 1
            continue
        failures = tables.failures[error_index(tracker.error_prob, len(tables.failures))]
        replicas[index] = _best_replicas(belief, tables.starts, failures)
        p[index] = _best_p(belief, channels) if replicas[index] == 1 else 1.0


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
