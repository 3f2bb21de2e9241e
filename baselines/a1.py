"""Single-replica controllers that steer p by a random walk."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mcra_gym.control import Controller, Range, Setting, View
from mcra_gym.support.checks import InputError, real_number

# With b a multiple of a above −1, collisions raise Z at any size of step.
WALK_RANGES = {"a": Range(-4.0, -0.004, log=True), "b": Range(-0.99, 5.0, times="a")}


class A1(Controller):
    """Proposition 3: Z ← max(1, Z + a·i + b·s + c·c), p = min(1, M/Z) and K = 1."""

    ranges = WALK_RANGES

    def __init__(self, a: float = -1.0, b: float = 0.1) -> None:
        self.a, self.b = walk_steps(a, b)
        self.c = -(self.a + self.b) / (math.e - 2)

    def reset(self, setting: Setting, lanes: int) -> None:
        self._z = np.ones(lanes)

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        step = self.a * view.idle + self.b * view.single + self.c * view.collided
        self._z = np.maximum(self._z + step, 1)
        return np.minimum(view.channels / self._z, 1), 1


class Rivest(A1):
    """Rivest's pseudo-Bayesian broadcast with its rate fixed at 1/e: A1 with a = b = 1/e − 1."""

    def __init__(self) -> None:
        super().__init__(a=1 / math.e - 1, b=1 / math.e - 1)


def walk_steps(a: float, b: float) -> tuple[float, float]:
    """Check the steps of Z after an idle and a single channel."""
    a, b = real_number("a", a, -1e6, 0, below=True), real_number("b", b, -1e6, 1e6)
    if a + b >= 0:
        raise InputError(f"a + b must be negative, so that collisions raise Z; got {a + b:g}")
    return a, b
