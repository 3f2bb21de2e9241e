"""The feasible bound for two traffic classes: policy iteration on both backlogs.

The law of a slot is exact. By inclusion and exclusion over the t replicas that are alone and
intact, the generating function of the two classes' deliveries is

    Σ over t and t₁ + t₂ = t of  M!/(M − t)! (1 − γ)ᵗ · F₁(t, t₁) · F₂(t, t₂),

where F is the coefficient of x^(t_c) in (1 − p + p·(q + (z − 1)·g(x)))^N. There q is the chance
that a device avoids t given channels, and g(x) counts its ways to be among them. Each term is a
product of the two classes, so neither's actions need be combined with the other's until the end.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_banded
from scipy.special import comb, gammaln, pdtrik, xlogy

MAX_CHANNELS = 16

_MOST_STATES = 12_000
_EDGE_SHARE = 1e-5  # of the slots, that may be spent at the end of a class's range of backlogs
_DISCOUNT = 1 - 1e-8  # so near 1 that it changes no digit, yet every policy has finite values
_REPLICAS = (2, 3, 4, 5, 6, 8, 10, 13, 16)  # at p = 1
_MOST_LOAD = 1.2  # replicas on a channel, to which K = 1 is thinned in shares
_SHARES = (0.0, 0.15, 0.3, 0.42, 0.54, 0.64, 0.73, 0.8, 0.87, 1.0)

Array = NDArray[np.float64]


class Class(NamedTuple):
    rate: float  # arrivals in a slot
    weight: float
    sets_p: bool
    sets_replicas: bool


def least_cost(channels: int, error_prob: float, classes: tuple[Class, Class]) -> float | None:
    """Per channel, or None if the backlogs need too many states.

    A backlog beyond its range is cut to it, which can only lower the bound.
    """
    sizes = [math.ceil(channels + 6 * each.rate + 8) for each in classes]
    values = np.zeros((1, 1))
    while math.prod(sizes) <= _MOST_STATES:
        cost, at_edges, values = _Problem(channels, error_prob, classes, sizes).solved(values)
        if max(at_edges) < _EDGE_SHARE:
            return cost / channels
        sizes = [
            n * 3 // 2 if share >= _EDGE_SHARE else n
            for n, share in zip(sizes, at_edges, strict=True)
        ]
    return None


class _Problem:
    def __init__(
        self, channels: int, error_prob: float, classes: tuple[Class, Class], sizes: list[int]
    ) -> None:
        self.channels, self.sizes = channels, sizes
        total, first = np.tril_indices(channels + 1)
        factors = [math.perm(channels, t) * (1 - error_prob) ** t for t in total]
        # [action, backlog, term, change of the backlog + M]
        self.moves = [
            _moves(channels, each, size, total, own)
            for each, size, own in zip(classes, sizes, (first, total - first), strict=True)
        ]
        self.moves[0] *= np.array(factors)[:, None]
        self.nexts = [
            (np.arange(size)[:, None] + np.arange(moves.shape[-1]) - channels).clip(0, size - 1)
            for size, moves in zip(sizes, self.moves, strict=True)
        ]
        backlogs = np.indices(sizes)
        self.costs = classes[0].weight * backlogs[0] + classes[1].weight * backlogs[1]

    def solved(self, earlier: Array) -> tuple[float, list[float], Array]:
        """The least mean cost, the share of slots at each class's edge, and the values.

        It starts from the `earlier` values of a smaller range, and from the costs beyond them.
        """
        missing = [(0, size - had) for size, had in zip(self.sizes, earlier.shape, strict=True)]
        values = np.pad(earlier, missing, "edge") + self.costs * np.indices(self.sizes).sum(axis=0)
        best = math.inf
        while True:
            (cost, *at_edges), values = self._evaluate(self._greedy(values))
            if cost >= best * (1 - 1e-6):
                return min(cost, best), at_edges, values
            best = cost

    def _greedy(self, values: Array) -> tuple[NDArray[np.intp], ...]:
        """Each class's best action, by both backlogs."""
        (first, second), choices = self.moves, np.empty(self.sizes, np.intp)
        for backlog in range(self.sizes[0]):
            after_first = first[:, backlog] @ values[self.nexts[0][backlog]]
            reached = after_first[:, :, self.nexts[1]].transpose(2, 0, 1, 3)
            flat = reached.reshape(self.sizes[1], len(first), -1)
            pairs = flat @ second.reshape(len(second), self.sizes[1], -1).transpose(1, 2, 0)
            choices[backlog] = pairs.reshape(self.sizes[1], -1).argmin(axis=1)
        return np.unravel_index(choices, (len(first), len(second)))

    def _evaluate(self, actions: tuple[NDArray[np.intp], ...]) -> tuple[Array, Array]:
        """The means of the cost and of being at each edge, and the cost's relative values."""
        first, second = (each.ravel() for each in np.indices(self.sizes))
        moves = (
            self.moves[0][actions[0].ravel(), first].transpose(0, 2, 1)
            @ self.moves[1][actions[1].ravel(), second]
        ).clip(0)
        moves *= _DISCOUNT / moves.sum(axis=(1, 2), keepdims=True)
        # The class with the shorter range runs fastest, which keeps the matrix's band narrow.
        steps = (1, self.sizes[0]) if self.sizes[0] <= self.sizes[1] else (self.sizes[1], 1)
        state = steps[0] * first + steps[1] * second
        reached = steps[0] * self.nexts[0][first, :, None] + steps[1] * self.nexts[1][second, None]
        offsets = state[:, None, None] - reached
        below, above = offsets.max(), -offsets.min()
        band = np.zeros((below + above + 1, len(state)))
        np.subtract.at(band, (above + offsets, reached), moves)
        band[above] += 1
        sums = np.empty((len(state), 3))
        edges = first == self.sizes[0] - 1, second == self.sizes[1] - 1
        sums[state] = np.column_stack([self.costs.ravel(), *edges])
        sums = solve_banded((below, above), band, sums, overwrite_ab=True)
        return (1 - _DISCOUNT) * sums[0], (sums[state, 0] - sums[0, 0]).reshape(self.sizes)


def _actions(channels: int, own: Class, size: int) -> list[tuple[Array, int]]:
    """Each is a p for each backlog of the class, and a K."""
    thinned = np.minimum(_MOST_LOAD * channels / np.maximum(np.arange(size) + own.rate, 1), 1)
    actions = [(share * thinned, 1) for share in _SHARES] if own.sets_p else [(np.ones(size), 1)]
    actions += [(np.ones(size), k) for k in _REPLICAS if k <= channels and own.sets_replicas]
    actions += [(thinned / 2, 2)] * (own.sets_p and own.sets_replicas and channels > 1)
    return actions


def _moves(
    channels: int, own: Class, size: int, alone: NDArray[np.intp], of_own: NDArray[np.intp]
) -> Array:
    """One class's factor of each term, in which `of_own` of the `alone` replicas are its."""
    counts = np.arange(math.ceil(pdtrik(1 - 1e-9, own.rate or 1e-9)) + 1)
    arrivals = np.exp(xlogy(counts, own.rate) - own.rate - gammaln(counts + 1))
    backlog, heard = np.arange(size), np.arange(channels + 1)
    actions = _actions(channels, own, size)
    # From powers of z − 1 to powers of z, and so from moments to the chances of each count.
    to_chances = comb(heard[:, None], heard) * (-1.0) ** (heard[:, None] - heard)
    moves = np.zeros((len(actions), size, len(alone), channels + len(arrivals)))
    for of_action, (p, replicas) in zip(moves, actions, strict=True):
        avoids, ways = _ways(channels, replicas)
        stays_clear = (1 - p[:, None] * (1 - avoids[alone]))[:, :, None]
        for new, chance in enumerate(arrivals):
            active = (backlog + new)[:, None, None]
            moments = comb(active, heard) * p[:, None, None] ** heard * ways[alone, of_own]
            moments *= stays_clear ** np.maximum(active - heard, 0)
            of_action[:, :, new : new + channels + 1] += chance * (moments @ to_chances)[..., ::-1]
    return moves


def _ways(channels: int, replicas: int) -> tuple[Array, Array]:
    """q by t, and the coefficient of x^s in g(x)^j by [t, s, j]."""
    counts, sets = np.arange(channels + 1), math.comb(channels, replicas)
    ways = np.zeros((channels + 1,) * 3)
    for alone in counts:
        one = comb(channels - alone, replicas - counts) / sets * (counts > 0)
        one *= [(-1) ** (count + 1) / math.factorial(count) for count in range(channels + 1)]
        ways[alone, 0, 0] = 1
        for devices in counts[1:]:
            ways[alone, :, devices] = np.convolve(ways[alone, :, devices - 1], one)[: channels + 1]
    return comb(channels - counts, replicas) / sets, ways
