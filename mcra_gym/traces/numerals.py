"""Turn the text of numbers into exact integers: nanoseconds, or counts."""

import re
from decimal import Context, Decimal

import numpy as np
import pandas as pd

from mcra_gym.traces.messages import option, refuse_first
from mcra_gym.traces.reading import Integers

SECOND, HOUR, DAY = 10**9, 3600 * 10**9, 86_400 * 10**9
NANOSECONDS = {"s": SECOND, "ms": 10**6, "us": 1000, "ns": 1}
NANOSECONDS |= {"min": 60 * SECOND, "h": HOUR, "days": DAY}
MAX_TIME = 2**62 - 1  # the difference of two times must fit an int64 too

# Digits with any marks between them, and perhaps a unit, as in "12 ms".
NUMBER = re.compile(r"[-+−]?[.,]?\d(?:[\d.,．'’]|\s(?=\d{3}))*(?:[eE][-+]?\d+)?(?:\s?([mun]?s))?")
_PLAIN = r"[-+]?(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d{1,3}+)?+"
_GROUPED = r"[-+]?[1-9]\d{0,2}([,'’\s])\d{3}(?:\1\d{3})*(?:\.\d*)?"
_AMBIGUOUS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"  # 1,234 is about one, or over a thousand
_EXACT = Context(prec=50)  # a float is too coarse for epoch times at a slot boundary


def all_match(fields: pd.Series, pattern: str) -> bool:
    """The same as `fields.str.fullmatch(pattern).all()`, but several times as fast."""
    return bool(re.fullmatch(f"(?:{pattern}\n){{{len(fields)}}}+", "\n".join(fields) + "\n"))


def shown_mark(fields: pd.Series) -> str | None:
    """The decimal mark, if a field shows it beyond doubt."""
    for field in fields if re.search("[.,]", "".join(fields)) else []:
        if NUMBER.fullmatch(field) and (marks := re.findall("[.,]", field)):
            if marks.count(marks[-1]) > 1:  # as in 1,234,567
                return "," if marks[-1] == "." else "."
            if not re.match(rf"{_AMBIGUOUS}(?![\d.,eE])", field):
                return str(marks[-1])
    return None


def plain_numbers(fields: pd.Series, mark: str, unit: str, is_stated: bool) -> pd.Series:
    """`fields` as Python spells numbers. Only a stated mark makes thousands of a lone 1,234."""
    if mark == "." and all_match(fields, _PLAIN):
        return fields
    text = fields.str.normalize("NFKC").str.replace("−", "-").str.removesuffix(unit).str.rstrip()
    if mark == ",":
        text = text.str.translate(str.maketrans(",.", ".,"))
    is_grouped = text.str.fullmatch(_GROUPED if is_stated else f"(?!{_AMBIGUOUS}$){_GROUPED}")
    text[is_grouped] = text[is_grouped].str.replace(r"[,'’\s]", "", regex=True)
    if not all_match(text, _PLAIN):
        is_bad = ~text.str.fullmatch(_PLAIN)
        hint = f" with the decimal mark {mark!r}. Correct it, or set {option('decimal')}"
        has_other_mark = re.fullmatch(r"[-+\d.]*,[\d.,]*", text[is_bad].iloc[0])
        refuse_first(fields, is_bad, f"is not a number{hint if has_other_mark else ''}")
    return text


def refuse_ambiguous(fields: pd.Series, trusts_points: bool) -> None:
    """Refuse 1,234 among fields that do not show their decimal mark, and perhaps 1.234 too."""
    if re.search("," if trusts_points else "[.,]", "".join(fields)):
        refuse_first(
            fields,
            fields.str.match(rf"{_AMBIGUOUS}(?!\d)"),
            f"may have a decimal mark or a thousands separator. Set {option('decimal')} "
            "to '.' or ','",
        )


def whole_numbers(text: pd.Series, maximum: int) -> Integers:
    values = text.to_numpy().astype(float)
    is_bad = (values < 0) | (values > maximum) | (values != np.floor(values))
    refuse_first(text, is_bad, f"is not a whole number from 0 to {maximum:,}")
    return np.array(values, np.int64)


def nanoseconds(text: pd.Series, unit: str) -> Integers:
    too_large = abs(text.to_numpy().astype(float)) > MAX_TIME / NANOSECONDS[unit]
    refuse_first(text, too_large, f"is too large for a time in {unit}. Check {option('unit')}")
    if "E+" in "".join(text):
        is_cut = text.str.fullmatch(r"\d(?:\.\d{0,5})?E\+(?:0?[89]|[1-9]\d)")
        refuse_first(text, is_cut, "was rounded by a spreadsheet. Export it with all its digits")
    # Spreadsheets keep milliseconds, and a fraction of a day rarely hits one exactly.
    step = 10**6 if unit == "days" else 1
    scale, multiply = Decimal(NANOSECONDS[unit] // step), _EXACT.multiply
    steps = [round(multiply(Decimal(number), scale)) for number in text.tolist()]
    return np.array(steps, np.int64) * step
