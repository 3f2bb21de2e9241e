"""Scenario flags that take several values, and so span a grid.

Each takes only the words that can be its values, so that controllers may follow it.
"""

import argparse
import itertools
import shlex
from collections.abc import Sequence
from typing import Any

from mcra_gym import receivers
from mcra_gym.scenario.options import CONTROLS, NAMES, RECEIVER, TRAFFIC_KEYWORDS, Kind
from mcra_gym.slot.receiver import Receiver
from mcra_gym.support.calls import imported

_SWITCH_WORDS = {"off": False, "false": False, "0": False, "on": True, "true": True, "1": True}


def number(text: str) -> float:
    """A whole number stays exact, and 1e6 is accepted for one."""
    try:
        return int(text)
    except ValueError:
        return float(text)


class Axis:
    """The argparse `type` of such a flag: from its values, joined by spaces, to an axis."""

    def __init__(self, kind: Kind) -> None:
        self.kind = kind

    def take(self, words: Sequence[str]) -> list[str]:
        """Those of the following `words` that are values of this flag."""
        taken = list(itertools.takewhile(self._fits, words))
        needs_one = self.kind.type is not bool and words and not words[0].startswith("-")
        return taken or list(words[:1] if needs_one else ())

    def join(self, values: list[str]) -> str:
        """One word, from which `__call__` takes the values back. A receiver may hold spaces."""
        return shlex.join(values) if self.kind is RECEIVER else " ".join(values)

    def __call__(self, text: str) -> Any:
        words = (shlex.split(text) if self.kind is RECEIVER else text.split()) or ["on"] * (
            self.kind.type is bool
        )
        if not words:
            raise argparse.ArgumentTypeError("expected a value")
        if self.kind is RECEIVER:
            names = [None if word.lower() == "none" else word for word in words]
            return names if names[1:] or names == [None] else names[0]
        if (
            self.kind.type is str or self.kind is NAMES
        ):  # the scenario has the better message for a wrong name
            return words if len(words) > 1 else words[0]
        if wrong := [word for word in words if not self._fits(word)]:
            raise argparse.ArgumentTypeError(f"invalid value: {wrong[0]!r}")
        values = list(map(self._value, words))
        if self.kind.is_pair and _could_be_pairs(values):
            raise argparse.ArgumentTypeError(
                f"for pairs, write {words[0]}:{words[1]} {words[2]}:{words[3]}, and for single "
                f"values, write the first as {words[0]}:{words[0]}"
            )
        return values if len(values) > 1 or values == [None] else values[0]

    def _fits(self, word: str) -> bool:
        try:
            self._value(word)
        except (KeyError, ValueError):
            return False
        return True

    def _value(self, word: str) -> Any:
        if self.kind.type is bool:
            return _SWITCH_WORDS[word.lower()]
        if self.kind is RECEIVER:  # a word that names a controller is refused here
            return None if word.lower() == "none" else _receiver_name(word)
        if self.kind.type is str:
            return {name: name for name in TRAFFIC_KEYWORDS}[word]
        if self.kind is NAMES:
            return [CONTROLS.index(name) for name in word.split(",")]
        if word.lower() == "none":
            return None
        if self.kind.is_pair and ":" in word:
            low, high = word.split(":")
            return number(low), number(high)
        return number(word)


def _receiver_name(word: str) -> str:
    """`word`, if it names a receiver. Wrong arguments are left to the scenario's message."""
    name = word.partition("(")[0].strip()
    if name not in receivers.__all__:
        found: Any = imported(name) if ":" in name else None
        if not isinstance(found, Receiver):
            Receiver(found)  # which refuses all but a function of a slot
    return word


def _could_be_pairs(values: list[Any]) -> bool:
    if len(values) < 4 or len(values) % 2 or not all(type(v) in (int, float) for v in values):
        return False
    return all(low <= high for low, high in zip(values[::2], values[1::2], strict=True))
