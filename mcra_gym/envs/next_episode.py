"""What users have set for the coming episodes of each lane."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mcra_gym.channel.simulator import check_size
from mcra_gym.control import Setting
from mcra_gym.control.announcement import Limits
from mcra_gym.modes.actions import ACTION_MODES
from mcra_gym.modes.class_observation import observation_space
from mcra_gym.modes.estimates import estimates_scope
from mcra_gym.modes.observations import OBS_MODES
from mcra_gym.modes.rewards import check_reward
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.coverage import facts_of
from mcra_gym.scenario.keywords import bare_keyword, is_keyword
from mcra_gym.scenario.options import KEYWORDS, SEQUENCE_KEYWORDS
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

OPTION_NAMES = ("scenario", *KEYWORDS)


def is_option(name: object) -> bool:
    return name == "scenario" or is_keyword(name)


class NextEpisode:
    """Each lane's next scenario and random generator. A refused change alters nothing."""

    def __init__(self, scenario: Scenario, lanes: int, modes: dict[str, str]) -> None:
        self.scenarios = [scenario] * lanes
        self.shared: Scenario | None = scenario  # None while the lanes differ
        self.waiting: set[int] = set()  # lanes whose running episode has an older scenario
        self.generators: dict[int, np.random.Generator] = {}  # assigned as `np_random`
        self._modes = modes
        self._spaces = self._spaces_of(scenario)
        self._scope = estimates_scope(modes["obs_mode"], modes["action_mode"])
        self._warned: set[str] = set()  # messages, keywords that are not covered, and "overload"
        self.warn_of(scenario)

    def change(self, options: Any, lanes: Iterable[int] | None = None) -> None:
        """Apply reset options to `lanes`: one dict, or a list with a dict for every lane."""
        if options is None or (isinstance(options, Mapping) and not options):
            return
        by_lane = self._by_lane(options)
        made: dict[tuple[int, int], Scenario] = {}  # lanes that are alike share the work
        changes = {}
        for lane in range(len(by_lane)) if lanes is None else lanes:
            if keywords := by_lane[lane]:
                old = self.scenarios[lane]
                if (key := (id(old), id(keywords))) not in made:
                    made[key] = self.checked(old.changed(**keywords))
                changes[lane] = made[key]
        for scenario in made.values():
            self.warn_of(scenario)
        self.assign(changes)

    def warn_of(self, scenario: Scenario) -> None:
        """Warn of an overload and of each keyword that the modes leave out, the first time only."""
        if "overload" not in self._warned and scenario.overloaded:
            self._warned.add("overload")
            scenario.warn_if_overloaded()
        facts = facts_of(scenario)
        if gaps := [name for name in self._scope.coverage.gaps(facts) if name not in self._warned]:
            self._warned.update(gaps)
            self._scope.warn({name: facts[name] for name in gaps})

    def assign(self, changes: Mapping[int, Scenario]) -> None:
        """Set scenarios that are known to fit."""
        for lane, scenario in changes.items():
            self.scenarios[lane] = scenario
        self.waiting.update(changes)
        first = self.scenarios[0]
        self.shared = first if all(s is first or s == first for s in self.scenarios) else None

    def take_changes(self, lanes: list[int]) -> list[tuple[Scenario, list[int]]]:
        """Remove and return the changes that wait for `lanes`: each scenario with its lanes."""
        groups: dict[int, tuple[Scenario, list[int]]] = {}
        for lane in self.waiting.intersection(lanes):
            scenario = self.scenarios[lane]
            groups.setdefault(id(scenario), (scenario, []))[1].append(lane)
        self.waiting.difference_update(lanes)
        return list(groups.values())

    def seed_from(self, generator: Any, lanes: Iterable[int]) -> None:
        """Seed each coming episode of `lanes` from `generator`."""
        if isinstance(generator, np.random.Generator):
            self.generators.update(dict.fromkeys(lanes, generator))
        else:
            self.warn_once("np_random has no effect unless it is a numpy.random.Generator")

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            checks.warn(message)

    def _by_lane(self, options: Any) -> list[dict[str, Any]]:
        lanes = len(self.scenarios)
        if not isinstance(options, Mapping):
            is_list = isinstance(options, Sequence) and len(options) == lanes
            if not (is_list and all(isinstance(each, Mapping | None) for each in options)):
                raise InputError(f"options must be a dict or a list of {lanes}, got {options!r}")
            known = {id(each): self._known(each or {}) for each in options}
            return [known[id(each)] for each in options]
        keywords = self._known(options)
        columns = {
            name: values
            for name, value in keywords.items()
            if bare_keyword(name) not in SEQUENCE_KEYWORDS
            and isinstance(values := checks.plain(value), list)
        }
        for name, values in columns.items():
            if len(values) != lanes:
                raise InputError(f"{name} must be one value or {lanes}, got {len(values)}")
        if not columns:
            return [keywords] * lanes
        return [keywords | {name: v[lane] for name, v in columns.items()} for lane in range(lanes)]

    def _known(self, options: Mapping[Any, Any]) -> dict[str, Any]:
        for name, value in options.items():
            if is_option(name) or (name in self._modes and self._modes[name] == value):
                continue
            if name in ("obs_mode", "action_mode"):
                raise InputError(f"{name} would alter the spaces: make a new environment")
            hint = checks.suggestion(str(name), OPTION_NAMES) if name not in self._modes else ""
            raise InputError(
                f"cannot apply the option {name!r}: only scenario and its keywords can change."
                + (" The paper's γ is error_prob." if name == "gamma" else hint)
            )
        return {name: value for name, value in options.items() if is_option(name)}

    def checked(self, scenario: Scenario) -> Scenario:
        """`scenario`, unless the environment cannot take it."""
        if Limits.of(scenario)[1:] != self._spaces[1][1:]:
            raise InputError(
                "a change of controls, of a backoff that is one, or of the classes' names would "
                "alter the actions: make a new environment"
            )
        if self._spaces_of(scenario) != self._spaces:
            raise InputError(
                "this change of channels or channel_range would alter the spaces: make a new "
                "environment, or use obs_mode 'features' or 'system' with normalized or relative "
                "actions"
            )
        check_reward(self._modes["reward_mode"], scenario)
        check_size(scenario, len(self.scenarios))
        return scenario

    def _spaces_of(self, scenario: Scenario) -> tuple[list[float], Limits]:
        """All that a scenario decides about the observations' bounds and the actions' meaning."""
        space = observation_space(OBS_MODES[self._modes["obs_mode"]], Setting.of(scenario))
        bounds = space.high.tolist()
        is_normalized = ACTION_MODES[self._modes["action_mode"]].is_normalized
        limits = Limits.of(scenario)
        return bounds, limits._replace(max_channels=0) if is_normalized else limits
