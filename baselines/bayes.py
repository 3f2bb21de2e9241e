"""The controller that keeps the posterior of N."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcra_gym.control import Setting, View
from mcra_gym.control.model_based import ModelBased, Scope, model_scope
from mcra_gym.filters.distributions import Array, assign, convolve, normal_law, poisson_law, reach
from mcra_gym.filters.occupancy import Occupancy, channels_of, most_senders, occupancy, prepare
from mcra_gym.filters.posterior import (
    NEGLIGIBLE,
    UNEXPLAINED,
    backlog_after,
    likelihood_by_senders,
    thin_likelihood,
)
from mcra_gym.filters.tracking import least_p, new_trackers, track
from mcra_gym.scenario.coverage import ARRIVALS, CONDITIONS, FEEDBACK, P_OR_PAIR, Coverage, facts_of
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError
from mcra_gym.support.jit import Record, inline, kernel
from mcra_gym.theory.success import loss_probabilities

from .tables import error_index, error_probs

COVERAGE = Coverage(
    *ARRIVALS, *CONDITIONS, *FEEDBACK, "drop_penalty", "channel_price", controls=P_OR_PAIR
)
MAX_CHANNELS = 64

_CROWDED = 0.6  # the share of the grid above which the running estimate takes over


class Memory(NamedTuple):
    beliefs: NDArray[np.float64]  # [lane, N]
    sizes: NDArray[np.int64]  # of each belief; 0 while the running estimate stands in for it
    trackers: NDArray[np.void]
    work: NDArray[np.float64]


class Failures(NamedTuple):
    """How many of n transmitters are expected to fail with K replicas, at `starts[K] + n`."""

    starts: NDArray[np.int64]
    expected: Array  # [γ, column]


class Bayes(ModelBased):
    """Keeps the posterior of N, and picks the (p, K) with the most expected deliveries.

    The posterior lives on a grid of 8M + 60 counts. Beyond it, or when it cannot explain a slot,
    the normal approximation of the running estimates takes over and later seeds it again. They
    also give λ and γ where they are hidden.
    """

    _has_replicas = True

    def _scope(self, setting: Setting) -> Scope:
        return model_scope(self, COVERAGE)

    def reset(self, setting: Setting, lanes: int) -> None:
        fewest, most = setting.channel_range
        checks.whole_number("channels for Bayes", most, 1, MAX_CHANNELS)
        if setting.collisions_as_idle:
            raise InputError(
                "Bayes has no model of collisions_as_idle, and takes a jam for silence"
            )
        self._scope(setting).warn(facts_of(setting))
        self._tables = [
            (occupancy(channels), _failures(channels, error_probs(setting)))
            for channels in range(fewest, most + 1)
        ]
        beliefs, sizes = np.zeros((lanes, 8 * most + 60)), np.zeros(lanes, np.int64)
        work = np.zeros((4, beliefs.shape[1]))
        self._memory = Memory(beliefs, sizes, new_trackers(setting, lanes), work)
        self._least_p, self._has_replicas = least_p(setting), setting.max_replicas > 1

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        p, replicas = controls = np.empty((2, len(view)))
        for table, _ in self._tables:
            _remember(self._memory, table, view.records)
        for _, failures in self._tables:
            _choose(self._memory, failures, self._has_replicas, view.records, controls)
        return np.maximum(p, self._least_p), replicas


@lru_cache(maxsize=64)
def _failures(channels: int, error_probs: tuple[float, ...]) -> Failures:
    sizes = [most_senders(channels, replicas) for replicas in range(1, channels + 1)]
    starts = np.cumsum([0, 0, *sizes])
    expected = np.zeros((len(error_probs), starts[-1]))
    for replicas, size in enumerate(sizes, 1):
        loss = loss_probabilities(size - 1, channels, error_probs, replicas, "exact")
        expected[:, starts[replicas] + 1 : starts[replicas + 1]] = np.arange(1, size) * loss
    return Failures(starts, expected)


@kernel
def _remember(memory: Memory, table: Occupancy, views: NDArray[np.void]) -> None:
    """Take in the last slot, in the lanes where it had the channels of `table`."""
    backlog, arrivals = memory.work[0], memory.work[1]
    for lane in range(len(views)):
        seen, tracker, belief = views[lane], memory.trackers[lane], memory.beliefs[lane]
        if seen.idle + seen.single + seen.collided != channels_of(table):
            continue
        track(tracker, seen)
        size, memory.sizes[lane] = memory.sizes[lane], 0
        if tracker.active > _CROWDED * len(belief):
            continue
        if seen.slot == 0:
            backlog[0], size = 1.0, 1
        elif size > 0:
            size = _observe(belief[:size], table, tracker, seen, memory.work)
        if size == 0:
            normal_law(tracker.backlog, tracker.active_variance + 1, backlog)
            size = len(backlog)
        most_arrivals = poisson_law(tracker.arrival_rate, NEGLIGIBLE, arrivals)
        active = belief[: size + most_arrivals - 1]
        convolve(arrivals[:most_arrivals], backlog[:size], NEGLIGIBLE, active)
        memory.sizes[lane] = reach(active, NEGLIGIBLE)


@inline
def _observe(active: Array, table: Occupancy, tracker: Record, seen: Record, work: Array) -> int:
    """Write the law of the backlog to `work[0]`. Returns its size, or 0 on a surprise."""
    prepare(table, seen.replicas)
    by_senders = work[1, : len(active)]
    likelihood_by_senders(table, tracker, seen, by_senders)
    likelihood = by_senders[: thin_likelihood(by_senders, seen.p, work[2:])]
    if len(likelihood) <= seen.delivered:
        return 0
    backlog = work[0, : len(likelihood)]
    total = backlog_after(
        active, likelihood, seen.delivered, tracker.feedback_loss, backlog, work[3]
    )
    if total < UNEXPLAINED:
        return 0
    assign(backlog, 1 / total, backlog)
    return reach(backlog, NEGLIGIBLE)


@kernel
def _choose(
    memory: Memory,
    tables: Failures,
    has_replicas: bool,
    views: NDArray[np.void],
    controls: NDArray[np.float64],
) -> None:
    """Choose in the lanes whose coming slot has the channels of `tables`."""
    channels = len(tables.starts) - 2
    for lane in range(len(views)):
        if views[lane].channels != channels:
            continue
        tracker, belief = memory.trackers[lane], memory.beliefs[lane, : memory.sizes[lane]]
        p, replicas = channels / tracker.active, 1
        if len(belief) > 0:
            failures = tables.expected[error_index(tracker.error_prob, len(tables.expected))]
            replicas = _best_replicas(belief, tables.starts, failures) if has_replicas else 1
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
