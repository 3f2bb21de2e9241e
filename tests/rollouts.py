"""Shortcuts for playing environments and comparing what they return."""

import copy
from typing import Any

import gymnasium
from gymnasium.utils.env_checker import data_equivalence

import mcra_gym

IDS = [
    name for name, spec in gymnasium.registry.items() if mcra_gym.__name__ in str(spec.entry_point)
]


def random_actions(env: Any, steps: int) -> list[Any]:
    space = copy.deepcopy(env.action_space)
    space.seed(0)
    return [space.sample() for _ in range(steps)]


def play(env: Any, actions: list[Any]) -> list[tuple[Any, ...]]:
    return [env.step(action) for action in actions]


def same(first: Any, second: Any) -> bool:
    """Equal in structure, types and every bit of the values."""
    return data_equivalence(first, second, exact=True)
