"""Answers `call`, `get_attr` and `set_attr` as if each lane were an environment of its own."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

from gymnasium.envs.registration import EnvSpec

from mcra_gym.envs.attributes import Attributes
from mcra_gym.envs.engine import NO_LIMIT
from mcra_gym.envs.next_episode import is_option
from mcra_gym.scenario.options import KEYWORDS
from mcra_gym.support.checks import InputError

_BATCH_KEYWORDS = ("num_envs", "vectorization_mode", "autoreset_mode", "max_episode_steps")


class LaneAttributes(Attributes):
    @cached_property
    def _user_attributes(self) -> dict[str, dict[int, Any]]:
        """Users' own attributes, by name and lane."""
        return defaultdict(dict)

    def _get(self, lane: int, name: str) -> Any:
        engine = self.engine
        scenario, generator = engine.lane_scenario(lane), engine.next_episode.generators.get(lane)
        if lane in self._user_attributes.get(name, ()):
            return self._user_attributes[name][lane]
        if name in KEYWORDS:
            return getattr(scenario, name)
        if name == "spec":
            return self._lane_spec()
        own = {
            "scenario": scenario,
            "observation_space": engine.observation_space,
            "action_space": engine.actions.space,
            "np_random": generator or self.np_random,
            "np_random_seed": -1 if generator else engine.seeds[lane],
            "render": partial(self._frame, lane),
            "get_wrapper_attr": partial(self._get, lane),
            "has_wrapper_attr": partial(self._has, lane),
            "set_wrapper_attr": partial(self._set_wrapper_attr, lane),
        }
        if engine.time_limit != NO_LIMIT:  # those of Gymnasium's `TimeLimit`, which trainers read
            own["_max_episode_steps"] = engine.time_limit
            own["_elapsed_steps"] = int(engine.state.seen["slot"][lane])
        return own[name] if name in own else getattr(self, name)

    def _has(self, lane: int, name: str) -> bool:
        try:
            self._get(lane, name)
        except AttributeError:
            return False
        return True

    def _lane_spec(self) -> EnvSpec | None:
        """The spec of the single environment that a lane equals."""
        if self.spec is None:
            return None
        limit, given = self.engine.time_limit, self.spec.kwargs
        return dataclasses.replace(
            self.spec,
            max_episode_steps=None if limit == NO_LIMIT else limit,
            kwargs={name: value for name, value in given.items() if name not in _BATCH_KEYWORDS},
        )

    def _set_wrapper_attr(self, lane: int, name: str, value: Any, *, force: bool = True) -> bool:
        if not (force or self._has(lane, name)):
            return False
        self._set([lane], name, [value])
        return True

    def _call(self, lane: int, name: str, /, *arguments: Any, **keywords: Any) -> Any:
        found = self._get(lane, name)
        if getattr(found, "__self__", None) is self:
            raise AttributeError(f"cannot call {name!r} lane by lane: call it on the whole batch")
        return found(*arguments, **keywords) if callable(found) and name not in KEYWORDS else found

    def _set(self, lanes: Sequence[int], name: str, values: Sequence[Any]) -> None:
        coming, by_lane = self.engine.next_episode, dict(zip(lanes, values, strict=True))
        if is_option(name):
            options = {id(value): {name: value} for value in values}
            every_lane: list[Any] = [None] * self.engine.lanes
            for lane, value in by_lane.items():
                every_lane[lane] = options[id(value)]
            coming.change(every_lane)
        elif name == "np_random":
            for lane, generator in by_lane.items():
                coming.seed_from(generator, [lane])
        elif name not in self._user_attributes and self._has(0, name):
            raise FixedAttributeError(f"cannot set {name!r}: it is fixed when the lanes are made")
        else:
            coming.warn_once(f"the attribute {name!r} is stored, but has no effect on a lane")
            self._user_attributes[name].update(by_lane)


class FixedAttributeError(InputError, AttributeError):
    """An attribute that `set_attr` cannot change."""
