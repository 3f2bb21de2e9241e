"""The backlog as a Markov chain, and the exact steady state of H1 and HK."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_banded
from scipy.special import gammaln, xlog1py, xlogy

from mcra_gym.scenario.options import USUAL_CONTROLS
from mcra_gym.scenario.system import capacity, checked_physics
from mcra_gym.slot.laws import heard_laws, peak, replica_choices
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError
from mcra_gym.support.jit import kernel
from mcra_gym.support.waiting import waiting
from mcra_gym.theory.delivered import MAX_EXACT_CHANNELS, delivered_laws
from mcra_gym.theory.limits import stable_point
from mcra_gym.theory.success import replica_table

Array = NDArray[np.float64]

MAX_UTILIZATION = 0.995  # closer to capacity the chain needs more states than is practical


def h1_backlog(channels: int, load: float, error_prob: float) -> float:
    """H1's exact mean backlog per channel.

    Args:
        channels: M, the number of channels.
        load: λ, the arrivals per channel and slot.
        error_prob: γ, the chance that a replica is corrupted.

    Examples:
        >>> round(theory.h1_backlog(10, load=0.1, error_prob=0.2), 3)
        0.047
    """
    chain = BacklogChain(channels, load, error_prob)
    return _oracle_backlog(chain, np.ones(chain.channels + 2, np.int64))


def hk_backlog(channels: int, load: float, error_prob: float, formula: str = "exact") -> float:
    """HK's exact mean backlog per channel.

    Args:
        channels: M, the number of channels.
        load: λ, the arrivals per channel and slot.
        error_prob: γ, the chance that a replica is corrupted.
        formula: `exact`, or `appendix` for the paper's, which lets replicas fall independently.

    Examples:
        >>> round(theory.hk_backlog(10, load=0.1, error_prob=0.2), 3)
        0.012
    """
    chain = BacklogChain(channels, load, error_prob)
    return _oracle_backlog(chain, replica_table(channels, error_prob, formula))


class BacklogChain:
    """The parts of the chain that do not depend on the controller."""

    def __init__(
        self,
        channels: int,
        load: float,
        error_prob: float,
        cancellation: bool = False,
        receiver: Any = None,
        controls: Sequence[str] = USUAL_CONTROLS,
        channel_price: float = 0.0,
    ) -> None:
        self.channels = checks.channel_count(channels, MAX_EXACT_CHANNELS)
        self.most_replicas = self.channels if "replicas" in controls else 1
        self.fewest_open = 1 if "channels" in controls else self.channels
        self.channel_price = channel_price
        self.physics = physics = checked_physics(channels, error_prob, cancellation, receiver)
        sampled = capacity(error_prob, channels, *physics[2:]) if physics.is_sampled else None
        load, self.error_prob = stable_point(load, error_prob, sampled)
        self.utilization = load / sampled if sampled else load * math.e / (1 - self.error_prob)
        if self.utilization > MAX_UTILIZATION + 1e-12:
            raise InputError(
                f"load must be at most {MAX_UTILIZATION} of capacity for an exact steady state, "
                f"got {self.utilization:.6g} of it"
            )
        self.rate = load * self.channels
        counts = np.arange(math.ceil(self.rate + 10 * math.sqrt(self.rate)) + 16)
        self.arrival_law = np.exp(xlogy(counts, self.rate) - self.rate - gammaln(counts + 1))
        # Near capacity a small loss of throughput is a large gain of backlog: p needs finer steps.
        self.fineness = math.sqrt(1 - self.utilization)

    @cached_property
    def most_heard(self) -> int:
        """The largest fall of the backlog in one slot."""
        if not self.physics.is_sampled:
            return self.channels
        return max(len(heard_laws(self.physics, k).T) for k in self._sampled_replicas()) - 1

    def is_worth_trying(self, replicas: int) -> bool:
        """Not if the arrivals alone would send three times what a crowd does best with."""
        best = peak(self.physics) if self.physics.is_sampled else None
        usual = max(self.channels, best.transmitters * best.replicas if best else 0)
        return replicas == 1 or replicas * self.rate <= 3 * usual

    def _sampled_replicas(self) -> list[int]:
        return [k for k in replica_choices(self.channels) if self.is_worth_trying(k)]

    def controls(self, states: int) -> Iterator[tuple[float, int]]:
        """The grid of (p, K) that serves backlogs below `states`."""
        if self.physics.is_sampled:
            yield from self._sampled_controls(states)
            return
        for replicas in range(1, self.most_replicas + 1):
            yield 1.0, replicas
        for replicas in range(2, min(self.most_replicas, 4) + 1):
            for p in (0.98, 0.95, 0.9, 0.8, 0.7, 0.6, 0.5):
                yield p, replicas
        p = 1.0
        while p * (states + self.rate) > self.channels / 2:
            p /= 1 + 0.05 * self.fineness
            yield p, 1

    def _sampled_controls(self, states: int) -> Iterator[tuple[float, int]]:
        """Under other physics, even a crowd may do best with replicas."""
        best = peak(self.physics)
        for replicas in self._sampled_replicas():
            p = 1.0
            yield p, replicas
            while (
                abs(replicas - best.replicas) <= 1
                and p * (states + self.rate) > best.transmitters / 2
            ):
                p /= 1 + 0.08 * self.fineness
                yield p, replicas

    def heard(self, replicas: int, opened: int) -> Array:
        """Row n is the law of N_s for n transmitters. The last row stands for every larger n."""
        if self.physics.is_sampled:
            laws = heard_laws(self.physics, replicas)
        else:
            laws = delivered_laws(opened, self.error_prob, replicas)
        return np.pad(laws, ((0, 0), (0, self.most_heard + 1 - laws.shape[1])))

    def deliveries(self, first: int, stop: int, p: float, replicas: int, opened: int) -> Array:
        """The law of N_s for each N in range."""
        laws = self.heard(replicas, opened)
        senders = sender_laws(first, stop, p, len(laws))
        return senders @ laws[: senders.shape[1]]

    def moves(self, deliveries: Array) -> Array:
        """For a run of backlogs, column `most_heard` + k has the chance that each grows by k.

        `deliveries` has the law of N_s for each N that these backlogs and the arrivals can make.
        """
        spare = len(self.arrival_law) - 1
        moves = np.zeros((len(deliveries) - spare, self.most_heard + 1 + spare))
        _add_moves(np.ascontiguousarray(deliveries[:, ::-1]), self.arrival_law, moves)
        return moves

    def solve(self, moves: Array, prices: Array | float = 0.0) -> tuple[float, Array]:
        """The mean cost, and each state's relative value, of the chain cut after `moves`.

        The cost of a state is its backlog and its entry of `prices`.
        """
        fall, rise, states = self.channels, len(self.arrival_law) - 1, len(moves)
        backlog, steps = np.arange(states), np.arange(-fall, rise + 1)
        moves[(steps >= states - backlog[:, None]) | (steps == 0)] = (
            0  # past the cut is staying put
        )

        # With state 0 left out, both systems are M-matrices and keep tiny backlogs accurate.
        outflow = -moves
        outflow[:, fall] = moves.sum(axis=1)
        from_empty = np.zeros(states - 1)
        from_empty[:rise] = moves[0, fall + 1 :]
        visits = solve_banded((rise, fall), outflow[1:].T, from_empty)
        costs = backlog + prices
        mean = float((costs[0] + visits @ costs[1:]) / (1 + visits.sum()))
        bands = [np.roll(outflow[1:, fall + k], k) for k in range(rise, -fall - 1, -1)]
        values = solve_banded((fall, rise), np.array(bands), costs[1:] - mean)
        return mean, np.append(0.0, values)

    def converged(self, mean_backlog: Callable[[int], float]) -> float:
        """The backlog per channel, doubling the number of states until it stops moving."""
        states = 4 * self.most_heard + len(self.arrival_law) + math.ceil(6 / (1 - self.utilization))
        previous = mean_backlog(states)
        while True:
            states *= 2
            mean = mean_backlog(states)
            if abs(mean - previous) <= 1e-4 * mean:
                return mean / self.channels
            previous = mean


def sender_laws(first: int, stop: int, p: float, most_columns: int) -> Array:
    """The law of the transmitters for each N in range. The last column stands for all beyond."""
    columns = min(math.ceil(p * stop + 10 * math.sqrt(p * stop)) + 16, most_columns)
    laws, senders = np.empty((stop - first, columns)), np.arange(min(first + 1, columns - 1))
    laws[0] = 0
    laws[0, senders] = _binomial(senders, first, p)
    laws[0] /= laws[0].sum()  # no action is tried where a jam is likely, so only rounding is lost
    _add_devices(laws, p)
    return laws


def _binomial(senders: NDArray[np.int64], active: Any, p: Array | float) -> Array:
    """The chance that so many of the active devices send. SciPy's own is slower."""
    log_ways = gammaln(active + 1) - gammaln(senders + 1) - gammaln(active - senders + 1)
    return np.asarray(np.exp(log_ways + xlogy(senders, p) + xlog1py(active - senders, -p)))


@kernel
def _add_devices(laws: Array, p: float) -> None:
    """Each row from the one before, with one device more."""
    for row in range(1, len(laws)):
        before, law = laws[row - 1], laws[row]
        law[0] = (1 - p) * before[0]
        for senders in range(len(law) - 1):
            law[senders + 1] = (1 - p) * before[senders + 1] + p * before[senders]
        law[-1] += p * before[-1]


@kernel
def _add_moves(reversed_laws: Array, arrival_law: Array, moves: Array) -> None:
    for backlog in range(len(moves)):
        for arrivals in range(len(arrival_law)):
            law, growth = reversed_laws[backlog + arrivals], moves[backlog, arrivals:]
            for column in range(len(law)):
                growth[column] += arrival_law[arrivals] * law[column]


@waiting("computing an exact backlog")
def _oracle_backlog(chain: BacklogChain, replicas_for: NDArray[np.int64]) -> float:
    channels = chain.channels
    few = [chain.heard(int(replicas_for[n]), channels)[n] for n in range(channels + 1)]
    # In a crowd M devices send on average, and hardly ever more than these rows allow for.
    crowd = chain.heard(1, channels)[: math.ceil(channels + 10 * math.sqrt(channels)) + 16]

    def mean_backlog(states: int) -> float:
        many = np.arange(channels + 1, states + len(chain.arrival_law))[:, None]
        laws = np.vstack([*few, _binomial(np.arange(len(crowd)), many, channels / many) @ crowd])
        return chain.solve(chain.moves(laws[:-1]))[0]

    return chain.converged(mean_backlog)
