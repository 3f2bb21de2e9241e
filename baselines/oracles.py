"""The paper's hypothetical controllers, which are told the number of active devices."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcra_gym import checks
from mcra_gym.control import Controller, Setting, View
from mcra_gym.jit import kernel
from mcra_gym.theory.success import FORMULAS

from .tables import best_replicas, tabulate


class H1(Controller):
    """Proposition 1: p = min(1, M/N) and K = 1."""

    oracle = True

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        return view.channels / np.maximum(view.active, view.channels), 1


class HK(H1):
    """Proposition 2: p = min(1, M/N) and K = f(N, M, γ)."""

    def __init__(self, formula: str = "exact") -> None:
        self.formula = checks.one_of("formula", formula, FORMULAS)

    def reset(self, setting: Setting, lanes: int) -> None:
        self._table = tabulate(setting, self.formula)

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        replicas = np.empty(len(view))
        _look_up(self._table, view.active, view.records, replicas)
        return super().act(view)[0], replicas


@kernel
def _look_up(
    table: NDArray[np.int16],
    active: NDArray[np.int64],
    seen: NDArray[np.void],
    replicas: NDArray[np.float64],
) -> None:
    for lane in range(len(seen)):
        replicas[lane] = best_replicas(
            table, active[lane], seen[lane].channels, seen[lane].error_prob
        )
