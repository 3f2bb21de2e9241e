"""A policy function of any library as a controller, behind the wrappers of its training."""

import functools
from collections.abc import Callable
from typing import Any

from mcra_gym.control import Setting
from mcra_gym.control.loading import model_behind
from mcra_gym.modes.policy import EnvPolicy
from mcra_gym.support.checks import InputError

from .normalizers import check_statistics
from .wrappers import is_for_devices, modes_of, read_wrapping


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
        if is_for_devices(env):
            raise InputError("a function for devices goes in mcra_gym.SharedPolicy")
        self._wrapping = wrapping = read_wrapping(env)
        check_statistics(wrapping, getattr(env, "num_envs", 1))
        behind = functools.partial(wrapping.apply, predict)
        super().__init__(behind, **modes_of(wrapping.spaces), trained_spaces=wrapping.spaces)

    def reset(self, setting: Setting, lanes: int) -> None:
        super().reset(setting, lanes)
        self._wrapping.reset(setting, lanes)
