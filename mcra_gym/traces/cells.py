"""Turn the text of a cell into an exact integer: nanoseconds, or a count.

A parser raises ValueError with the rest of a sentence that begins with the cell.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Context, Decimal

from mcra_gym.traces.messages import option
from mcra_gym.traces.plain import PlainDecimals

NUMBER = re.compile(r"[-+−]?[.,]?\d(?:[\d.,'’]|\s(?=\d{3}))*(?:[eE][-+]?\d+)?")
ISO_TIME = re.compile(r"\d{4}-?\d\d-?\d\d[Tt ]\d\d")
TWO_READINGS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is about one, or over a thousand

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,'’\s])\d{3}(?:\1\d{3})*(?:\.\d*)?")
_SWAP_MARKS = str.maketrans(",.", ".,")
_EXACT = Context(prec=50, Emax=50)  # a float is too coarse for epoch times at a slot boundary
_INT64_HALF = 2**62  # the difference of two values must fit an int64 too
_MICROSECOND = timedelta(microseconds=1)


@dataclass(frozen=True)
class Parser:
    one: Callable[[str], int]
    batch: PlainDecimals | None = None


@dataclass(frozen=True)
class Numbers:
    """How a column spells its numbers."""

    mark: str
    stated: bool  # by the user, so that 1,234 has one reading only

    def parse(self, cell: str) -> Decimal:
        text = cell.translate(_SWAP_MARKS) if self.mark == "," else cell
        try:
            number = _EXACT.create_decimal(text)
        except ArithmeticError:
            number = self._parse_formatted(text.replace("−", "-"))
        if not number.is_finite():
            raise ValueError("is not a finite number")
        if "E+" in cell and number.adjusted() >= 8 and len(number.as_tuple().digits) <= 6:
            raise ValueError("was rounded by a spreadsheet. Export it with all its digits")
        return number

    def _parse_formatted(self, text: str) -> Decimal:
        grouped = _GROUPED.fullmatch(text)
        if grouped and (self.stated or not TWO_READINGS.fullmatch(text)):
            text = text.replace(grouped[1], "")
        try:
            return _EXACT.create_decimal(text)
        except ArithmeticError:
            if NUMBER.fullmatch(text) and "," in text:
                raise ValueError(
                    f"is not a number with the decimal mark {self.mark!r}. "
                    f"Correct it, or set {option('decimal')}"
                ) from None
            raise ValueError("is not a number") from None


def time_parser(numbers: Numbers, unit: str) -> Parser:
    places = 9 if unit == "s" else 6
    scale, multiply = Decimal(10**places), _EXACT.multiply

    def parse(cell: str) -> int:
        value = numbers.parse(cell)
        if value.adjusted() < 20 and abs(time := round(multiply(value, scale))) < _INT64_HALF:
            return time
        raise ValueError(f"is too large for a time in {unit}. Check {option('unit')}")

    return Parser(parse, PlainDecimals(numbers.mark, places, _INT64_HALF - 1))


def whole_parser(numbers: Numbers, most: int) -> Parser:
    def parse(cell: str) -> int:
        value = numbers.parse(cell)
        if not 0 <= value <= most or value != int(value):
            raise ValueError(f"is not a whole number from 0 to {most:,}")
        return int(value)

    return Parser(parse, PlainDecimals(numbers.mark, 0, most))


def iso_parser() -> Parser:
    """Read ISO 8601 times, which must all have a zone or all have none."""
    epoch: datetime | None = None

    def parse(cell: str) -> int:
        nonlocal epoch
        moment = _moment(cell)
        epoch = epoch or datetime(1970, 1, 1, tzinfo=UTC if moment.tzinfo else None)
        try:
            time = (moment - epoch) // _MICROSECOND * 1000
        except TypeError:
            has = "has a" if moment.tzinfo else "has no"
            raise ValueError(f"{has} time zone, unlike the times above it") from None
        if abs(time) >= _INT64_HALF:
            raise ValueError("is outside the years 1824 to 2115")
        return time

    return Parser(parse)


def _moment(cell: str) -> datetime:
    # fromisoformat alone would take a bare date for midnight, and some numbers for dates.
    if not ISO_TIME.match(cell):
        raise ValueError("is not an ISO 8601 date and time such as 2024-05-31T12:00:00.250Z")
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        pass
    try:
        return datetime.fromisoformat(re.sub(r"(?i) ?(z|utc|gmt)$", "Z", cell))
    except ValueError as error:
        detail = "" if "isoformat" in str(error) else f" ({error})"
        raise ValueError(f"is not a valid ISO 8601 date and time{detail}") from None
