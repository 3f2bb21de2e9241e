"""Turn the text of numbers into exact integers: nanoseconds, or counts."""

import re
from dataclasses import dataclass
from decimal import Context, Decimal

import numpy as np

from mcra_gym.traces.messages import option
from mcra_gym.traces.reading import Integers

NUMBER = re.compile(r"[-+−]?[.,]?\d(?:[\d.,'’]|\s(?=\d{3}))*(?:[eE][-+]?\d+)?")
SUFFIXED = re.compile(r"([-+]?\d[\d.,]*)\s?([mun]?s)")  # as in "12 ms"
AMBIGUOUS_NUMBER = re.compile(
    r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
)  # 1,234 is about one, or over a thousand
SECOND, DAY = 10**9, 86_400 * 10**9
NANOSECONDS = {"s": SECOND, "ms": 10**6, "us": 1000, "ns": 1}
NANOSECONDS |= {"min": 60 * SECOND, "h": 3600 * SECOND, "days": DAY}
MAX_TIME = 2**62 - 1  # the difference of two times must fit an int64 too

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,'’\s])\d{3}(?:\1\d{3})*(?:\.\d*)?")
_SWAP_MARKS = str.maketrans(",.", ".,")
_EXACT = Context(prec=50, Emax=50)  # a float is too coarse for epoch times at a slot boundary


@dataclass(frozen=True)
class NumberParser:
    """A parser of numbers. Its ValueError ends a sentence that begins with the field."""

    mark: str = "."
    stated: bool = False  # by the user, so that 1,234 has one reading only
    unit: str = "count"
    maximum: int = MAX_TIME

    def decimal(self, field: str) -> Decimal:
        text = field.replace("．", ".")
        text = (text.translate(_SWAP_MARKS) if self.mark == "," else text).replace("−", "-")
        text = text.removesuffix(self.unit).rstrip()
        if (grouped := _GROUPED.fullmatch(text)) and (
            self.stated or not AMBIGUOUS_NUMBER.fullmatch(text)
        ):
            text = text.replace(grouped[1], "")
        try:
            number = _EXACT.create_decimal(text)
        except ArithmeticError:
            hint = f" with the decimal mark {self.mark!r}. Correct it, or set {option('decimal')}"
            other_mark = NUMBER.fullmatch(text) and "," in text
            raise ValueError(f"is not a number{hint if other_mark else ''}") from None
        if not number.is_finite() or number.adjusted() > 20:
            raise ValueError("is too large" if number.is_finite() else "is not a finite number")
        if "E+" in field and number.adjusted() >= 8 and len(number.as_tuple().digits) <= 6:
            raise ValueError("was rounded by a spreadsheet. Export it with all its digits")
        return number

    def parse(self, field: str) -> int:
        value = self.decimal(field)
        if self.unit == "count":
            if not 0 <= value <= self.maximum or value != int(value):
                raise ValueError(f"is not a whole number from 0 to {self.maximum:,}")
            return int(value)
        # Spreadsheets keep milliseconds, and a fraction of a day rarely hits one exactly.
        step = 10**6 if self.unit == "days" else 1
        time = round(_EXACT.multiply(value, NANOSECONDS[self.unit] // step)) * step
        if abs(time) > self.maximum:
            raise ValueError(f"is too large for a time in {self.unit}. Check {option('unit')}")
        return time

    def parse_batch(self, fields: list[str]) -> Integers | None:
        """The fast path for plain decimals such as 12.345, or None if a field needs `parse`."""
        text, scale = " ".join(fields) + " ", NANOSECONDS.get(self.unit, 1)
        digits_only = rf"(?:[0-9]{{1,19}}+(?:[{self.mark}][0-9]{{1,9}}+)?+ )*+"
        if (
            self.unit == "days"
            or text.count(" ") != len(fields)
            or not re.fullmatch(digits_only, text)
        ):
            return None
        digits = np.fromstring(text.replace(self.mark, ""), np.int64, sep=" ")
        characters = np.frombuffer(text.encode(), np.uint8)
        ends, marks = (np.flatnonzero(characters == ord(each)) for each in (" ", self.mark))
        places, marked = np.zeros_like(digits), ends.searchsorted(marks)
        places[marked] = ends[marked] - marks - 1
        factors, inexact = np.divmod(scale, 10**places)
        return (
            None if inexact.any() or np.any(digits > self.maximum // factors) else digits * factors
        )
