"""Wording that the reader's errors share."""

from typing import Any

import numpy as np

from mcra_gym.support.checks import InputError

_MAX_LISTED = 20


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


def place(values: Any, position: int) -> str:
    """Where a value of a Series came from, such as "line 7". Its index numbers the rows."""
    return f"{values.index.name} {values.index[position]}"


def refuse_first(values: Any, is_bad: Any, cause: str) -> None:
    """Raise for the first bad value of a Series. `cause` follows the value, if that is text."""
    for position in np.flatnonzero(is_bad)[:1]:
        if isinstance(field := values.iloc[position], str):
            cause = f"{quoted(field)} in {values.name} {cause}"
        raise InputError(f"{place(values, position)}: {cause}")
