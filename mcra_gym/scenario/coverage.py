"""What a model covers. It lists what it allows for, so a keyword added later is a gap in it."""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from mcra_gym.scenario.options import OPTIONS, PublicOptions
from mcra_gym.support.checks import InputWarning

_ROUNDING = 1e-3

# Keywords that only say which devices arrive, and when.
ARRIVALS = (
    "load",
    "initial_backlog",
    "utilization_range",
    "redraw_slots",
    "traffic",
    "devices",
    "duration",
)
# Keywords under which each slot is still the paper's, for the M and γ that it has.
CONDITIONS = ("channels", "channel_range", "channel_change_prob", "error_prob", "error_prob_range")
FEEDBACK = ("feedback_delay", "feedback_interval", "feedback_loss", "errors_as_collisions")


class ModelWarning(InputWarning):
    """A model is used in a system with a keyword that it does not allow for."""


class Span(NamedTuple):
    """The values that are covered: numbers from `low` to `high`, or one of `names`.

    Of the controls, any choice among `names` is covered that includes those `needed`.
    """

    low: float = math.inf
    high: float = -math.inf
    or_none: bool = False  # whether it may also be hidden or off
    names: tuple[str, ...] = ()
    needed: tuple[str, ...] = ()

    def holds(self, value: Any) -> bool:
        if value is None:
            return self.or_none
        if self.needed:
            return set(self.needed) <= set(value) <= set(self.names)
        if self.names or not isinstance(value, int | float | tuple):
            return isinstance(value, str) and value in self.names
        return bool(self.low - _ROUNDING <= np.min(value) <= np.max(value) <= self.high + _ROUNDING)


P_OR_PAIR = Span(names=("p", "replicas"), needed=("p",))
WITH_CHANNELS = Span(names=("p", "replicas", "channels"), needed=("p",))


class Coverage:
    """Any value of `keywords`, the given values of `spans`, and only the default of the rest."""

    def __init__(self, *keywords: str, **spans: Span) -> None:
        self.keywords, self.spans = frozenset(keywords) - spans.keys(), spans

    def plus(self, *keywords: str, **spans: Span) -> "Coverage":
        kept = {name: span for name, span in self.spans.items() if name not in keywords}
        return Coverage(*self.keywords, *keywords, **kept | spans)

    def gaps(self, system: PublicOptions | Mapping[str, Any]) -> list[str]:
        """The keywords of a scenario or setting, or the given facts, that are not covered."""
        facts = system if isinstance(system, Mapping) else facts_of(system)
        return [name for name, value in facts.items() if not self._covers(name, value)]

    def explained_gaps(self, system: PublicOptions) -> list[str]:
        """In words, and those of each class too. A class may leave out any control."""
        facts = facts_of(system)
        found: dict[str, Any] = {}
        for each in system.members if facts.get("classes") else ():
            own = facts_of(each) | {"controls": tuple(dict.fromkeys(("p", *each.controls)))}
            found |= {name: own[name] for name in self.gaps(own)}
            facts.pop("controls", None)
        found |= {name: facts[name] for name in self.gaps(facts)}
        return [self.explain(name, value) for name, value in found.items()]

    def explain(self, name: str, value: Any) -> str:
        """A gap in words, such as "channels 4 to 64, not 100"."""
        span = self.spans.get(name)
        if span is None:
            known = _text(name, OPTIONS[name].default)
        elif span.needed:
            known = f"among {span.names} that include {' and '.join(span.needed)}"
        else:
            ends = dict.fromkeys(span[:2] if span.low <= span.high else [None])
            known = " or ".join(span.names) or " to ".join(_text(name, end) for end in ends)
        return f"{name} {known}, not {_text(name, value)}"

    def _covers(self, name: str, value: Any) -> bool:
        if name in self.spans:
            return self.spans[name].holds(value)
        return name in self.keywords or (name in OPTIONS and value == OPTIONS[name].default)


def facts_of(system: PublicOptions) -> dict[str, Any]:
    """The value of each keyword that a scenario or setting has."""
    facts = {item.name: getattr(system, item.name) for item in fields(system)}
    if (span := facts["channel_range"]) and span[0] == span[1]:
        facts["channel_range"] = None
    return {name: value for name, value in facts.items() if name in OPTIONS}


def _text(name: str, value: Any) -> str:
    if value is None:
        return "hidden" if name in ("utilization", "error_prob") else "off"
    if isinstance(value, float):
        return f"{value:.4g}"
    if name == "classes":
        return ", ".join(value)
    return str(value) if isinstance(value, str | int | tuple) else "your own"
