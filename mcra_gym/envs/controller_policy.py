"""Turns a controller into a policy for the environment."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector.utils import create_empty_array
from numpy.typing import NDArray

from mcra_gym.control.loading import load_controller
from mcra_gym.envs.cohorts import Cohorts
from mcra_gym.envs.engine import Engine
from mcra_gym.envs.unwrapping import engines_under
from mcra_gym.modes.actions import P_DECADES
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

_NEAR = 0.2  # the relative error in p or K that passes quietly: a little over half a ladder's step


def as_policy(controller: Any, env: Any) -> "ControllerPolicy":
    """`controller` as a policy that acts in `env`, with the `predict` of Stable-Baselines3.

    Args:
        controller: anything that `load_controller` takes.
        env: a single, vector or SB3 environment in any mode, with or without wrappers.

    Examples:
        >>> env = gymnasium.make("MCRA-v0")
        >>> observation, _ = env.reset(seed=0)
        >>> action, _ = mcra_gym.as_policy("A1", env).predict(observation)
        >>> action.tolist()  # p, K
        [1.0, 1.0]
    """
    return ControllerPolicy(controller, env)


class ControllerPolicy:
    """Shows a controller what the base station of `env` sees, whatever the observations hold."""

    def __init__(self, controller: Any, env: Any) -> None:
        self._engines = engines_under(env)
        self._cohorts = Cohorts(load_controller(controller), self._engines)
        self._ends = np.cumsum([engine.lanes for engine in self._engines])
        self._is_single = isinstance(env, gymnasium.Env)
        space = env.observation_space
        self._batch_ndim = _arrays(create_empty_array(space))[0].ndim if self._is_single else None
        self._last: tuple[bytes, bytes] = b"", b""  # the lanes' clocks, and what was observed then
        self._has_warned = False

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """The action for the coming slot, and None. Call it before every step of an episode.

        The environment itself tells where an episode starts, so the other arguments are not read.
        """
        slots = np.concatenate([engine.state.seen["slot"] for engine in self._engines])
        starts = np.concatenate([engine.starts for engine in self._engines])
        if not starts.all():
            raise InputError("reset the env that was given to as_policy before calling predict")
        observed = _arrays(observation)
        shape = observed[0].shape
        is_batch = not self._is_single or 0 < len(shape) == self._batch_ndim
        if is_batch and shape[:1] not in ((), slots.shape):
            raise InputError(
                f"the policy's env has {len(slots)} lanes, but the observation has the shape "
                f"{shape}: give as_policy the env that you step, with its wrappers"
            )
        self._check_origin(slots.tobytes() + starts.tobytes(), observed)
        controls = np.split(self._cohorts.controls(slots, starts), self._ends[:-1])
        parts = list(map(self._actions, self._engines, controls))
        if isinstance(parts[0], tuple):
            return tuple(_joined(each, is_batch) for each in zip(*parts, strict=True)), None
        return _joined(parts, is_batch), None

    def _check_origin(self, clocks: bytes, observed: list[NDArray[Any]]) -> None:
        numbers = (array for array in observed if array.dtype.kind in "biuf")
        content = b"".join(array.astype(np.float32).tobytes() for array in numbers)
        if clocks == self._last[0] and content != self._last[1]:
            raise InputError(
                "the observation has changed, but the policy's env has not moved: "
                "a policy acts only in the env that was given to as_policy"
            )
        self._last = clocks, content

    def _actions(self, engine: Engine, controls: NDArray[np.float64]) -> Any:
        channels, trackers = engine.state.seen["channels"], engine.trackers
        actions = engine.actions.nearest(controls[:, 0], controls[:, 1], channels, trackers)
        if not self._has_warned:
            wanted, sent = controls.copy(), engine.actions.controls(actions, channels, trackers)
            for pairs in (wanted, sent):
                pairs[:, 1] = np.minimum(pairs[:, 1], channels)
            is_far = (abs(sent - wanted) > _NEAR * wanted + 10.0**-P_DECADES).any(axis=1)
            if is_far.any():
                self._has_warned, lane = True, is_far.argmax()
                checks.warn(
                    f"{engine.action_mode} actions cannot express the controller's (p, K) = "
                    f"({wanted[lane, 0]:.3g}, {wanted[lane, 1]:g}), so it gets the nearest, "
                    f"({sent[lane, 0]:.3g}, {sent[lane, 1]:g}). Literal actions are exact"
                )
        return actions


def _joined(parts: Any, is_batch: bool) -> Any:
    return np.concatenate(parts) if is_batch else parts[0][0]


def _arrays(observation: Any) -> list[NDArray[Any]]:
    """The arrays of an observation, which a wrapper may have made a dict or a tuple."""
    if isinstance(observation, Mapping):
        observation = tuple(observation[key] for key in sorted(observation))
    if isinstance(observation, tuple):
        return [array for part in observation for array in _arrays(part)]
    return [np.asarray(observation)]
