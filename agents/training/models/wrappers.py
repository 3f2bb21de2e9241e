"""Finds the wrappers between the bare environment and a model, and what each of them does."""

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

from .transforms import BY_HAND, CustomNormalize, FrameStack, Normalize, Transform, WrapperReplay

# These pass observations and actions on as they are.
_PASS_THROUGH = {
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
# These skip steps or time an episode, while a controller acts in every slot of an endless run.
_CHANGE_THE_CLOCK = {"MaxAndSkipObservation", "RepeatAction", "TimeAwareObservation"}
_REPLAYED = (gymnasium.ObservationWrapper, gymnasium.ActionWrapper, wrappers.FrameStackObservation)


class WrapperWarning(UserWarning):
    """A model is scored without something that it may have been trained with."""


@dataclass
class Wrapping:
    """The spaces under all wrappers, and the transforms in the order in which they apply."""

    spaces: tuple[Any, Any]
    observations: list[Transform] = field(default_factory=list)
    actions: list[Transform] = field(default_factory=list)
    has_normalizer: bool = False  # a VecNormalize, if only of rewards
    env_class: str | None = None  # of an innermost environment that the user wrote

    @property
    def transforms(self) -> list[Transform]:
        return self.observations + self.actions

    def reset(self, setting: Setting, lanes: int) -> None:
        for transform in self.transforms:
            transform.reset(setting, lanes)

    def apply(self, predict: Callable[[Any], Any], observations: Any) -> Any:
        """The bare environment's actions for its `observations`, by the wrapped `predict`."""
        for transform in self.observations:
            observations = transform(observations)
        actions = predict(observations)
        for transform in self.actions:
            actions = transform(actions)
        return actions


@dataclass(eq=False)
class _SpacesOnlyEnv(gymnasium.Env[Any, Any]):
    observation_space: Any
    action_space: Any


def spaces_of(holder: Any) -> tuple[Any, Any]:
    if isinstance(holder, vector.VectorEnv):
        return holder.single_observation_space, holder.single_action_space
    return holder.observation_space, holder.action_space


def read_wrapping(env: Any) -> Wrapping:
    """`env` is Gymnasium's or SB3's. Of a batch of environments, only the first is read."""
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
        _check_subprocess_wrappers(env)
    elif not isinstance(env, gymnasium.Env | vector.VectorEnv) and not _is_a(env, "VecEnv"):
        raise InputError(f"env must be a Gymnasium environment or an SB3 VecEnv, got {env!r}")
    return Wrapping(spaces_of(env), env_class=_foreign_class(env))


def _foreign_class(env: Any) -> str | None:
    """The name of a user's environment that is none of ours, though it may hold one."""
    packages = {kind.__module__.partition(".")[0] for kind in type(env).__mro__}
    is_foreign = isinstance(env, gymnasium.Env) and "mcra_gym" not in packages
    return type(env).__qualname__ if is_foreign else None


def _add(wrapping: Wrapping, wrapper: Any) -> Wrapping:
    name, stepping_class = type(wrapper).__name__, _stepping_class(wrapper)
    if stepping_class in _CHANGE_THE_CLOCK:
        raise InputError(f"the wrapper {name} does not fit a run without episodes: {BY_HAND}")
    if _is_a(wrapper, "VecNormalize"):
        has_one_mean = stepping_class == "VecNormalize" and wrapper.observation_space.shape
        own = CustomNormalize("VecNormalize", wrapper)
        wrapping.observations += filter(None, [Normalize.of(wrapper) if has_one_mean else own])
        wrapping.has_normalizer = True
    elif stepping_class == "VecFrameStack" and wrapper.observation_space.shape:
        stack = wrapper.stacked_obs
        wrapping.observations.append(FrameStack(name, stack.n_stack, stack.stack_dimension))
    elif stepping_class == "NormalizeObservation":
        wrapping.observations.append(Normalize(name, wrapper.obs_rms, wrapper.epsilon, math.inf))
    elif isinstance(wrapper, _REPLAYED):
        transform = WrapperReplay(wrapper)
        if transform.is_action:
            wrapping.actions.insert(0, transform)
            if stepping_class != "ActionWrapper":
                _warn_of_omitted_wrapper(f"{name}.step")
        else:
            wrapping.observations.append(transform)
    elif spaces_of(wrapper) != spaces_of(getattr(wrapper, "venv", None) or wrapper.env):
        raise InputError(f"the wrapper {name} changes the spaces in a way of its own: {BY_HAND}")
    elif stepping_class not in _PASS_THROUGH:
        _warn_of_omitted_wrapper(name)
    return wrapping


def _add_vector(wrapping: Wrapping, wrapper: Any) -> Wrapping:
    name = type(wrapper).__name__
    if isinstance(single := vars(wrapper).get("wrapper"), gymnasium.Wrapper):
        # Gymnasium applies this wrapper lane by lane. The stub inside it has only one space.
        single = copy.copy(single)
        single.env = _SpacesOnlyEnv(*spaces_of(wrapper.env))
        return _add(wrapping, single)
    if type(wrapper) is wrappers.vector.NormalizeObservation:
        wrapping.observations.append(Normalize(name, wrapper.obs_rms, wrapper.epsilon, math.inf))
        return wrapping
    if isinstance(wrapper, vector.VectorObservationWrapper | vector.VectorActionWrapper):
        raise InputError(f"the vector wrapper {name} cannot run outside its environment: {BY_HAND}")
    return _add(wrapping, wrapper)


def _check_subprocess_wrappers(env: Any) -> None:
    """Wrappers in other processes can be named, but not copied."""
    advice = "pass mcra_gym.agents.ModelPolicy(model, env) with the same wrappers in a DummyVecEnv"
    if env.closed:
        message = f"a closed SubprocVecEnv cannot show its wrappers. If it had any, {advice}"
        warnings.warn(message, WrapperWarning, stacklevel=1)
        return
    names = re.findall(r"<(\w+)(?=<)", env.env_method("__str__", indices=0)[0])
    names = [name for name in names if name not in (*_PASS_THROUGH, "RandomAccessEnv")]
    if any(env.env_is_wrapped(kind, indices=0)[0] for kind in _REPLAYED):
        raise InputError(f"{', '.join(names)} is out of reach in a SubprocVecEnv: {advice}")
    for name in names:
        _warn_of_omitted_wrapper(name)


def _warn_of_omitted_wrapper(name: str) -> None:
    warnings.warn(
        f"the model is scored without the wrapper {name}. If that changes observations or "
        f"actions, do so in an ObservationWrapper or ActionWrapper, or {BY_HAND}",
        WrapperWarning,
        stacklevel=1,
    )


def _stepping_class(wrapper: Any) -> str:
    """The name of the nearest class of `wrapper` that defines a method of stepping."""
    methods = {"step", "step_async", "step_wait", "observation", "normalize_obs"}
    return next(kind.__name__ for kind in type(wrapper).__mro__ if methods & vars(kind).keys())


def _is_a(value: Any, class_name: str) -> bool:
    """By name, because this module also serves where Stable-Baselines3 is not installed."""
    return any(kind.__name__ == class_name for kind in type(value).__mro__)
