"""Turns a controller into a policy for the environment."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control.loading import load_controller
from mcra_gym.envs.cohorts import Cohorts
from mcra_gym.envs.engine import Engine
from mcra_gym.envs.observation_check import ObservationCheck
from mcra_gym.envs.unwrapping import engines_under
from mcra_gym.modes.actions import MOST_LAW_REPLICAS, Wanted
from mcra_gym.modes.decoding import P_DECADES
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

# The relative error in p or K that is accepted unasked: a little over half a step of `discrete`.
_TOLERANCE = 0.2


def as_policy(controller: Any, env: Any, *, nearest: bool = False) -> "ControllerPolicy":
    """`controller` as a policy that acts in `env`, with the `predict` of Stable-Baselines3.

    Args:
        controller: anything that `load_controller` takes.
        env: a single, vector or SB3 environment in any mode, with or without wrappers.
        nearest: whether a (p, K) that the actions of `env` cannot express becomes the nearest one.
            By default it is refused, since the controller would no longer be the one that acts.

    Examples:
        >>> env = gymnasium.make("MCRA-v0")
        >>> observation, _ = env.reset(seed=0)
        >>> action, _ = mcra_gym.as_policy("A1", env).predict(observation)
        >>> action.tolist()  # p, K
        [1.0, 1.0]
    """
    return ControllerPolicy(controller, env, checks.flag("nearest", nearest))


class ControllerPolicy:
    """Shows a controller what the base station of `env` sees, whatever the observations hold."""

    def __init__(self, controller: Any, env: Any, nearest: bool) -> None:
        self._engines = engines_under(env)
        self._cohorts = Cohorts(load_controller(controller), self._engines)
        self._ends = np.cumsum([engine.lanes for engine in self._engines])
        self._observations = ObservationCheck(env, self._engines)
        self._takes_nearest = nearest

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """The action for the coming slot, and None. Call it before every step of an episode.

        `observation` must be the latest of the policy's environment. That environment also tells
        where an episode starts, so the other arguments are not read.
        """
        slots = np.concatenate([engine.state.seen["slot"] for engine in self._engines])
        starts = np.concatenate([engine.starts for engine in self._engines])
        if not starts.all():
            raise InputError("reset the env that was given to as_policy before calling predict")
        is_batch = self._observations.is_batch(observation)
        self._observations.check(observation, slots.tobytes() + starts.tobytes())
        controls = np.split(self._cohorts.controls(slots, starts), self._ends[:-1])
        parts = list(map(self._actions, self._engines, controls))
        if isinstance(parts[0], tuple):
            return tuple(_joined(each, is_batch) for each in zip(*parts, strict=True)), None
        return _joined(parts, is_batch), None

    def _actions(self, engine: Engine, controls: NDArray[np.float64]) -> Any:
        numbers, chances = np.hsplit(controls, [-MOST_LAW_REPLICAS])
        wanted: dict[str, Wanted] = {member: {} for member in engine.actions.limits.members}
        for entry, column in zip(engine.actions.limits.columns, numbers.T, strict=True):
            value = column.clip(0, 1) if entry.control == "p" else np.floor(column + 0.5)
            wanted[entry.member][entry.control] = value
        channels, has_law = engine.state.seen["channels"], chances.any(axis=1)
        if has_law.any() and not engine.actions.has_law:
            raise InputError(
                f"{engine.action_mode} actions cannot express the controller's law of K: "
                "pass action_mode='law'"
            )
        expressed = wanted
        if engine.actions.has_law:
            common = wanted[""]["replicas"][~has_law].clip(1, MOST_LAW_REPLICAS).astype(int)
            chances[~has_law, common - 1] = 1
            expressed = {"": wanted[""] | {"replicas": chances}}
        actions = engine.actions.nearest(expressed, channels, engine.trackers)
        for place, own in enumerate(wanted.values()):
            if own and not (self._takes_nearest or has_law.any()):
                _check_near(engine, own, engine.controls(actions, place), place)
        return actions


def _check_near(engine: Engine, wanted: Wanted, sent: NDArray[np.void], place: int) -> None:
    channels, longest = engine.state.seen["channels"], engine.actions.decoder["backoff_high"][place]
    limits = {"replicas": channels, "channels": channels, "backoff": longest}
    meant, played = (
        np.column_stack([np.minimum(each[name], limits.get(name, 1)) for name in wanted])
        for each in (wanted, sent)
    )
    is_far = (abs(played - meant) > _TOLERANCE * meant + 10.0**-P_DECADES).any(axis=1)
    if is_far.any():
        first, instead = (
            ", ".join(f"{n:.4g}" for n in each[is_far.argmax()]) for each in (meant, played)
        )
        raise InputError(
            f"{engine.action_mode} actions cannot express the controller's "
            f"({', '.join(wanted).replace('replicas', 'K')}) = ({first}): use "
            f"action_mode='literal', or pass nearest=True to play ({instead}) instead"
        )


def _joined(parts: Any, is_batch: bool) -> Any:
    return np.concatenate(parts) if is_batch else parts[0][0]
