"""Reads the tables of theory/reference."""

import ast
import csv
from pathlib import Path
from typing import Any

Row = dict[str, Any]


def table(name: str) -> list[Row]:
    path = Path(__file__).parent / "theory" / "reference" / f"{name}.csv"
    rows = csv.DictReader(path.read_text(encoding="utf-8").splitlines())
    return [{column: _parse(text) for column, text in row.items()} for row in rows]


def point(row: Row) -> dict[str, Any]:
    """The keywords of a row of the steady-state table."""
    return {name: row[name] for name in ("channels", "load", "error_prob")}


def point_id(row: Row) -> str:
    return f"error{row['error_prob']}-utilization{row['utilization']}"


def _parse(text: str) -> Any:
    if text in ("", "True"):
        return bool(text) or None
    if text[0] == "{" or text == "False":
        return ast.literal_eval(text)
    if " " in text and "(" not in text:
        return tuple(map(int, text.split()))
    if text[0].isalpha():
        return text
    return int(text) if text.isdigit() else float(text)
