"""The paper's practical multi-replica controllers."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcra_gym.control import Controller, Range, Setting, View
from mcra_gym.filters.ak_estimate import Estimator, estimate, new_estimator
from mcra_gym.support import checks
from mcra_gym.support.jit import Record, inline, kernel, record_type
from mcra_gym.theory.success import FORMULAS

from .a1 import WALK_RANGES, walk_steps
from .tables import best_replicas, tabulate

_RULE = record_type(a="f8", b="f8", floor="i8", interval="i8", falls_back="?")


class Memory(NamedTuple):
    z: NDArray[np.float64]  # A1's walk, for each lane
    chose_a1: NDArray[np.bool_]  # [lane, slot modulo (delay + 1)]: what was announced then
    estimator: Estimator


class AK(Controller):
    """Proposition 4a: (1, f(Ñ)) while the estimate Ñ is below M, and A1's action otherwise.

    Where λ or γ is hidden, it uses the running estimates of `mcra_gym.filters.tracking`.
    """

    falls_back = True

    def __init__(
        self, formula: str = "appendix", floor: int = 2, a: float = -1.0, b: float = 0.1
    ) -> None:
        self.formula = checks.one_of("formula", formula, FORMULAS)
        self.floor = checks.whole_number("floor", floor, 1, 10**9)
        self.a, self.b = walk_steps(a, b)

    @staticmethod
    def ranges(setting: Setting) -> dict[str, Any]:
        """From a floor of M on, AK is A1."""
        floor = Range(1, max(setting.max_channels, 2), log=True)
        return {"formula": FORMULAS, "floor": floor, **WALK_RANGES}

    @staticmethod
    def _special_case(setting: Setting) -> dict[str, Any]:
        """A1 is too narrow a corner for a survey to find, and may win where the estimate is off."""
        is_estimate_off = setting.has_procedure or setting.receiver is not None
        return {"formula": "appendix", "floor": setting.max_channels} if is_estimate_off else {}

    def reset(self, setting: Setting, lanes: int) -> None:
        rule = self.a, self.b, self.floor, setting.feedback_interval, self.falls_back
        self._rule, self._table = np.array([rule], _RULE), tabulate(setting, self.formula)
        chose_a1 = np.zeros((lanes, setting.feedback_delay + 1), bool)
        self._memory = Memory(np.ones(lanes), chose_a1, new_estimator(setting, lanes))

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        p, replicas = controls = np.empty((2, len(view)))
        _act(self._rule, self._table, self._memory, view.records, controls)
        return p, replicas


class AKPlain(AK):
    """Proposition 4: p = min(1, M/Ñ) and K = f(Ñ), with no fallback to A1."""

    falls_back = False

    def __init__(self, formula: str = "appendix", floor: int = 2) -> None:
        super().__init__(formula, floor)


@kernel
def _act(
    rules: NDArray[np.void],
    table: NDArray[np.int16],
    memory: Memory,
    views: NDArray[np.void],
    controls: NDArray[np.float64],
) -> None:
    rule = rules[0]
    for lane in range(len(views)):
        seen = views[lane]
        active, error_prob, false_collision_prob = estimate(
            memory.estimator, lane, seen, rule.floor
        )
        as_a1 = rule.falls_back and active >= seen.channels
        z = _walk(rule, memory, lane, seen, false_collision_prob, as_a1)
        controls[0, lane] = min(seen.channels / (z if as_a1 else active), 1.0)
        controls[1, lane] = 1 if as_a1 else best_replicas(table, active, seen.channels, error_prob)


@inline
def _walk(
    rule: Record, memory: Memory, lane: int, seen: Record, false_collision_prob: float, as_a1: bool
) -> float:
    """Z. It moves only after slots played with A1's action: replica collisions would inflate it."""
    chose_a1 = memory.chose_a1[lane]
    now = seen.slot % len(chose_a1) if len(chose_a1) > 1 else 0
    if chose_a1[now]:
        c = -(rule.a + rule.b * (1 - false_collision_prob)) / (math.e - 2 + false_collision_prob)
        step = rule.a * seen.idle + rule.b * seen.single + c * seen.collided
        memory.z[lane] = max(memory.z[lane] + step, 1.0)
    is_announced = rule.interval == 1 or seen.slot % rule.interval == 0
    chose_a1[now] = as_a1 if is_announced else chose_a1[now - 1]
    return float(memory.z[lane])
