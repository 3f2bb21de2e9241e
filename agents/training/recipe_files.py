"""Reads a recipe's TOML file."""

import io
import re
import tomllib
from pathlib import Path
from typing import Any

from mcra_gym.support.checks import InputError
from mcra_gym.support.text import text_encoding

_MAX_BYTES = 10**7


def read_recipe_file(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the recipe {path}: {error.strerror}") from error
    if len(data) > _MAX_BYTES:
        raise InputError(f"the recipe {path} is larger than {_MAX_BYTES:,} bytes")
    text = io.TextIOWrapper(io.BytesIO(data), text_encoding(data), errors="replace").read()
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"cannot read the recipe {path}: {error}{_line(text, error)}") from error
    if not values:
        raise InputError(f"the recipe {path} is empty")
    return values


def _line(text: str, error: Exception) -> str:
    """The line that tomllib's message points at, as the end of a sentence."""
    place = re.search(r"at line (\d+)|at end of document", str(error))
    if not place:
        return ""
    line = text.split("\n")[int(place[1]) - 1] if place[1] else text.rstrip().rpartition("\n")[2]
    return f": {line[:100]!r}"
