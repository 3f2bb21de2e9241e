"""Turns a policy for the environment into a controller."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mcra_gym.control import Setting, View
from mcra_gym.control.announcement import (
    ClassLimits,
    Limits,
    check_classes,
    class_limits,
    shortest_form,
)
from mcra_gym.control.loading import model_behind
from mcra_gym.control.model_based import ModelBased, Scope
from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.modes.class_observation import observation_space, write_all_classes
from mcra_gym.modes.estimates import estimates_scope
from mcra_gym.modes.observations import OBS_MODES, observe_all
from mcra_gym.scenario.coverage import facts_of
from mcra_gym.scenario.options import NAMES
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

_PASS_THE_MODEL = "pass the model itself as the controller, which also applies its wrappers"


class EnvPolicy(ModelBased):
    """A controller from a function that maps a batch of observations to a batch of actions.

    It sees exactly what the environment would show it in `obs_mode`. Both modes must be given,
    since different ones have equal spaces. If the spaces that it was trained on are given, a
    scenario with other spaces is refused.

    By default its actions are those of the scenario, with any classes. Given `controls`, it makes
    one announcement of those for all devices. Given `classes`, it refuses any others: each is a
    name, its controls and the range of any backoff among them.
    """

    classes: tuple[ClassLimits, ...] = ()
    _checked_setting: Setting | None = None  # so that further episodes in it do not warn again

    def __init__(
        self,
        predict: Callable[[NDArray[np.float32]], Any],
        obs_mode: str | None = None,
        action_mode: str | None = None,
        trained_spaces: tuple[spaces.Space[Any], spaces.Space[Any]] | None = None,
        controls: Sequence[str] | None = None,
        classes: Sequence[Sequence[Any]] = (),
    ) -> None:
        if model_behind(predict) is not None:
            raise InputError(f"EnvPolicy takes a function of your own: {_PASS_THE_MODEL}")
        if not callable(predict):
            raise InputError(
                f"EnvPolicy takes a function from observations to actions, got {predict!r}. "
                "A model's file is a controller as it is"
            )
        if obs_mode is None or action_mode is None:
            raise InputError(
                "EnvPolicy needs the obs_mode and the action_mode of the policy's training, as in "
                "EnvPolicy(predict, 'features', 'relative') for MCRA-Train-v1, or with "
                "'normalized' for MCRA-Train-v0"
            )
        self.predict = predict
        self.obs_mode = checks.one_of("obs_mode", obs_mode, OBS_MODES)
        self.action_mode = checks.one_of("action_mode", action_mode, ACTION_MODES)
        self.trained_spaces = trained_spaces
        self.controls = None if controls is None else NAMES.check("controls", controls)
        self.classes = class_limits(classes)
        self.oracle = OBS_MODES[self.obs_mode].is_oracle

    def reset(self, setting: Setting, lanes: int) -> None:
        own, mode = self._own(setting), OBS_MODES[self.obs_mode]
        check_classes(self.classes, setting)
        self._actions = ACTION_MODES[self.action_mode](Limits.of(own))
        space = observation_space(mode, own)
        if self.trained_spaces and self.trained_spaces != (space, self._actions.space):
            raise InputError(
                f"this policy was trained on the spaces {self.trained_spaces}, but this scenario "
                f"has {(space, self._actions.space)}: pass the channels and the channel_range "
                "that it was trained with"
            )
        if setting != self._checked_setting:
            self._scope(setting).warn(facts_of(setting))
            self._checked_setting = setting
        self._observer = mode.new(own, lanes, self._actions.uses_estimates)
        self._shape = (lanes, *space.shape)

    def _own(self, setting: Setting) -> Setting:
        """The system as its observations and actions have it."""
        return replace(setting, controls=self.controls, classes=None) if self.controls else setting

    def _scope(self, setting: Setting) -> Scope:
        return estimates_scope(self.obs_mode, self.action_mode)

    def act(self, view: View) -> Any:
        observations = np.empty(self._shape, np.float32)
        active = view.active if self.oracle else np.zeros(len(view), np.int64)
        observe_all(self._observer, view.records, view.queue, active, observations)
        if has_classes := bool(self._actions.limits.classes):
            write_all_classes(self._observer, view.class_records(), observations)
        actions = self.predict(observations)
        if type(actions) is tuple and len(actions) == 2 and _ends_with_state(actions):
            raise InputError(f"predict returned (actions, state): take [0], or {_PASS_THE_MODEL}")
        announcements = self._actions.announcements(actions, view.records, self._observer.trackers)
        return announcements if has_classes else shortest_form(announcements[""])


def _ends_with_state(pair: tuple[Any, ...]) -> bool:
    """Whether the second of `pair` is the recurrent state that SB3 returns beside the actions."""
    return pair[1] is None or (type(pair[1]) is tuple and np.ndim(pair[1][0]) > 1)
