"""Scenario flags that take several values, and so span a grid."""

import argparse
from typing import Any

from mcra_gym.scenario.options import NAMES, RECEIVER, Kind

_SWITCH_WORDS = {"off": False, "false": False, "0": False, "on": True, "true": True, "1": True}


def number(text: str) -> float:
    """A whole number stays exact, and 1e6 is accepted for one."""
    try:
        return int(text)
    except ValueError:
        return float(text)


class Axis(argparse.Action):
    """Stores one value as it is, and several as a list. A switch without a value is on."""

    def __init__(self, kind: Kind, **settings: Any) -> None:
        super().__init__(nargs="*" if kind.type is bool else "+", **settings)
        self.kind = kind

    def __call__(self, parser: Any, options: Any, words: Any, flag: Any = None) -> None:
        values = [self._value(word) for word in words or ["on"]]
        if self.kind.is_pair and _could_be_pairs(values):
            raise argparse.ArgumentError(
                self,
                f"for pairs, write {words[0]}:{words[1]} {words[2]}:{words[3]}, and for single "
                f"values, write the first as {words[0]}:{words[0]}",
            )
        setattr(options, self.dest, values if len(values) > 1 or values == [None] else values[0])

    def _value(self, word: str) -> Any:
        if self.kind is RECEIVER and word.lower() == "none":
            return None
        if self.kind.type is str or self.kind is NAMES:
            return word  # the scenario has the better message for a wrong name
        try:
            if self.kind.type is bool:
                return _SWITCH_WORDS[word.lower()]
            if self.kind.is_pair and ":" in word:
                low, high = word.split(":")
                return number(low), number(high)
            return None if word.lower() == "none" else number(word)
        except (KeyError, ValueError):
            cause = f"invalid value: {word!r}. Name any controllers before the flags"
            raise argparse.ArgumentError(self, cause) from None


def _could_be_pairs(values: list[Any]) -> bool:
    if len(values) < 4 or len(values) % 2 or not all(type(v) in (int, float) for v in values):
        return False
    return all(low <= high for low, high in zip(values[::2], values[1::2], strict=True))
