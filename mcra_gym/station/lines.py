"""The lines of `mcra control`: a slot's counts come in, and an announcement goes out."""

import io
import re
from collections.abc import Iterator, Sequence
from typing import Any, TextIO

from mcra_gym.station.base_station import BaseStation
from mcra_gym.station.counts import Counts
from mcra_gym.support.checks import InputError
from mcra_gym.support.text import text_encoding

MAX_LINE_LENGTH = 1000

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_COMMENT = re.compile(r"#+(\s.*|$)")  # without the space it may be a spreadsheet's #N/A
_HEADERS = ([*Counts._fields, "channels"], ["i", "s", "c", "n_s", "m"])


def serve(station: BaseStation, source: TextIO, answers: TextIO, in_force: bool = False) -> None:
    """Write the coming slot's control, and another for each line of counts, until they end."""

    def answer() -> None:
        answers.write(control_line(station.in_force if in_force else station.announcement))
        answers.flush()

    answer()
    for number, line in enumerate(_lines_of(source), 1):
        try:
            if counts := counts_in(line, list(station.setting.classes or ())):
                station.observe(*counts)
                answer()
        except InputError as error:
            raise InputError(f"line {number}: {error}") from error


def control_line(announcement: Any) -> str:
    """`p K`, and then any channels and backoff, in digits that read back exactly.

    A law stands in the place of K, as `K:chance K:chance ...`. Each class has these in turn.
    """
    if isinstance(announcement, dict):
        return " ".join(control_line(own).rstrip() for own in announcement.values()) + "\n"
    p, replicas, *others = announcement
    if isinstance(replicas, dict):
        replicas = " ".join(f"{count}:{chance!r}" for count, chance in replicas.items())
    return " ".join(str(each) for each in (p, replicas, *others) if each is not None) + "\n"


def counts_in(line: str, classes: Sequence[str] = ()) -> list[int]:
    """The numbers of a line. There are none in a blank line, a comment or a header."""
    if len(line.rstrip("\n")) > MAX_LINE_LENGTH:
        raise InputError(f"it is longer than {MAX_LINE_LENGTH:,} characters")
    fields = _fields_of(_COMMENT.sub("", line).strip())
    names = [field.lower() for field in fields]
    counted, own = len(Counts._fields) + len(classes), [name.lower() for name in classes]
    headers = ([*header[:-1], *own, header[-1]] for header in _HEADERS)
    if not fields or any(names in (header, header[:counted]) for header in headers):
        return []
    *first, last = [*Counts._fields, *(f"the deliveries of {name!r}" for name in classes)]
    expected = f"expected {', '.join(first)} and {last} in this order, and perhaps the next M"
    for field in fields:
        if not (_NUMBER.fullmatch(field) and float(field).is_integer()):
            raise InputError(f"{field[:40]!r} is not a whole number: {expected}")
    if len(fields) not in (counted, counted + 1):
        raise InputError(
            f"{expected}: that is {counted} or {counted + 1} numbers, got {len(fields)}"
        )
    return [int(float(field)) for field in fields]


def _fields_of(text: str) -> list[str]:
    """A line has one kind of separator, so that a comma inside a number never splits it."""
    separator = next((mark for mark in ";," if mark in text), None)
    fields = [field.strip().strip('"') for field in text.split(separator)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _lines_of(source: TextIO) -> Iterator[str]:
    """Each line as soon as it has come."""
    if isinstance(source, io.TextIOWrapper) and isinstance(source.buffer, io.BufferedReader):
        encoding = text_encoding(source.buffer.peek())
        source.reconfigure(encoding=encoding, errors="replace", newline=None)
    return iter(lambda: source.readline(MAX_LINE_LENGTH + 1), "")
