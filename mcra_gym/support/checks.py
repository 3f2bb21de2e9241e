"""Input checks, and the error that marks a user's mistake."""

import difflib
import importlib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable
from types import ModuleType
from typing import Any

MAX_CHANNELS = 1024  # C(1024, 512) is about the largest binomial that a float holds

_LIBRARIES = ("mcra_gym", "gymnasium", "stable_baselines3", "contextlib")


class InputError(ValueError):
    """Bad input. The command line prints its message without a traceback."""


class UnknownKeywordError(InputError, TypeError):
    """A keyword that nothing accepts."""


class MissingExtraError(InputError, ImportError):
    """An optional dependency that is not installed."""


class InputWarning(UserWarning):
    """Input that is accepted, but does not do what it seems to."""


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn at the user's own line, so that Python shows it once for each such line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def plain(value: Any) -> Any:
    """A NumPy scalar or 0-d array as a Python value, and an array, tuple or range as a list."""
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") and not isinstance(value, type) else value


def whole_number(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return `value` as an int from `low` to `high`, or raise."""
    value = _scalar(value)
    if not (_is_number(value) and low <= value <= high and value == int(value)):
        span = f"of at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
        raise InputError(f"{name} must be a whole number {span}, got {value!r}")
    return int(value)


def real_number(
    name: str, value: Any, low: float, high: float = math.inf, *, below: bool = False
) -> float:
    """Return `value` as a finite float from `low` to `high` (excluded if `below`), or raise."""
    value = _scalar(value)
    if not (_is_number(value) and low <= value <= high) or (below and value == high):
        bracket = ")" if below or high == math.inf else "]"
        raise InputError(f"{name} must be a number in [{low:g}, {high:g}{bracket}, got {value!r}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value := _scalar(value), bool):
        raise InputError(f"{name} must be True or False, got {value!r}")
    return value


def channel_count(value: Any, most: int = MAX_CHANNELS) -> int:
    return whole_number("channels", value, 1, most)


def error_probability(value: Any, name: str = "error_prob") -> float:
    return real_number(name, value, 0, 1, below=True)


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`, or raise with the nearest match."""
    choices, value = list(choices), _scalar(value)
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


def _scalar(value: Any) -> Any:
    return plain(value) if getattr(value, "ndim", None) == 0 else value


def _is_number(value: Any) -> bool:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    return isinstance(value, numbers.Integral) or math.isfinite(value)
