"""Users' traffic that is drawn afresh for each run and episode, and may never end."""

import bisect
import hashlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcra_gym.support import checks
from mcra_gym.support.checks import InputError
from mcra_gym.support.generators import GlobalGeneratorError, without_global_generators

MAX_MEAN = 10**6  # of the Poisson arrivals of one slot
MAX_DEVICES = 10**9
MAX_STATES = 1000

_SAMPLE_SLOTS, _SAMPLE_DRAWS = 2048, 8
_LONGEST_SAMPLE = 2**17
_CHANCE_ADVICE = "it must take all its chance from rng, and keep nothing from one call to the next"


@dataclass(frozen=True)
class RandomTraffic:
    """Traffic that `draw(rng)` yields: the arrivals of one slot, or an array of several, at a time.

    `draw` is called for each run and episode, and must take all its chance from that NumPy
    generator. With `poisson`, it yields the means of Poisson numbers instead of counts.

    Traffic without a scenario's `duration` is endless. It needs `rate`, its mean arrivals per slot
    on all channels together, and `memory`, the slots over which arrivals stay correlated.
    """

    draw: Callable[[np.random.Generator], Iterable[ArrayLike]]
    _: KW_ONLY
    rate: float | None = None
    memory: float = 0.0
    poisson: bool = False

    def __post_init__(self) -> None:
        if not callable(self.draw):
            raise InputError(f"draw must be a function of a NumPy generator, got {self.draw!r}")
        if self.rate is not None:
            object.__setattr__(self, "rate", checks.real_number("rate", self.rate, 0, MAX_MEAN))
        object.__setattr__(self, "memory", checks.real_number("memory", self.memory, 0, 1e9))
        object.__setattr__(self, "poisson", checks.flag("poisson", self.poisson))
        try:
            first = without_global_generators(
                lambda: Draw(self, 0, _SAMPLE_SLOTS).take(_SAMPLE_SLOTS)
            )
        except GlobalGeneratorError:
            raise InputError(f"draw(rng) uses a global generator: {_CHANCE_ADVICE}") from None
        Draw(self, 0, _SAMPLE_SLOTS).check_repeats(0, first)

    def sample(self, duration: int | None) -> NDArray[np.float64]:
        """A few draws from fixed seeds, a row each: whole ones if they end."""
        slots = duration or _SAMPLE_SLOTS
        draws = min(max(_SAMPLE_DRAWS * _SAMPLE_SLOTS // slots, 1), _SAMPLE_DRAWS)
        return np.array([Draw(self, seed, duration).take(slots) for seed in range(draws)])

    @cached_property
    def variance(self) -> float:
        """The variance of the arrivals in a long stretch, per slot. Poisson's equals its rate."""
        from_poisson = (self.rate or 0.0) * self.poisson
        if isinstance(self.draw, MarkovChain):
            return from_poisson + self.draw.variance()
        stretch = min(int(5 * self.memory) + 1, _LONGEST_SAMPLE)
        slots = min(max(_SAMPLE_SLOTS, 64 * stretch), _LONGEST_SAMPLE) // stretch * stretch
        draws = [Draw(self, seed, None).take(slots) for seed in range(_SAMPLE_DRAWS)]
        return from_poisson + float(np.reshape(draws, (-1, stretch)).sum(axis=1).var()) / stretch

    def digest(self, duration: int | None) -> str:
        """Drawn anew on each call, since `draw` may read a global that has changed."""
        header = f"{self.rate} {self.memory} {self.poisson}".encode()
        return hashlib.sha256(header + self.sample(duration).tobytes()).hexdigest()


class Draw:
    """The traffic of one run. Nothing arrives from slot `duration` on."""

    def __init__(self, traffic: RandomTraffic, seed: int, duration: int | None) -> None:
        self.traffic, self.seed, self.duration = traffic, seed, duration
        self.taken = 0
        self._values: Iterator[Any] | None = None

    def take(self, slots: int) -> NDArray[np.float64]:
        """The values of the next `slots` slots."""
        # Put back only after success, so that a failure repeats instead of skipping slots.
        values, self._values = self._values, None
        values = values or itertools.islice(self._from_the_start(), self.taken, self.duration)
        found = list(itertools.islice(values, slots))
        if len(found) < slots and self.duration is None:
            raise InputError(
                f"draw(rng) stopped after {self.taken + len(found):,} slots: "
                "give the scenario a duration, or yield without end"
            )
        block = np.zeros(slots)
        block[: len(found)] = self._checked(found)
        self._values, self.taken = values, self.taken + len(found)
        return block

    def check_repeats(self, start: int, block: NDArray[np.float64]) -> None:
        """Refuse the traffic unless the same seed gives `block` again, from slot `start` on."""
        again = Draw(self.traffic, self.seed, self.duration)
        again.taken = start
        if not np.array_equal(again.take(len(block)), block):
            raise InputError(f"draw(rng) gave different arrivals for one seed: {_CHANCE_ADVICE}")

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_values": None}  # a generator has no copy, so the copy replays it

    def _from_the_start(self) -> Iterator[Any]:
        items = self.traffic.draw(np.random.default_rng(self.seed))
        if not isinstance(items, Iterable):
            raise InputError(f"draw(rng) must yield the arrivals of slot after slot, got {items!r}")
        empty = 0
        for item in items:
            if type(item) in (int, float) or not isinstance(item := checks.plain(item), list):
                yield item
            elif (empty := 0 if item else empty + 1) > _SAMPLE_SLOTS:
                raise InputError("draw(rng) keeps yielding empty arrays: yield 0 for a quiet slot")
            else:
                yield from item

    def _checked(self, found: list[Any]) -> NDArray[np.float64]:
        poisson = self.traffic.poisson
        most = MAX_MEAN if poisson else MAX_DEVICES
        values = np.array([v if isinstance(v, int | float) else np.nan for v in found], float)
        fits = (values >= 0) & (values <= most) & (poisson | (values == np.floor(values)))
        if not fits.all():
            bad = int(fits.argmin())
            kind = "means" if poisson else "whole numbers (or means, with poisson=True)"
            raise InputError(
                f"draw(rng) must yield {kind} from 0 to {most:,}, "
                f"got {found[bad]!r} for slot {self.taken + bad:,}"
            )
        return values


def markov_traffic(rates: ArrayLike, transitions: ArrayLike) -> RandomTraffic:
    """Markov-modulated Poisson traffic, which starts in its steady state.

    Args:
        rates: the mean arrivals in a slot of each state.
        transitions: row i, column j has the chance that state j follows state i.

    Examples:
        >>> on_off = mcra_gym.markov_traffic([0.5, 4], [[0.98, 0.02], [0.08, 0.92]])
        >>> round(on_off.rate, 2)
        1.2
    """
    means, matrix = _table("rates", rates, MAX_MEAN), _table("transitions", transitions, 1)
    if means.ndim != 1 or not 1 <= len(means) <= MAX_STATES or matrix.shape != means.shape * 2:
        raise InputError(
            f"give n rates and n by n transitions for 1 to {MAX_STATES:,} states, "
            f"got the shapes {means.shape} and {matrix.shape}"
        )
    if not np.allclose(totals := matrix.sum(axis=1), 1, rtol=0, atol=1e-6):
        raise InputError(f"each row of transitions must sum to 1, got {totals.tolist()}")
    eigenvalues, eigenvectors = np.linalg.eig((matrix / totals[:, None]).T)
    gaps = abs(1 - eigenvalues)
    steady, *decaying = np.argsort(gaps)
    if decaying and gaps[decaying[0]] < 1e-9:
        raise InputError("transitions must have one steady state, but some states never meet")
    shares = abs(eigenvectors[:, steady]) / abs(eigenvectors[:, steady]).sum()
    chain = MarkovChain(
        tuple(means.tolist()), tuple(map(tuple, matrix.tolist())), tuple(shares.tolist())
    )
    memory = 1 / gaps[decaying[0]] if decaying else 0.0
    return RandomTraffic(chain, rate=float(shares @ means), memory=memory, poisson=True)


@dataclass(frozen=True)
class MarkovChain:
    """The `draw` of `markov_traffic`."""

    rates: tuple[float, ...]
    transitions: tuple[tuple[float, ...], ...]
    steady_shares: tuple[float, ...]

    def __call__(self, rng: np.random.Generator) -> Iterator[float]:
        state = _pick(rng, self.steady_shares)
        while True:
            exits = list(self.transitions[state])
            exits[state] = 0.0
            if not any(exits):
                yield from itertools.repeat(self.rates[state])
            yield from itertools.repeat(self.rates[state], rng.geometric(min(sum(exits), 1)))
            state = _pick(rng, exits)

    def variance(self) -> float:
        """Of the sum of the rates over a long stretch, per slot: all autocovariances together."""
        shares = np.array(self.steady_shares)
        deviations = self.rates - shares @ self.rates
        to_come = np.linalg.solve(np.eye(len(shares)) - self.transitions + shares, deviations)
        return max(float(shares @ (deviations * (2 * to_come - deviations))), 0.0)


def _pick(rng: np.random.Generator, weights: Iterable[float]) -> int:
    sums = list(itertools.accumulate(weights))  # `rng.choice` takes ten times as long
    return bisect.bisect(sums, rng.random() * sums[-1], hi=len(sums) - 1)


def _table(name: str, values: ArrayLike, most: float) -> NDArray[np.float64]:
    try:
        table = np.array(values, float)
    except (TypeError, ValueError):
        table = np.array(np.nan)
    if not ((table >= 0) & (table <= most)).all():
        raise InputError(f"{name} must be numbers from 0 to {most:,}, got {values!r}")
    return table
