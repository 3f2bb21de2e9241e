"""Tunes a rule whose arguments can differ from lane to lane, a whole generation in one run.

A burst is long and has few lanes, so most of a trial's time is Python's overhead for each slot.
Candidates that share a run share that overhead, which pays for a search in more dimensions.
"""

import copy
import itertools
import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.benchmarking.ranges import SearchSpace
from mcra_gym.benchmarking.trials import METASTABLE_HANDICAP, Trial

_GENERATIONS = 14
_CANDIDATES = 5  # in a generation, for each argument
_WORK = 0.2  # of a candidate, against one that has a run to itself
_RACED_RANKS = (0, 1, 2, 3, 5, 8, 12)
_SHIFTS = np.linspace(-0.09, 0.054, 9)  # of the first argument, which is the set point
_HALVING_SHIFT = 0.008  # about halves the chance of a jam
STEPS = _GENERATIONS + 2

Choice = tuple[float, dict[str, Any]]  # a cost, and the arguments that gave it


def can_batch(space: SearchSpace) -> bool:
    """Whether each argument is an attribute that may be an array, and there are enough of them."""
    return "_takes_arrays" in getattr(space.factory, "__dict__", ()) and len(space.searched) > 2


def search_in_batches(
    space: SearchSpace, trials: list[Trial], show: Callable[[int], None]
) -> dict[str, Any]:
    """Differential evolution on short trials, then a choice on more runs with other seeds."""
    from scipy.optimize import differential_evolution

    lanes, steps = max(round(_WORK * trials[0].lanes), 2), itertools.count(1)

    def costs(candidates: list[dict[str, Any]], trial: Trial, lanes: int) -> NDArray[np.float64]:
        rules = [space.factory(**values) for values in candidates]
        batch = copy.copy(rules[0])
        for name, span, *_ in space.searched:
            own = [getattr(rule, name) for rule in rules]
            own = [span.high if span and value is None else value for value in own]  # no limit
            setattr(batch, name, np.repeat(own, lanes))
        found = trial._replace(lanes=lanes).costs(batch, len(rules), math.inf)
        show(next(steps))
        return found

    found = differential_evolution(
        lambda points: costs([*map(space.values, points.T)], trials[0], lanes),
        [(0, 1)] * len(space.searched),
        maxiter=_GENERATIONS - 1,
        popsize=_CANDIDATES,
        tol=0,
        mutation=(0.4, 0.9),
        recombination=0.8,
        seed=np.random.default_rng(trials[0].seed),
        polish=False,
        updating="deferred",
        vectorized=True,
    )
    ranking = found.population[found.population_energies.argsort()]
    points = ranking[[*_RACED_RANKS]]
    winner = points[costs([*map(space.values, points)], trials[1], max(lanes, 16)).argmin()]
    # The best of a few passes often lies at the edge of a jam, which only many passes show.
    along = np.eye(len(winner))[0]
    line = [space.values(winner + shift * along) for shift in _SHIFTS]
    defaults = space.default_values() or line[0]
    passes = max(2 * lanes, 96 // len(space.setting.members))  # each class has a table of devices
    *on_line, of_defaults = costs([*line, defaults], trials[2], passes)
    shift, cost = safest_shift(_SHIFTS, np.array(on_line))
    best = (cost, space.values(winner + shift * along))
    cautious = [(on_line[place], line[place]) for place in np.flatnonzero(shift > _SHIFTS)]
    return _preferring_recovery([best, (of_defaults, defaults)], cautious, space, trials[0])


def _preferring_recovery(
    leaders: list[Choice], reserves: list[Choice], space: SearchSpace, trial: Trial
) -> dict[str, Any]:
    """The best leader, unless it does not clear a crowd and another that costs little more does."""
    leaders = sorted(leaders, key=itemgetter(0))
    least, winner = leaders[0]
    for cost, values in [leaders[0], *sorted(leaders[1:] + reserves, key=itemgetter(0))]:
        if cost < METASTABLE_HANDICAP * least and trial.recovers(space.factory(**values)):
            return values
    return winner


def safest_shift(shifts: NDArray[np.float64], costs: NDArray[np.float64]) -> tuple[float, float]:
    """The best shift and its measured cost, allowing for jams too rare to have been seen.

    Where a point costs more than its neighbours, they are taken to share a part of that risk.
    """
    finer = np.linspace(shifts[0], shifts[-1], 2 * len(shifts) - 1)
    measured = np.interp(finer, shifts, costs)
    shares = 0.5 ** (abs(finer[:, None] - shifts) / _HALVING_SHIFT)
    best = (measured + ((costs - measured[:, None]) * shares).max(axis=1)).argmin()
    return float(finer[best]), float(measured[best])
