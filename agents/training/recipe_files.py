"""Reads a recipe's TOML as editors save it and people paste it."""

import json
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from mcra_gym.support.checks import InputError

_MAX_BYTES = 10**7
_TO_ASCII = str.maketrans("“”„‘’−–", '"""\'\'--', "\ufeff\u200b")


def read_recipe_file(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the recipe {path}: {error.strerror}") from error
    if len(data) > _MAX_BYTES:
        raise InputError(f"the recipe {path} is larger than {_MAX_BYTES:,} bytes")
    # Names and values are ASCII, so the code page of a comment need not be known.
    text = data.decode(json.detect_encoding(data), errors="replace")
    lines = [_ascii_line(line) for line in re.split(r"\r\n?|\n", text)]
    try:
        values: dict[str, Any] = _normalized(tomllib.loads("\n".join(lines)))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = f": {lines[int(place[1]) - 1][:100]!r}" if place else ""
        raise InputError(f"cannot read the recipe {path}: {error}{line}") from error
    if not values:
        raise InputError(f"the recipe {path} is empty")
    return values


def _ascii_line(line: str) -> str:
    """Without a code fence, and with ASCII for typographic quotes, spaces and wide letters."""
    line = re.sub(r"\s", " ", line.translate(_TO_ASCII))
    line = re.sub("[！-～]+", lambda wide: unicodedata.normalize("NFKC", wide[0]), line)
    return "" if line.lstrip().startswith("```") else line


def _normalized(value: Any) -> Any:
    """Reads "8" as 8 and "Delayed" as "delayed", since no setting gives them different meanings."""
    if isinstance(value, dict):
        return {  # but a receiver is named as in Python
            name: item if name == "receiver" else _normalized(item) for name, item in value.items()
        }
    if isinstance(value, list):
        return [_normalized(item) for item in value]
    if not isinstance(value, str):
        return value
    word = value.strip().lower().removesuffix(".")
    is_literal = re.fullmatch(r"true|false|-?(0|[1-9]\d*)(\.\d+)?(e[-+]?\d+)?", word, re.ASCII)
    return json.loads(word) if is_literal else word
