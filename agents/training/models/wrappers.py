"""Finds the wrappers between the bare environment and a model, and what each of them does.

A wrapper is known by the class that it takes its `step` from. Any that is not known is refused.
"""

import copy
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gymnasium
from gymnasium import wrappers

from mcra_gym.control import Setting
from mcra_gym.control.devices import DEVICE_SPACE_LABEL
from mcra_gym.support.checks import InputError

from .transforms import BY_HAND, FrameStack, Normalize, Transform, WrapperReplay, normalizing

_STEP_METHODS = frozenset({"step", "step_async", "step_wait"})  # the last two are SB3's
_LIBRARIES = ("gymnasium", "mcra_gym", "pettingzoo", "stable_baselines3", "supersuit")
# Classes of those libraries that pass observations and actions on as they are. By name, because
# most of the libraries are optional.
_PASS_THROUGH = {
    "Autoreset",
    "BaseParallelWrapper",
    "ClipReward",
    "ConcatVecEnv",
    "DictInfoToList",
    "DummyVecEnv",
    "HumanRendering",
    "MarkovVectorEnv",
    "Monitor",
    "NormalizeReward",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "RewardWrapper",
    "SB3VecEnvWrapper",
    "SyncVectorEnv",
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
_REPLAYED = ("ObservationWrapper", "ActionWrapper", "FrameStackObservation")
_IN_OTHER_PROCESSES = ("AsyncVectorEnv", "ProcConcatVec", "SubprocVecEnv")


@dataclass
class Wrapping:
    """The spaces under all wrappers, and the transforms in the order in which they apply."""

    spaces: tuple[Any, Any]
    observations: list[Transform] = field(default_factory=list)
    actions: list[Transform] = field(default_factory=list)
    has_normalizer: bool = False  # a VecNormalize, if only of rewards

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
    """The observation and the action space of one lane or agent of an environment, or a model."""
    if hasattr(holder, "single_observation_space"):
        return holder.single_observation_space, holder.single_action_space
    if callable(holder.observation_space):  # PettingZoo's
        agent = holder.possible_agents[0]
        return holder.observation_space(agent), holder.action_space(agent)
    return holder.observation_space, holder.action_space


def modes_of(spaces: tuple[Any, Any]) -> dict[str, Any]:
    """The modes and controls noted on both spaces of an environment. A wrapper may replace one."""
    names = ("obs_mode", "action_mode", "controls", "classes")
    return {name: vars(space)[name] for space in spaces for name in names if name in vars(space)}


def is_for_devices(env: Any) -> bool:
    bare = _layers(env)[0]
    return hasattr(bare, "step") and DEVICE_SPACE_LABEL in vars(spaces_of(bare)[0])


def read_wrapping(env: Any) -> Wrapping:
    """`env` is Gymnasium's, SB3's or PettingZoo's. Of a batch of them, only the first is read."""
    bare, *others = _layers(env)
    if _stepping_class(bare) in _IN_OTHER_PROCESSES:
        _check_other_processes(bare)
    elif not (hasattr(bare, "step") and (modes_of(spaces_of(bare)) or is_for_devices(bare))):
        raise InputError(f"env must be an environment of mcra_gym, wrapped or not, got {env!r}")
    elif _stepping_class(bare) is None:
        raise InputError(
            f"scoring cannot replay the step of the environment {type(bare).__name__}. If that "
            f"leaves observations and actions alone, give the stock one as env. If not, {BY_HAND}"
        )
    wrapping = Wrapping(spaces_of(bare))
    for wrapper in others:
        if not _add(wrapping, wrapper):
            raise InputError(
                f"scoring cannot replay the wrapper {type(wrapper).__name__}. If it leaves "
                "observations and actions alone, give an env without it, as in "
                f"mcra_gym.agents.ModelPolicy(model, env). If not, {BY_HAND}"
            )
    return wrapping


def _layers(env: Any) -> list[Any]:
    """The bare environment, and then its wrappers from the inside out."""
    inner = _inner(env)
    return [env] if inner is None else [*_layers(inner), env]


def _inner(env: Any) -> Any:
    own = getattr(env, "__dict__", {})  # wrappers forward `getattr`
    members = [own.get(name) for name in ("venv", "env", "par_env", "aec_env")]
    members += [*own.get("envs", ()), *own.get("vec_envs", ())]
    return next((member for member in members if hasattr(member, "step")), None)


def _add(wrapping: Wrapping, wrapper: Any) -> bool:
    """Add what `wrapper` does to observations or actions, and say whether that is known."""
    name, stepping_class = type(wrapper).__name__, _stepping_class(wrapper)
    if stepping_class == "VecNormalize":
        wrapping.observations += normalizing(wrapper)
        wrapping.has_normalizer = True
    elif stepping_class == "VecFrameStack" and wrapper.observation_space.shape:
        stack = wrapper.stacked_obs
        wrapping.observations.append(FrameStack(name, stack.n_stack, stack.stack_dimension))
    elif stepping_class and _is_normalize_observation(wrapper):
        wrapping.observations.append(Normalize(name, wrapper.obs_rms, wrapper.epsilon, math.inf))
    elif stepping_class in _REPLAYED and _flattens_what_is_flat(wrapper):
        pass  # without a transform, the model still fits an agent file
    elif stepping_class in _REPLAYED:
        transform = WrapperReplay(wrapper)
        if transform.is_action:
            wrapping.actions.insert(0, transform)
        else:
            wrapping.observations.append(transform)
    elif stepping_class and isinstance(single := vars(wrapper).get("wrapper"), gymnasium.Wrapper):
        # Gymnasium applies this wrapper lane by lane. The stub inside it has only one space.
        single = copy.copy(single)
        single.env = _SpacesOnlyEnv(*spaces_of(wrapper.env))
        return _add(wrapping, single)
    else:
        return stepping_class in _PASS_THROUGH and spaces_of(wrapper) == spaces_of(_inner(wrapper))
    return True


def _is_normalize_observation(wrapper: Any) -> bool:
    """Gymnasium's own, and no subclass that computes something else."""
    method = getattr(type(wrapper), "observation", None)
    is_single = method is wrappers.NormalizeObservation.observation
    return is_single or type(wrapper) is wrappers.vector.NormalizeObservation


def _flattens_what_is_flat(wrapper: Any) -> bool:
    is_flatten = type(wrapper) is wrappers.FlattenObservation
    return is_flatten and spaces_of(wrapper) == spaces_of(wrapper.env)


def _check_other_processes(env: Any) -> None:
    """Wrappers there cannot be copied. Only a running `SubprocVecEnv` can name them."""
    problem = f"the environments of this {type(env).__name__} are out of reach"
    if _stepping_class(env) == "SubprocVecEnv" and not env.closed:
        names = re.findall(r"<(\w+)(?=<| instance)", env.env_method("__str__", indices=0)[0])
        unknown = [name for name in names if name not in (*_PASS_THROUGH, "RandomAccessEnv")]
        if names and not unknown:
            return
        problem = f"{', '.join(unknown) or 'the environment'} is out of reach in a SubprocVecEnv"
    raise InputError(
        f"{problem}: give one environment that is wrapped in the same way, as in "
        "mcra_gym.agents.ModelPolicy(model, env)"
    )


def _stepping_class(env: Any) -> str | None:
    """The name of the library's class that `env` takes its step from. None if a user wrote it."""
    owner = next((kind for kind in type(env).__mro__ if _STEP_METHODS & vars(kind).keys()), object)
    is_stock = owner.__module__.partition(".")[0] in _LIBRARIES
    return owner.__name__ if is_stock and _STEP_METHODS.isdisjoint(vars(env)) else None
