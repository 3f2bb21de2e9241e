"""What `grid` reads as an axis, and how it names a point on one."""

import itertools
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

from mcra_gym.scenario import Scenario
from mcra_gym.scenario.keywords import bare_keyword, is_keyword
from mcra_gym.scenario.options import KEYWORDS
from mcra_gym.slot.receiver import Receiver
from mcra_gym.support import checks

SYMBOLS = {"channels": "M", "error_prob": "γ", "utilization": "u", "load": "λ"}
ALWAYS_NAMED = ("scenario", *SYMBOLS)  # in a label, and in this order, even with one value


def axis_values(name: str, value: Any, most: int) -> list[Any] | None:
    """The values along the axis `name`, or None if `value` holds throughout.

    A list that `Scenario` accepts as one value is not an axis: two numbers for a pair, names
    of controls, or the counts of `traffic`. At most `most` values are read.
    """
    if value is None or not (name in ALWAYS_NAMED or is_keyword(name)):
        return None
    is_always_named, name = name in ALWAYS_NAMED, bare_keyword(name)
    if name == "traffic":
        is_axis = isinstance(value, list | tuple) and not all(map(_is_number, value))
        return list(value) if is_axis else None
    is_many = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    if not is_many or getattr(value, "ndim", None) == 0:
        return [value] if is_always_named else None
    values = list(itertools.islice(value, most))
    if name == "controls" and all(isinstance(each, str) and "," not in each for each in values):
        return None
    if name in KEYWORDS and KEYWORDS[name].kind.is_pair and len(values) == 2:
        is_pair = all(map(_is_number, values)) and isinstance(checks.plain(value), list)
        return None if is_pair else values
    return values


def point_name(name: str, value: Any, place: int = 0) -> str:
    """As in `γ=0.2` or `channel_range=5:15`. Own traffic and classes go by their places."""
    if name == "scenario" and isinstance(value, Scenario):
        return value.label() + f" #{place + 1}" * (place > 0)
    if name == "scenario":
        return str(value)
    if bare_keyword(name) in ("traffic", "classes") and not isinstance(value, str):
        return f"{name}=#{place + 1}"
    if name == "receiver" and callable(value):
        return (
            f"receiver={value!r}"
            if isinstance(value, Receiver)
            else f"receiver={Receiver(value)!r}"
        )
    return f"{SYMBOLS.get(name, name)}={_text(checks.plain(value))}"


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ":".join(dict.fromkeys(map(_text, value)))
    return f"{float(value):.10g}" if _is_number(value) and type(value) is not bool else str(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) or getattr(value, "ndim", None) == 0
