"""The paper's practical multi-replica controllers."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcra_gym import checks
from mcra_gym.channel.state import record_type
from mcra_gym.control import Controller, Range, Setting, View
from mcra_gym.jit import Record, inline, kernel
from mcra_gym.theory.estimator import likeliest_replicas, next_estimate
from mcra_gym.theory.success import FORMULAS
from mcra_gym.tracking import new_trackers, track

from .a1 import WALK_RANGES, walk_steps
from .tables import best_replicas, tabulate

_RULE = record_type(
    a="f8",
    b="f8",
    floor="i8",
    interval="i8",
    feedback_loss="f8",
    errors_as_collisions="?",
    falls_back="?",
)


class AK(Controller):
    """Proposition 4a: (1, f(Ñ)) while the estimate Ñ is below M, and A1's action otherwise.

    Where λ or γ is hidden, it uses the running estimates of `mcra_gym.tracking`.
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

    def reset(self, setting: Setting, lanes: int) -> None:
        feedback = setting.feedback_interval, setting.feedback_loss, setting.errors_as_collisions
        self._rule = np.array([(self.a, self.b, self.floor, *feedback, self.falls_back)], _RULE)
        self._table = tabulate(setting, self.formula)
        fewest, most = setting.channel_range
        self._roots = np.zeros((most - fewest + 1, most + 1, most + 1))
        self._z = np.ones(lanes)
        self._chose_a1 = np.zeros((lanes, setting.feedback_delay + 1), bool)
        is_blind = setting.load is None or setting.error_prob is None
        self._trackers = new_trackers(setting, lanes if is_blind else 0)

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        p, replicas = np.empty(len(view)), np.empty(len(view))
        memory = self._z, self._chose_a1, self._trackers, self._roots
        _act(self._rule, self._table, *memory, view.records, p, replicas)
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
    z: NDArray[np.float64],
    chose_a1: NDArray[np.bool_],
    trackers: NDArray[np.void],
    roots: NDArray[np.float64],
    views: NDArray[np.void],
    p: NDArray[np.float64],
    replicas: NDArray[np.float64],
) -> None:
    rule, in_flight = rules[0], chose_a1.shape[1]
    for lane in range(len(views)):
        seen = views[lane]
        arrival_rate, error_prob = seen.arrival_rate, seen.error_prob
        if len(trackers) > 0:
            track(trackers[lane], seen)
            arrival_rate, error_prob = trackers[lane].arrival_rate, trackers[lane].error_prob
        disguised = error_prob if rule.errors_as_collisions else 0.0
        estimate = _estimate(rule, roots, seen, arrival_rate, disguised)

        # Z moves only after slots played with A1's action: replica collisions would inflate it.
        now = seen.slot % in_flight if in_flight > 1 else 0
        if chose_a1[lane, now]:
            c = -(rule.a + rule.b * (1 - disguised)) / (math.e - 2 + disguised)
            step = rule.a * seen.idle + rule.b * seen.single + c * seen.collided
            z[lane] = max(z[lane] + step, 1.0)

        as_a1 = rule.falls_back and estimate >= seen.channels
        p[lane] = min(seen.channels / (z[lane] if as_a1 else estimate), 1.0)
        replicas[lane] = 1 if as_a1 else best_replicas(table, estimate, seen.channels, error_prob)
        is_heard = rule.interval == 1 or seen.slot % rule.interval == 0
        chose_a1[lane, now] = as_a1 if is_heard else chose_a1[lane, now - 1]


@inline
def _estimate(
    rule: Record, roots: NDArray[np.float64], seen: Record, arrival_rate: float, disguised: float
) -> int:
    """Ñ. `roots` remembers μ*M for each (the most channels − M, s, c)."""
    channels = seen.idle + seen.single + seen.collided
    place = roots.shape[1] - 1 - channels, seen.single, seen.collided
    if roots[place] == 0:
        roots[place] = likeliest_replicas(seen.single, seen.collided, channels, disguised)
    departed = seen.delivered * (1 - rule.feedback_loss)
    return next_estimate(roots[place], seen.p, seen.replicas, arrival_rate, departed, rule.floor)
