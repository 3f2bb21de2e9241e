"""The keyword `systems`, with which each episode draws its own scenario."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mcra_gym.envs.next_episode import NextEpisode
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.keywords import check_keywords
from mcra_gym.scenario.options import ALTERNATIVES
from mcra_gym.scenario.random_systems import LAWS
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

_TRIAL_DRAWS = 8  # from a named law at the start, so that modes that do not fit it fail at once


def check_systems(systems: Any) -> None:
    is_list = isinstance(systems, list | tuple) and len(systems) > 0
    if isinstance(systems, str):
        checks.one_of("systems", systems, LAWS)
    elif not (is_list or callable(systems)):
        raise InputError(
            f"systems must be one of {', '.join(LAWS)}, a list of systems, or a function that "
            f"draws one from a NumPy generator, got {systems!r}"
        )


def replaces(changes: Mapping[str, Any], keyword: str) -> bool:
    """Whether `changes` would override `keyword`, by itself or by one that excludes it."""
    alternatives = next(
        (alternatives for alternatives in ALTERNATIVES if keyword in alternatives), ()
    )
    return bool(changes.keys() & {"scenario", keyword, *alternatives})


def drawn_keywords(systems: Any, generator: np.random.Generator) -> dict[str, Any]:
    """One draw from a law's name, a list or a function, as changes to a scenario."""
    if isinstance(systems, str):
        return LAWS[systems].draw(generator.random)
    if callable(systems):
        return _as_changes(systems(generator))
    return _as_changes(systems[generator.integers(len(systems))])


def _as_changes(system: Any) -> dict[str, Any]:
    if isinstance(system, str | Scenario):
        return {"scenario": system}
    if not isinstance(system, Mapping):
        raise InputError(
            f"each of the systems must be a name, a Scenario or a dict of keywords, got {system!r}"
        )
    check_keywords(system, ["scenario"])
    return dict(system)


class Systems:
    """Draws each episode's system, and applies it to the lane's scenario as reset options would."""

    def __init__(self, systems: Any, next_episode: NextEpisode, given: Iterable[str]) -> None:
        check_systems(systems)
        is_list = isinstance(systems, list | tuple)
        self._source = list(systems) if is_list else systems
        self._next_episode, self._given = next_episode, list(given)
        for system in systems if is_list else ():
            self._applied(_as_changes(system), 0)
        if isinstance(systems, str):
            self.draw([0] * _TRIAL_DRAWS, range(_TRIAL_DRAWS))

    def draw(self, lanes: list[int], seeds: Iterable[int]) -> list[tuple[Scenario, list[int]]]:
        self._next_episode.waiting.difference_update(lanes)
        return [
            (self._applied(drawn_keywords(self._source, np.random.default_rng(seed)), lane), [lane])
            for lane, seed in zip(lanes, seeds, strict=True)
        ]

    def _applied(self, changes: dict[str, Any], lane: int) -> Scenario:
        coming = self._next_episode
        for name in self._given:
            if replaces(changes, name):
                coming.warn_once(f"{name} has no effect where a draw of systems replaces it")
        scenario = coming.checked(coming.scenarios[lane].changed(**changes))
        coming.warn_of(scenario)
        return scenario
