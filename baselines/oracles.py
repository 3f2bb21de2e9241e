"""The paper's hypothetical controllers, which are told the number of active devices."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcra_gym.control import Controller, Setting, View
from mcra_gym.slot.laws import peak_with
from mcra_gym.slot.sampling import Physics
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError
from mcra_gym.support.jit import kernel
from mcra_gym.theory.success import FORMULAS

from .tables import best_replicas, sampled_controls, tabulate


class H1(Controller):
    """Proposition 1: p = min(1, M/N) and K = 1."""

    oracle = True

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        return view.channels / np.maximum(view.active, view.channels), 1


class HK(Controller):
    """Proposition 2: p = min(1, M/N) and K = f(N, M, γ)."""

    oracle = True

    def __init__(self, formula: str = "exact") -> None:
        self.formula = checks.one_of("formula", formula, FORMULAS)

    def reset(self, setting: Setting, lanes: int) -> None:
        self._table = tabulate(setting, self.formula)

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        p, replicas = np.empty(len(view)), np.empty(len(view))
        _act(self._table, view.active, view.records, p, replicas)
        return p, replicas


class HKCoded(Controller):
    """HK for cancellation or any `receiver`: the (p, K) that delivers most out of N."""

    oracle = True

    def reset(self, setting: Setting, lanes: int) -> None:
        has_physics = setting.cancellation or setting.receiver
        if not has_physics or setting.channels_vary or setting.error_prob is None:
            raise InputError(
                "HK-coded needs cancellation or a receiver, with fixed channels and error_prob"
            )
        physics = Physics(
            setting.channels, setting.error_prob, setting.cancellation, setting.receiver
        )
        most = setting.max_replicas
        self._crowd, self._controls = peak_with(physics, most), sampled_controls(physics, most)

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        p, replicas = self._controls[np.minimum(view.active, len(self._controls) - 1)].T
        is_crowd = view.active >= len(self._controls)
        p = np.where(is_crowd, self._crowd.transmitters / np.maximum(view.active, 1), p)
        return p, np.where(is_crowd, self._crowd.replicas, replicas)


@kernel
def _act(
    table: NDArray[np.int16],
    active: NDArray[np.int64],
    views: NDArray[np.void],
    p: NDArray[np.float64],
    replicas: NDArray[np.float64],
) -> None:
    for lane in range(len(views)):
        seen = views[lane]
        p[lane] = seen.channels / max(active[lane], seen.channels)
        replicas[lane] = best_replicas(table, active[lane], seen.channels, seen.error_prob)
