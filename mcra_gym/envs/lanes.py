"""Answers `call`, `get_attr` and `set_attr` as if each lane were an environment of its own."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

from mcra_gym.envs.attributes import Attributes
from mcra_gym.envs.next_episode import OPTION_NAMES
from mcra_gym.scenario.options import KEYWORDS
from mcra_gym.support.checks import InputError


class LaneAttributes(Attributes):
    @cached_property
    def _labels(self) -> dict[str, dict[int, Any]]:
        """Users' own attributes, by name and lane."""
        return defaultdict(dict)

    def _get(self, lane: int, name: str) -> Any:
        engine = self.engine
        scenario, generator = engine.lane_scenario(lane), engine.next_episode.generators.get(lane)
        if lane in self._labels.get(name, ()):
            return self._labels[name][lane]
        if name in KEYWORDS:
            return getattr(scenario, name)
        own = {
            "scenario": scenario,
            "observation_space": engine.observation_space,
            "action_space": engine.actions.space,
            "np_random": generator or self.np_random,
            "np_random_seed": -1 if generator else engine.seeds[lane],
            "render": partial(self._frame, lane),
            "get_wrapper_attr": partial(self._get, lane),
            "set_wrapper_attr": lambda name, value: self._set([lane], name, [value]),
        }
        return own[name] if name in own else getattr(self, name)

    def _call(self, lane: int, name: str, /, *arguments: Any, **keywords: Any) -> Any:
        found = self._get(lane, name)
        if getattr(found, "__self__", None) is self:
            raise AttributeError(f"cannot call {name!r} lane by lane: call it on the whole batch")
        return found(*arguments, **keywords) if callable(found) and name not in KEYWORDS else found

    def _set(self, lanes: Sequence[int], name: str, values: Sequence[Any]) -> None:
        coming, by_lane = self.engine.next_episode, dict(zip(lanes, values, strict=True))
        if name in OPTION_NAMES:
            options = {id(value): {name: value} for value in values}
            every_lane: list[Any] = [None] * self.engine.lanes
            for lane, value in by_lane.items():
                every_lane[lane] = options[id(value)]
            coming.change(every_lane)
        elif name == "np_random":
            for lane, generator in by_lane.items():
                coming.seed_from(generator, [lane])
        elif hasattr(self, name):
            raise FixedAttributeError(f"cannot set {name!r}: it is fixed when the lanes are made")
        else:
            coming.warn_once(f"the attribute {name!r} is stored, but has no effect on a lane")
            self._labels[name].update(by_lane)


class FixedAttributeError(InputError, AttributeError):
    """An attribute that `set_attr` cannot change."""
