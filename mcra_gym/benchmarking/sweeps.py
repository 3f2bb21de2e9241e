"""Finds the keywords that a suite varies from its scenarios alone, whatever made the suite."""

import hashlib
import re
from collections import defaultdict
from typing import Any, NamedTuple

from mcra_gym.benchmarking.axes import point_name
from mcra_gym.evaluation.result import METRICS
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.keywords import bare_keyword
from mcra_gym.scenario.options import KEYWORDS, OPTIONS, PAPER_KEYWORDS
from mcra_gym.support import checks, storage
from mcra_gym.support.calls import parse_call
from mcra_gym.support.checks import InputError

MAX_PANELS = 12

_UTILIZATION_KEYWORDS = (*PAPER_KEYWORDS, "error_prob_range", "channel_range")


class Sweep(NamedTuple):
    axis: str
    panels: list[tuple[str, list[str]]]  # a title, and its scenarios in the order of the axis
    keyword: str | None = None  # if the axis is measured: what varies along each line

    @property
    def is_measured(self) -> bool:
        return is_measured(self.axis)


def is_measured(axis: object) -> bool:
    """Whether it is a metric, of all devices or of one class, and not a keyword."""
    return isinstance(axis, str) and bare_keyword(axis) in METRICS


class Coordinates:
    """`points` has the value of every keyword in each scenario, and `swept` those that vary."""

    def __init__(self, descriptions: dict[str, dict[str, Any]]) -> None:
        self.points = {name: _point(each) for name, each in descriptions.items()}
        parameters = dict.fromkeys(k for p in self.points.values() for k in p if k not in KEYWORDS)
        self.points = {name: parameters | point for name, point in self.points.items()}
        for name in (name for name, keyword in KEYWORDS.items() if keyword.kind.is_pair):
            if all(v[0] == v[1] for v in self._values(name) - {None}):
                for point in self.points.values():
                    point[name] = point[name] and point[name][0]
        # Load and utilization follow from each other, so only one counts as swept. The one that
        # the user gave has the fewer and rounder values.
        derived = {max(("load", "utilization"), key=self._count_and_digits)}
        if all(map(_has_default_channels, descriptions.values())):
            derived.add("channels")
        self.swept = [
            k for k in (*KEYWORDS, *parameters) if len(self._values(k)) > 1 and k not in derived
        ]

    def columns(self, scenario: str) -> dict[str, Any]:
        return {name: self.points[scenario][name] for name in ("utilization", *self.swept)}

    def sweep(self, across: str | None = None) -> Sweep | None:
        """Along `across`, or else along the keyword that gives the longest lines, if any does."""
        if across == "scenario":
            return None
        if across and is_measured(across):
            return self._front(across)
        if across is None:
            found = filter(None, map(self._along, reversed(self.swept)))
            usable = [each for each in found if all(len(line) > 1 for _, line in each.panels)]
            return min(usable, key=lambda each: len(each.panels), default=None)
        loads = ("load", "utilization") if {"load", "utilization"} & {*self.swept} else ()
        checks.one_of("axis", across, dict.fromkeys([*self.swept, *loads, "scenario", *METRICS]))
        if sweep := self._along(across):
            return sweep
        raise InputError(
            f"{across} cannot be the axis: it must be one number in each scenario, no two "
            f"scenarios may be alike, and the other keywords may need {MAX_PANELS} panels at most"
        )

    def _front(self, axis: str) -> Sweep:
        """Lines along the energy price or another swept keyword, or else a panel per scenario."""
        if sweep := self.sweep("energy_price" if "energy_price" in self.swept else None):
            return Sweep(axis, sweep.panels, sweep.axis)
        if len(self.points) > MAX_PANELS:
            raise InputError(
                f"{axis} can be the axis of a sweep, or of {MAX_PANELS} scenarios at most"
            )
        return Sweep(axis, [(name, [name]) for name in self.points])

    def _along(self, axis: str) -> Sweep | None:
        if not all(type(value) in (int, float) for value in self._values(axis)):
            return None
        alike = ("load", "utilization") if axis in ("load", "utilization") else (axis,)
        others = [name for name in self.swept if name not in alike]
        lines: dict[Any, dict[float, str]] = defaultdict(dict)
        for scenario, point in self.points.items():
            lines[tuple(point[name] for name in others)][point[axis]] = scenario
        if len(lines) > MAX_PANELS or sum(map(len, lines.values())) < len(self.points):
            return None
        members = [[line[x] for x in sorted(line)] for line in lines.values()]
        titles = self._shared_words(members)
        if not all(titles) or len(set(titles)) < len(titles):
            titles = [" ".join(map(point_name, others, values)) for values in lines]
        return Sweep(axis, list(zip(titles, members, strict=True)))

    def _shared_words(self, members: list[list[str]]) -> list[str]:
        """For each list of scenarios, the words that all its names have, and not all others."""

        def shared(names: list[str]) -> list[str]:
            return [word for word in names[0].split() if all(word in n.split() for n in names)]

        everywhere = shared(list(self.points))
        return [" ".join(w for w in shared(names) if w not in everywhere) for names in members]

    def _values(self, name: str) -> set[Any]:
        return {point[name] for point in self.points.values()}

    def _count_and_digits(self, name: str) -> tuple[int, int]:
        values = {f"{value:.10g}" for value in self._values(name) - {None}}
        return len(values), sum(map(len, values))


def _point(description: dict[str, Any]) -> dict[str, Any]:
    point = {k: None if k in PAPER_KEYWORDS else option.default for k, option in OPTIONS.items()}
    point |= description
    for name, own in (point["classes"] or {}).items():
        point |= {f"{name}.{keyword}": value for keyword, value in own.items()}
    point["classes"] = point["classes"] and ", ".join(point["classes"])
    point = {name: _hashable(value) for name, value in point.items()}
    if point["receiver"]:
        point |= _receiver_point(point["receiver"])
    utilization = Scenario(**{name: point[name] for name in _UTILIZATION_KEYWORDS}).utilization
    is_known = point["load"] is not None and not point["classes"]
    return point | {"utilization": float(f"{utilization:.12g}") if is_known else None}


def _hashable(value: Any) -> Any:
    if isinstance(value, dict):  # Markov traffic
        return f"markov:{hashlib.sha256(storage.to_json(value).encode()).hexdigest()[:16]}"
    return tuple(value) if isinstance(value, list) else value


def _receiver_point(description: str) -> dict[str, Any]:
    """A receiver's name, and each of its parameters as an axis such as `receiver.snr_db`."""
    try:
        call = parse_call(re.sub(r" [0-9a-f]{16}$", "", description))
    except InputError:  # a parameter that is no literal
        call = None
    if call is None:
        return {}
    values = {
        k: v if isinstance(v, int | float | str) else repr(v) for k, v in call.keywords.items()
    }
    return {"receiver": call.name} | {f"receiver.{name}": value for name, value in values.items()}


def _has_default_channels(description: dict[str, Any]) -> bool:
    default = Scenario(channel_range=description.get("channel_range")).channels
    return bool(description.get("channels") == default)
