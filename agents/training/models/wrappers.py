"""Reads off an environment what lies between the channel and a model."""

import copy
import math
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gymnasium
from gymnasium import vector, wrappers

from mcra_gym.control import Setting
from mcra_gym.support.checks import InputError

from .stages import BY_HAND, Normalize, OwnNormalize, Replay, Stack, Stage

# These pass observations and actions on as they are.
_BYSTANDERS = {
    "Autoreset",
    "ClipReward",
    "DictInfoToList",
    "HumanRendering",
    "Monitor",
    "NormalizeReward",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "RewardWrapper",
    "TimeLimit",
    "TransformReward",
    "TwinVecEnv",
    "VecCheckNan",
    "VecMonitor",
    "VecVideoRecorder",
    "VectorRewardWrapper",
    "VectorWrapper",
    "Wrapper",
}
# A controller acts in every slot of a run without end, so these have no counterpart.
_ON_ANOTHER_CLOCK = {"MaxAndSkipObservation", "RepeatAction", "TimeAwareObservation"}
_REPLAYED = (gymnasium.ObservationWrapper, gymnasium.ActionWrapper, wrappers.FrameStackObservation)


class WrapperWarning(UserWarning):
    """A model is scored without something that it may have been trained with."""


@dataclass
class Wrapping:
    """The spaces under all wrappers, and the stages in the order in which they apply."""

    spaces: tuple[Any, Any]
    observations: list[Stage] = field(default_factory=list)
    actions: list[Stage] = field(default_factory=list)
    has_normalizer: bool = False  # a VecNormalize, if only of rewards

    @property
    def stages(self) -> list[Stage]:
        return self.observations + self.actions

    def reset(self, setting: Setting, lanes: int) -> None:
        for stage in self.stages:
            stage.reset(setting, lanes)

    def apply(self, predict: Callable[[Any], Any], observations: Any) -> Any:
        """The bare environment's actions for its `observations`, by `predict` behind the stages."""
        for stage in self.observations:
            observations = stage(observations)
        actions = predict(observations)
        for stage in self.actions:
            actions = stage(actions)
        return actions


@dataclass(eq=False)
class _Bare(gymnasium.Env[Any, Any]):
    observation_space: Any
    action_space: Any


def spaces_of(holder: Any) -> tuple[Any, Any]:
    if isinstance(holder, vector.VectorEnv):
        return holder.single_observation_space, holder.single_action_space
    return holder.observation_space, holder.action_space


def read_wrapping(env: Any) -> Wrapping:
    """`env` is Gymnasium's or SB3's. Of a batch of environments, the first speaks for all."""
    if isinstance(env, vector.VectorWrapper):
        return _add_vector(read_wrapping(env.env), env)
    if isinstance(env, vector.AsyncVectorEnv):
        raise InputError(
            "the wrappers in an AsyncVectorEnv are out of reach: pass one environment that is "
            "wrapped in the same way"
        )
    if isinstance(env, gymnasium.Wrapper):
        return _add(read_wrapping(env.env), env)
    if _is_a(env, "VecEnvWrapper") and env.venv is not None:
        return _add(read_wrapping(env.venv), env)
    if _is_a(env, "DummyVecEnv") or isinstance(env, vector.SyncVectorEnv):
        return read_wrapping(env.envs[0])
    if _is_a(env, "SubprocVecEnv"):
        _check_remote(env)
    elif not isinstance(env, gymnasium.Env | vector.VectorEnv) and not _is_a(env, "VecEnv"):
        raise InputError(f"env must be a Gymnasium environment or an SB3 VecEnv, got {env!r}")
    return Wrapping(spaces_of(env))


def _add(wrapping: Wrapping, wrapper: Any) -> Wrapping:
    name, author = type(wrapper).__name__, _author(wrapper)
    if author in _ON_ANOTHER_CLOCK:
        raise InputError(f"the wrapper {name} does not fit a run without episodes: {BY_HAND}")
    if _is_a(wrapper, "VecNormalize"):
        is_plain = author == "VecNormalize" and wrapper.observation_space.shape
        own = OwnNormalize("VecNormalize", wrapper)
        wrapping.observations += filter(None, [Normalize.of(wrapper) if is_plain else own])
        wrapping.has_normalizer = True
    elif author == "VecFrameStack" and wrapper.observation_space.shape:
        stack = wrapper.stacked_obs
        wrapping.observations.append(Stack(name, stack.n_stack, stack.stack_dimension))
    elif author == "NormalizeObservation":
        wrapping.observations.append(Normalize(name, wrapper.obs_rms, wrapper.epsilon, math.inf))
    elif isinstance(wrapper, _REPLAYED):
        stage = Replay(wrapper)
        if stage.is_action:
            wrapping.actions.insert(0, stage)
            if author != "ActionWrapper":
                _warn_of(f"{name}.step")
        else:
            wrapping.observations.append(stage)
    elif spaces_of(wrapper) != spaces_of(getattr(wrapper, "venv", None) or wrapper.env):
        raise InputError(f"the wrapper {name} changes the spaces in a way of its own: {BY_HAND}")
    elif author not in _BYSTANDERS:
        _warn_of(name)
    return wrapping


def _add_vector(wrapping: Wrapping, wrapper: Any) -> Wrapping:
    name = type(wrapper).__name__
    if isinstance(single := vars(wrapper).get("wrapper"), gymnasium.Wrapper):
        single = copy.copy(single)  # Gymnasium applies it lane by lane, around a stub of one space
        single.env = _Bare(*spaces_of(wrapper.env))
        return _add(wrapping, single)
    if type(wrapper) is wrappers.vector.NormalizeObservation:
        wrapping.observations.append(Normalize(name, wrapper.obs_rms, wrapper.epsilon, math.inf))
        return wrapping
    if isinstance(wrapper, vector.VectorObservationWrapper | vector.VectorActionWrapper):
        raise InputError(f"the vector wrapper {name} cannot run outside its environment: {BY_HAND}")
    return _add(wrapping, wrapper)


def _check_remote(env: Any) -> None:
    """Wrappers in other processes can be named, but not copied."""
    advice = "pass mcra_gym.agents.ModelPolicy(model, env) with the same wrappers in a DummyVecEnv"
    if env.closed:
        message = f"a closed SubprocVecEnv cannot show its wrappers. If it had any, {advice}"
        warnings.warn(message, WrapperWarning, stacklevel=1)
        return
    names = re.findall(r"<(\w+)(?=<)", env.env_method("__str__", indices=0)[0])
    names = [name for name in names if name not in (*_BYSTANDERS, "RandomAccessEnv")]
    if any(env.env_is_wrapped(kind, indices=0)[0] for kind in _REPLAYED):
        raise InputError(f"{', '.join(names)} is out of reach in a SubprocVecEnv: {advice}")
    for name in names:
        _warn_of(name)


def _warn_of(name: str) -> None:
    warnings.warn(
        f"the model is scored without the wrapper {name}. If that changes observations or "
        f"actions, do so in an ObservationWrapper or ActionWrapper, or {BY_HAND}",
        WrapperWarning,
        stacklevel=1,
    )


def _author(wrapper: Any) -> str:
    """The nearest class of `wrapper` that has a say in a step."""
    methods = {"step", "step_async", "step_wait", "observation", "normalize_obs"}
    return next(kind.__name__ for kind in type(wrapper).__mro__ if methods & vars(kind).keys())


def _is_a(value: Any, class_name: str) -> bool:
    """By name, because this module also serves where Stable-Baselines3 is not installed."""
    return any(kind.__name__ == class_name for kind in type(value).__mro__)
