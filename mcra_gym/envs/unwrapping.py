"""Looks through an environment's wrappers and subclasses, be they Gymnasium's or SB3's."""

from typing import Any

import gymnasium
from gymnasium import vector, wrappers

from mcra_gym.envs.engine import Engine
from mcra_gym.support.checks import InputError

_CHANGE_ACTIONS = (gymnasium.ActionWrapper, vector.VectorActionWrapper)
_CLIP_ONLY = (wrappers.ClipAction, wrappers.vector.ClipAction)  # a valid action passes as it is

_DYNAMICS_METHODS = ("reset", "step", "step_async", "step_wait")  # the last two are SB3's
_STOCK_PACKAGES = ("mcra_gym", "gymnasium", "stable_baselines3")
# Classes of Gymnasium and SB3 whose methods pass observations on. By name, since SB3 is optional.
_KEEP_OBSERVATIONS = {
    *("Wrapper", "ActionWrapper", "RewardWrapper"),
    *("VectorWrapper", "VectorActionWrapper", "VectorRewardWrapper", "SyncVectorEnv"),
    *("PassiveEnvChecker", "OrderEnforcing", "TimeLimit", "Autoreset", "NormalizeReward"),
    *("RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering"),
    *("VecEnv", "VecEnvWrapper", "DummyVecEnv", "Monitor", "VecMonitor", "VecVideoRecorder"),
}


def engines_under(env: Any) -> list[Engine]:
    """The engines in the order of `env`'s lanes. Actions must reach them unchanged."""
    return [vars(layer)["engine"] for layer in _layers(env) if _has_engine(layer)]


def keeps_observations(env: Any) -> bool:
    """Whether `env` is known to return the observations of its engines as they are."""
    return not any(
        vars(layer).keys() & _DYNAMICS_METHODS
        or not all(map(_keeps_observations, _dynamics_owners(type(layer))))
        for layer in _layers(env)
    )


def _layers(env: Any) -> list[Any]:
    """`env` and all that lies under it, from the outside in."""
    own, name = getattr(env, "__dict__", {}), type(env).__name__  # wrappers forward `getattr`
    if _has_engine(env):
        return [env]
    if "envs" in own:
        return [env, *(layer for member in own["envs"] for layer in _layers(member))]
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
    return [env, *_layers(inner)]


def _has_engine(env: Any) -> bool:
    return isinstance(getattr(env, "__dict__", {}).get("engine"), Engine)


def _dynamics_owners(env_class: type) -> list[type]:
    """The classes from which `env_class` takes the methods that step or reset it."""
    owners = (
        next((base for base in env_class.__mro__ if method in vars(base)), None)
        for method in _DYNAMICS_METHODS
    )
    return [owner for owner in owners if owner]


def _keeps_observations(owner: type) -> bool:
    package = _package(owner)
    is_listed = package in _STOCK_PACKAGES and owner.__name__ in _KEEP_OBSERVATIONS
    return is_listed or package == "mcra_gym"


def _package(owner: type) -> str:
    return owner.__module__.partition(".")[0]
