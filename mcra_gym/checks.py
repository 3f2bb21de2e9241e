"""Input checks, and the error that marks a user's mistake."""

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import numpy as np

MAX_CHANNELS = 1024  # C(1024, 512) is about the largest binomial that a float holds


class InputError(ValueError):
    """Bad input. The command line prints its message without a traceback."""


class UnknownKeywordError(InputError, TypeError):
    """A keyword that nothing accepts."""


class MissingExtraError(InputError, ImportError):
    """An optional dependency that is not installed."""


def whole_number(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return `value` as an int from `low` to `high`, or raise."""
    if not (_is_number(value) and low <= value <= high and value == int(value)):
        span = f"of at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
        raise InputError(f"{name} must be a whole number {span}, got {value!r}")
    return int(value)


def real_number(
    name: str, value: Any, low: float, high: float = math.inf, *, below: bool = False
) -> float:
    """Return `value` as a finite float from `low` to `high` (excluded if `below`), or raise."""
    if not (_is_number(value) and low <= value <= high) or (below and value == high):
        bracket = ")" if below or high == math.inf else "]"
        raise InputError(f"{name} must be a number in [{low:g}, {high:g}{bracket}, got {value!r}")
    return float(value)


def channel_count(value: Any, most: int = MAX_CHANNELS) -> int:
    return whole_number("channels", value, 1, most)


def error_probability(value: Any, name: str = "error_prob") -> float:
    return real_number(name, value, 0, 1, below=True)


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`, or raise with the nearest match."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        hint = suggestion(str(value), choices)
        raise InputError(f"unknown {name} {value!r}.{hint} Choose from: {', '.join(choices)}")
    return value


def known_keywords(given: Iterable[str], known: Iterable[str]) -> None:
    """Raise for the first keyword in `given` that is not `known`."""
    known = sorted(known)
    for keyword in given:
        if keyword == "gamma":
            raise UnknownKeywordError(
                "unknown keyword 'gamma': the paper's γ is called error_prob here, "
                "because gamma is the discount in RL"
            )
        if keyword not in known:
            hint = suggestion(keyword, known) or f" Known keywords: {', '.join(known)}"
            raise UnknownKeywordError(f"unknown keyword {keyword!r}.{hint}")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that proposes the choice nearest to `word`, or nothing."""
    by_lower = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f" Did you mean {by_lower[near[0]]!r}?" if near else ""


def optional_module(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module}, which comes with the extra mcra-gym[{extra}]: "
            f'run pip install ".[{extra}]" in a clone of mcra-gym ({error})'
        ) from error


def _is_number(value: Any) -> bool:
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        return False
    return isinstance(value, numbers.Integral) or math.isfinite(value)
