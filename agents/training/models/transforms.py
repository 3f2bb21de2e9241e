"""Applies wrappers outside their environment, to a batch with a row for each lane."""

import contextlib
import copy
import inspect
import io
import math
import pickle
import types
from dataclasses import dataclass
from typing import Any

import cloudpickle
import gymnasium
import numpy as np
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from mcra_gym.control import Setting
from mcra_gym.support.checks import InputError

BY_HAND = (
    "do its work in a function from observations to actions, and pass "
    "mcra_gym.EnvPolicy(function, obs_mode, action_mode), or for devices "
    "mcra_gym.SharedPolicy(function)"
)
_TAKE_WHOLE_BATCHES = (
    gymnasium.wrappers.ClipAction,
    gymnasium.wrappers.RescaleAction,
    gymnasium.wrappers.RescaleObservation,
)


class Transform:
    """What one wrapper does to a batch of observations or actions."""

    name: str  # of the wrapper

    def reset(self, setting: Setting, lanes: int) -> None:
        """Forget the last run."""

    def __call__(self, batch: Any) -> Any:
        raise NotImplementedError

    def content(self) -> Any:
        """What decides its output, as opposed to what it remembers of a run."""
        return {name: value for name, value in vars(self).items() if name[0] != "_"}

    def __getstate__(self) -> Any:
        return Transform.content(self)


@dataclass
class Normalize(Transform):
    """Running statistics, which scoring reads and never updates."""

    name: str
    statistics: Any
    epsilon: float
    clip: float

    @property
    def count(self) -> float:
        """The observations that the statistics have seen."""
        return float(self.statistics.count)

    @property
    def deviation(self) -> Any:
        return np.sqrt(self.statistics.var + self.epsilon)

    def __call__(self, batch: Any) -> Any:
        scores = (batch - self.statistics.mean) / self.deviation
        return scores.clip(-self.clip, self.clip).astype(np.float32)

    def content(self) -> Any:
        return self.statistics.mean, self.deviation, self.clip


@dataclass
class CustomNormalize(Transform):
    """A `VecNormalize` that is more than one mean and variance: a subclass, or one of a Dict."""

    name: str
    normalizer: Any

    @property
    def count(self) -> float:
        if not self.normalizer.norm_obs:  # then it needs no statistics
            return math.inf
        statistics = self.normalizer.obs_rms
        parts = statistics.values() if isinstance(statistics, dict) else [statistics]
        return float(min(part.count for part in parts))

    def __call__(self, batch: Any) -> Any:
        return self.normalizer.normalize_obs(batch)


def normalizing(normalizer: Any) -> list[Transform]:
    """What a `VecNormalize` does to observations, which is nothing under `norm_obs=False`."""
    methods = {"normalize_obs", "_normalize_obs"}
    owners = [kind for kind in type(normalizer).__mro__ if methods & vars(kind).keys()]
    is_overridden = len(owners) > 1
    if is_overridden or (normalizer.norm_obs and isinstance(normalizer.obs_rms, dict)):
        return [CustomNormalize("VecNormalize", normalizer)]
    if not normalizer.norm_obs:
        return []
    return [Normalize("VecNormalize", normalizer.obs_rms, normalizer.epsilon, normalizer.clip_obs)]


@dataclass
class FrameStack(Transform):
    """`VecFrameStack`: the latest observations side by side, oldest first, zeros at the start."""

    name: str
    frames: int
    axis: int

    def reset(self, setting: Setting, lanes: int) -> None:
        self._latest: list[Any] = []

    def __call__(self, batch: Any) -> Any:
        earlier = self._latest or [np.zeros_like(batch)] * self.frames
        self._latest = [*earlier[1:], np.array(batch)]
        return np.concatenate(self._latest, self.axis)


class WrapperReplay(Transform):
    """Runs a Gymnasium wrapper's own code. Each lane has a copy, as it may keep state."""

    def __init__(self, wrapper: Any) -> None:
        self.name = type(wrapper).__name__
        self.is_action = type(wrapper).step is gymnasium.ActionWrapper.step
        self.wrapper = self._copy(wrapper, _StandInEnv(wrapper.env))

    def reset(self, setting: Setting, lanes: int) -> None:
        self._copies = []
        for lane in range(1 if type(self.wrapper) in _TAKE_WHOLE_BATCHES else lanes):
            stand_in = _StandInEnv(self.wrapper.env)
            stand_in.scenario, stand_in.np_random = setting, np.random.default_rng(lane)
            self._copies.append(self._copy(self.wrapper, stand_in))
        self._lanes, self._started = lanes, False

    def __call__(self, batch: Any) -> Any:
        try:
            if type(self.wrapper) in _TAKE_WHOLE_BATCHES:
                return self.wrapper.func(batch)
            return self._lane_by_lane(batch)
        except Exception as error:
            raise InputError(
                f"the wrapper {self.name} cannot run outside its environment ({error!r}): {BY_HAND}"
            ) from error

    def content(self) -> Any:
        # An importable class is pickled by its name alone, so an edit shows only in its source.
        code = ""
        with contextlib.suppress(OSError, TypeError):
            code = inspect.getsource(inspect.getmodule(self.wrapper) or type(self.wrapper))
        return self.__getstate__(), code

    def __getstate__(self) -> Any:
        saved = io.BytesIO()
        _WrapperPickler(saved, type(self.wrapper)).dump(self.wrapper)
        return saved.getvalue()

    def __setstate__(self, state: bytes) -> None:
        WrapperReplay.__init__(self, pickle.loads(state))

    def _lane_by_lane(self, batch: Any) -> Any:
        given, wanted = self.wrapper.env.observation_space, self.wrapper.observation_space
        if self.is_action:
            given, wanted = self.wrapper.action_space, self.wrapper.env.action_space
        if not isinstance(batch, np.ndarray):
            batch = iterate(batch_space(given, self._lanes), batch)
        one = self._action if self.is_action else self._observation
        values = [one(wrapper, value) for wrapper, value in zip(self._copies, batch, strict=True)]
        self._started = True
        if wanted.shape is None:  # a Dict or a Tuple
            out: Any = create_empty_array(wanted, self._lanes)
            return concatenate(wanted, values, out)
        return np.array(values)

    def _action(self, wrapper: Any, action: Any) -> Any:
        if not self._started:
            wrapper.reset()
        return wrapper.action(action)

    def _observation(self, wrapper: Any, observation: Any) -> Any:
        wrapper.env.observation = observation
        return (wrapper.step(None) if self._started else wrapper.reset())[0]

    def _copy(self, wrapper: Any, stand_in: "_StandInEnv") -> Any:
        inner, replaced = wrapper, {}
        while isinstance(inner, gymnasium.Wrapper):
            inner = inner.env
            replaced[id(inner)] = stand_in
        try:
            return copy.deepcopy(wrapper, replaced)
        except Exception as error:
            raise InputError(f"cannot copy the wrapper {self.name} ({error}): {BY_HAND}") from error


class _StandInEnv(gymnasium.Env[Any, Any]):
    """Takes the place of the environment under a wrapper, with none of its hidden state."""

    observation: Any = None
    scenario: Setting

    def __init__(self, env: Any) -> None:
        self.observation_space, self.action_space = env.observation_space, env.action_space

    def reset(self, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        return self.observation, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        return self.observation, 0.0, False, False, {}


class _WrapperPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Leaves behind the real environment and its open files, which a wrapper's lambda may hold."""

    def __init__(self, file: io.BytesIO, kept: type) -> None:
        super().__init__(file)
        self.kept = kept

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, gymnasium.Env) and not isinstance(value, self.kept):
            spaces = {name: getattr(value, name) for name in ("observation_space", "action_space")}
            return _StandInEnv, (types.SimpleNamespace(**spaces),)
        if type(value) is gymnasium.spaces.Box:  # without its caches, which change with use
            return type(value), (value.low, value.high, value.shape, value.dtype.type)
        return super().reducer_override(value)
