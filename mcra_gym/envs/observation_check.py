"""Checks that a controller's policy is given the observations of its own environment.

The policy reads the counts from the environment, so it would ignore any other observation.
"""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector.utils import create_empty_array
from numpy.typing import NDArray

from mcra_gym.envs.engine import Engine
from mcra_gym.envs.unwrapping import keeps_observations
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

_ADVICE = (
    "A policy acts only in the env that was given to as_policy, and reads the counts there: give "
    "it the env that you step, with its wrappers"
)
_PATIENCE = 30  # calls with one and the same observation that are needed for a warning


class ObservationCheck:
    """Compares exactly where it can. Behind an unknown wrapper, it looks for what cannot fit."""

    def __init__(self, env: Any, engines: list[Engine]) -> None:
        self._engines, self._can_compare = engines, keeps_observations(env)
        self._lanes = sum(engine.lanes for engine in engines)
        self._is_single = isinstance(env, gymnasium.Env)
        space = env.observation_space
        self._batch_ndim = _arrays(create_empty_array(space))[0].ndim if self._is_single else None
        self._last_clocks = self._last_given = self._last_own = b""
        self._has_changed, self._repeats = False, 0

    def is_batch(self, observation: Any) -> bool:
        """Whether it has an axis of lanes, which SB3 also gives that of a single environment."""
        shape = _arrays(observation)[0].shape
        is_batch = not self._is_single or 0 < len(shape) == self._batch_ndim
        if is_batch and shape[:1] not in ((), (self._lanes,)):
            raise InputError(
                f"the policy's env has {self._lanes} lanes, but the observation has the shape "
                f"{shape}: give as_policy the env that you step, with its wrappers"
            )
        return is_batch

    def check(self, observation: Any, clocks: bytes) -> None:
        """`clocks` changes whenever a lane steps or is reset."""
        if observation is None:
            return
        given, own = _content(observation), _content(tuple(e.observations() for e in self._engines))
        has_moved = clocks != self._last_clocks
        if not has_moved and given != self._last_given:
            raise InputError(
                f"the observation has changed, but the policy's env has not moved. {_ADVICE}"
            )
        if given != own and self._can_compare:
            raise InputError(f"this is not the latest observation of the policy's env. {_ADVICE}")
        self._has_changed |= bool(self._last_clocks) and given != self._last_given
        is_outdated = not has_moved or own != self._last_own
        if given and given != own and is_outdated and not self._has_changed:
            self._repeats += 1
            if self._repeats == _PATIENCE:
                checks.warn(f"the policy has been given the same observation throughout. {_ADVICE}")
        self._last_clocks, self._last_given, self._last_own = clocks, given, own


def _content(observation: Any) -> bytes:
    numbers = (array for array in _arrays(observation) if array.dtype.kind in "biuf")
    return b"".join(array.astype(np.float32).tobytes() for array in numbers)


def _arrays(observation: Any) -> list[NDArray[Any]]:
    """The arrays of an observation, which a wrapper may have made a dict or a tuple."""
    if isinstance(observation, Mapping):
        observation = tuple(observation[key] for key in sorted(observation))
    if isinstance(observation, tuple):
        return [array for part in observation for array in _arrays(part)]
    return [np.asarray(observation)]
