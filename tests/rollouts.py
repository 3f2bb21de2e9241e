"""Shortcuts for playing environments and comparing what they return."""

import copy
from typing import Any

import gymnasium
import numpy as np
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


def literal_actions(scenario: Any, **controls: Any) -> Any:
    """By [lane, number]: the same controls for each class, in the order of its own."""
    names = [name for member in scenario.members for name in member.controls]
    return np.column_stack([controls[name] for name in names])


def flattened(info: dict[str, Any]) -> dict[str, Any]:
    """With each class's entries beside the others."""
    flat = {key: value for key, value in info.items() if not isinstance(value, dict)}
    for key in info.keys() - flat.keys():
        flat |= {f"{inner} of {key}": value for inner, value in flattened(info[key]).items()}
    return flat


def same(first: Any, second: Any) -> bool:
    """Equal in structure, types and every bit of the values."""
    return data_equivalence(first, second, exact=True)
