"""Strict priority among traffic classes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Announcement, Range, Setting, View
from mcra_gym.control.model_based import ModelBased, Scope, model_scope
from mcra_gym.filters.class_backlogs import BACKLOGS_COVERAGE, ClassBacklogs
from mcra_gym.filters.tracking import least_p
from mcra_gym.scenario.classes import ByClass
from mcra_gym.support import checks


class Priority(ModelBased):
    """Shares out room for `budget`·M replicas among the classes, in order of weight.

    A class with an estimated N̂ active devices gets p = min(1, room/N̂), and its own K of
    `replicas` as far as the room allows. Each replica that it is expected to send then takes
    `protection` places from the lighter classes. Classes of equal weight share alike.

    Args:
        replicas: a K for each class by name, or one for all. By default it is 3 for the heaviest
            classes, and 2 for the others.
        budget: the replicas on a channel that are aimed at.
        protection: how far the lighter classes yield.
        reserved: channels that only the heaviest classes use. The others need `channels` among
            their controls.
    """

    def __init__(
        self,
        replicas: int | Mapping[str, int] | None = None,
        budget: float = 1.0,
        protection: float = 1.0,
        reserved: int = 0,
    ) -> None:
        self.replicas: int | dict[str, int] | None = None
        if isinstance(replicas, Mapping):
            self.replicas = {name: _checked_replicas(own) for name, own in replicas.items()}
        elif replicas is not None:
            self.replicas = _checked_replicas(replicas)
        self.budget = checks.real_number("budget", budget, 1e-3, 100)
        self.protection = checks.real_number("protection", protection, 0, 1000)
        self.reserved = checks.whole_number("reserved", reserved, 0, checks.MAX_CHANNELS - 1)

    @staticmethod
    def ranges(setting: Setting) -> dict[str, Any]:
        def replicas(own: Setting) -> Range:
            return Range(1, min(own.max_replicas, 12), log=True)

        by_class = {name: replicas(own) for name, own in (setting.classes or {}).items()}
        spans = {"replicas": by_class or replicas(setting), "budget": Range(0.4, 3.0, log=True)}
        if lighter := _lighter_classes(setting):
            spans["protection"] = Range(0.3, 12.0, log=True)
            if all("channels" in own.controls for own in lighter):
                spans["reserved"] = Range(0, setting.channel_range[0] // 2)
        return spans

    def _scope(self, setting: Setting) -> Scope:
        return model_scope(self, BACKLOGS_COVERAGE)

    def reset(self, setting: Setting, lanes: int) -> None:
        self._scope(setting).warn_of(setting)
        self._classes = ByClass(setting.classes or {"": setting})
        self._weights = sorted({own.weight for own in setting.members}, reverse=True)
        self._replicas = self._replicas_by_class()
        if self.reserved:
            checks.whole_number("reserved", self.reserved, 0, setting.channel_range[0] - 1)
            if not all("channels" in own.controls for own in _lighter_classes(setting)):
                raise checks.InputError(
                    "to reserve channels, the lighter classes need channels among their controls"
                )
        self._backlogs, self._least_p = ClassBacklogs(setting, lanes), least_p(setting)

    def _replicas_by_class(self) -> dict[str, int]:
        chosen = {
            name: 3 if own.weight == self._weights[0] else 2 for name, own in self._classes.items()
        }
        if isinstance(self.replicas, int):
            chosen = dict.fromkeys(chosen, self.replicas)
        elif self.replicas:
            chosen |= self.replicas
        return {name: min(k, self._classes[name].max_replicas) for name, k in chosen.items()}

    def act(self, view: View) -> Any:
        active = dict(zip(self._classes, self._backlogs.update(view), strict=True))
        announcements, taken = {}, np.zeros(len(view))
        for weight in self._weights:
            names = [name for name, own in self._classes.items() if own.weight == weight]
            channels = view.channels - self.reserved * (weight < self._weights[0])
            room = np.maximum(self.budget * channels - taken, 0)
            each = room / np.maximum(sum(active[name] for name in names), 1e-9)
            for name in names:
                p, replicas = self._within(each, name, channels)
                announcements[name] = Announcement(p, replicas, channels)
                taken = taken + self.protection * p * replicas * active[name]
        return announcements.get("", announcements)

    def _within(self, room: NDArray[np.float64], name: str, channels: Any) -> tuple[Any, Any]:
        """The (p, K) of a class that has so much room for each device."""
        p = room.clip(self._least_p * (room > 0), 1) if "p" in self._classes[name].controls else 1.0
        return p, np.floor(room).clip(1, np.minimum(self._replicas[name], channels))


def _checked_replicas(value: Any) -> int:
    return checks.whole_number("replicas", value, 1, checks.MAX_CHANNELS)


def _lighter_classes(setting: Setting) -> list[Setting]:
    heaviest = max(own.weight for own in setting.members)
    return [own for own in setting.members if own.weight < heaviest]
