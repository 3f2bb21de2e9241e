"""Finds the engines under an environment's wrappers, be they Gymnasium's or Stable-Baselines3's."""

from typing import Any

import gymnasium
from gymnasium import vector, wrappers

from mcra_gym.envs.engine import Engine
from mcra_gym.support.checks import InputError

_CHANGE_ACTIONS = (gymnasium.ActionWrapper, vector.VectorActionWrapper)
_CLIP_ONLY = (wrappers.ClipAction, wrappers.vector.ClipAction)  # a valid action passes as it is


def engines_under(env: Any) -> list[Engine]:
    """The engines in the order of `env`'s lanes. Actions must reach them unchanged."""
    own, name = getattr(env, "__dict__", {}), type(env).__name__  # wrappers forward `getattr`
    if isinstance(own.get("engine"), Engine):
        return [own["engine"]]
    if "envs" in own:
        return [engine for member in own["envs"] for engine in engines_under(member)]
    if "processes" in own:
        raise InputError(
            f"the environments of a {name} live in other processes, out of a controller's sight: "
            "use the native vector environment, SyncVectorEnv or DummyVecEnv"
        )
    inner: Any = own.get("venv", own.get("env"))
    if not hasattr(inner, "action_space"):
        raise InputError(f"env must be an environment of mcra_gym, wrapped or not, got {env!r}")
    changes = isinstance(env, _CHANGE_ACTIONS) or env.action_space != inner.action_space
    if changes and type(env) not in _CLIP_ONLY:
        raise InputError(
            f"the wrapper {name} changes actions, so a controller's (p, K) would not arrive: "
            "leave it out, and choose an action_mode instead"
        )
    return engines_under(inner)
