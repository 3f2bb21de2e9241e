"""A policy function of any library as a controller, behind the wrappers of its training."""

import functools
from collections.abc import Callable
from typing import Any

from mcra_gym.control import Setting
from mcra_gym.control.loading import model_behind
from mcra_gym.modes.policy import EnvPolicy
from mcra_gym.support.checks import InputError

from .evidence import labelled_action_mode, modes_of, warn_of_own_env_class
from .transforms import Normalize
from .wrappers import read_wrapping


class WrappedPolicy(EnvPolicy):
    """`predict` maps a batch of the wrapped `env`'s observations to a batch of its actions.

    The modes and the wrappers are read off `env`, which is that of the training.
    """

    def __init__(self, predict: Callable[[Any], Any], env: Any) -> None:
        if model_behind(predict) is not None or not callable(predict):
            raise InputError(
                f"WrappedPolicy takes a function from observations to actions, got {predict!r}. "
                "An SB3 model goes in ModelPolicy"
            )
        self._wrapping = wrapping = read_wrapping(env)
        if labelled_action_mode(*wrapping.spaces) is None:
            raise InputError(f"env must be an environment of mcra_gym, wrapped or not, got {env!r}")
        warn_of_own_env_class(wrapping)
        one_reset = getattr(env, "num_envs", 1) + 1
        for transform in wrapping.observations:
            if isinstance(transform, Normalize) and transform.statistics.count < one_reset:
                raise InputError(
                    f"the {transform.name} of this env is new: set its obs_rms to that of the "
                    "training"
                )
        behind = functools.partial(wrapping.apply, predict)
        super().__init__(behind, *modes_of(*wrapping.spaces), wrapping.spaces)

    def reset(self, setting: Setting, lanes: int) -> None:
        super().reset(setting, lanes)
        self._wrapping.reset(setting, lanes)
