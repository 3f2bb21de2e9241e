"""Wording that the reader's errors and warnings share."""

import warnings

from mcra_gym.support.checks import InputError

_MAX_LISTED = 20


class RowError(InputError):
    """A fault in one row of a log. `row_name` is "line" in text, or "record" in a JSON document."""

    def __init__(self, line: int, cause: str, row_name: str = "line") -> None:
        super().__init__(f"{row_name} {line}: {cause}")
        self.line = line


def option(name: str) -> str:
    """An option as both the command line and Python spell it."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def quoted(text: str) -> str:
    """`text` in quotes, cut short if it would flood a message."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def listed(items: list[str]) -> str:
    """The first of `items`, and how many were left out."""
    left_out = f", and {len(items) - _MAX_LISTED:,} more that are not listed"
    return ", ".join(items[:_MAX_LISTED]) + (left_out if len(items) > _MAX_LISTED else "")


def refuse_or_warn(problem: str, read_as: str, refuse: bool) -> None:
    """Refuse a log that has two readings, or go on with the likelier and say so."""
    if refuse:
        raise InputError(problem)
    warnings.warn(f"{problem}. It was read as {read_as}", stacklevel=2)
