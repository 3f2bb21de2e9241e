"""Read a log of arrivals into a Trace."""

import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO
from zoneinfo import available_timezones

import pandas as pd

from mcra_gym.support.checks import InputError, one_of, real_number, suggestion
from mcra_gym.support.waiting import waiting
from mcra_gym.traces import documents, files, frames, text
from mcra_gym.traces.arrivals import read_table
from mcra_gym.traces.messages import option
from mcra_gym.traces.reading import DATE_ORDERS, HOLDS, UNITS, Options
from mcra_gym.traces.slotting import Reshaping
from mcra_gym.traces.table import Table
from mcra_gym.traces.trace import Trace

_DAMAGE = (OSError, EOFError, RecursionError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")  # as written to a terminal


@waiting("reading the log")
def read_trace(
    path: str | os.PathLike[str] | pd.DataFrame,
    slot_length: float | None = None,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    holds: str | None = None,
    pattern: str | re.Pattern[str] | None = None,
    zone: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    overnight: bool | None = None,
    ragged: bool = False,
    sheet: str | None = None,
    fold_to: float | None = None,
    compress_to: float | None = None,
    channels: int = 10,
) -> Trace:
    """Read a log with a row per packet or a count per slot.

    Options that are left out are told from the log. If it is broken or ambiguous, an `InputError`
    names the cause and the option that settles it. Titles, blank rows and a row of units are
    skipped, but a repeated header or a row of totals is refused.

    A column's name tells what it holds (`time`, `gap_ms`, `count`, `slot`) and its unit, as does
    the size of an epoch time. Small numbers with fractions are seconds. A spreadsheet rounds its
    dates to the millisecond, so slots under 10 ms must then be whole milliseconds. Clock times pass
    midnight by themselves if no two rows in succession are over an hour apart.

    Args:
        path: a file of text or JSON, perhaps packed, an `.xlsx` or Parquet file, or a DataFrame.
        slot_length: in seconds, for a row per packet. Slot 0 starts at the earliest packet.
        column: the one to read: a name, a position from 1, `date+time`, or `frames.*.time` for
            every entry of a list in JSON.
        unit: `s`, `ms`, `us`, `ns`, `min`, `h`, `days`, `iso` or `count`.
        holds: `times`, `gaps`, `counts` or `totals`.
        pattern: a regular expression that picks the lines of packets. Its group, if it has one, is
            the time.
        zone: places times that have none, as `"Europe/Berlin"`.
        delimiter: between the fields.
        decimal: the decimal mark.
        encoding: of the text.
        date_order: `dmy`, `mdy` or `ymd`.
        overnight: whether clock times run past midnight.
        ragged: whether rows may differ in length.
        sheet: of a workbook, a list in JSON, or a file in a ZIP archive.
        fold_to: wraps time round a shorter period, to reach this many arrivals per channel and
            slot.
        compress_to: scales time to reach that load instead.
        channels: the M that those two loads refer to.

    Examples:
        >>> from mcra_gym.traces import EXAMPLE_TRACE
        >>> trace = mcra_gym.read_trace(EXAMPLE_TRACE, slot_length=0.005)
        >>> mcra_gym.evaluate("AK", traffic=trace, slots=1000).status
        'ok'
    """
    if slot_length is not None:
        slot_length = real_number(option("slot_length"), slot_length, 1e-9)
    options = Options(
        slot_length=slot_length,
        column=None if column is None else str(column),
        unit=unit,
        holds=holds,
        pattern=None if pattern is None else _compiled(pattern),
        zone=zone,
        delimiter=_delimiter(delimiter),
        decimal=decimal,
        encoding=encoding,
        date_order=date_order,
        overnight=overnight,
        ragged=ragged,
        sheet=sheet,
    )
    _check(options)
    reshaping = Reshaping.of(fold_to, compress_to, channels)
    if isinstance(path, pd.DataFrame):
        _refuse_unused(options, "pattern", "sheet")
        return Trace(*read_table(frames.frame_table(path), options, reshaping))
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"read_trace takes a path or a DataFrame, got a {type(path).__name__}. "
            "For times, use Trace.from_times"
        )
    try:
        with files.unpacked(Path(path).expanduser(), sheet) as (file, sheet):
            table = _table(file, replace(options, sheet=sheet))
            return Trace(*read_table(table, options, reshaping))
    except _DAMAGE as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', '') or error}") from None
    except UnicodeError as error:
        raise InputError(f"{path}: {error}. Check {option('encoding')}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _table(file: IO[bytes], options: Options) -> Table:
    """The table in a file of any format. It can be read while the file is open."""
    if files.signature(file).startswith(b"PK\x03\x04"):
        _refuse_unused(options, "pattern")
        return frames.workbook_table(file, options)
    if files.signature(file).startswith(b"PAR1"):
        _refuse_unused(options, "pattern", "sheet")
        return frames.parquet_table(file)
    decoded = files.as_text(file, options.encoding)

    def lines() -> Iterator[str]:
        decoded.seek(0)
        return (_COLOUR_CODE.sub("", line) if "\x1b" in line else line for line in decoded)

    picked = text.picked(lines, options.pattern) if options.pattern else lines
    is_split_by_user = options.delimiter or (options.pattern and options.pattern.groups)
    if not is_split_by_user and documents.is_json(picked):
        return documents.json_table(picked, options)
    _refuse_unused(options, "sheet")
    return text.text_table(lines, options)


def _refuse_unused(options: Options, *names: str) -> None:
    uses = {"pattern": "lines of text", "sheet": "a workbook, JSON or a ZIP archive"}
    for name in names:
        if getattr(options, name) is not None:
            raise InputError(f"{option(name)} applies only to {uses[name]}")


def _check(options: Options) -> None:
    choices = {"unit": UNITS, "holds": HOLDS, "decimal": (".", ","), "date_order": DATE_ORDERS}
    for name, allowed in choices.items():
        if getattr(options, name) is not None:
            one_of(option(name), getattr(options, name), allowed)
    holds, unit, zone = options.holds, options.unit, options.zone
    if holds and options.holds_counts != (holds in ("counts", "totals")):
        raise InputError(f"{option('holds')} {holds} does not go with {option('unit')} {unit}")
    if zone is not None and str(zone) not in (zones := available_timezones()):
        hint = suggestion(str(zone), zones) or " Name one such as Europe/Berlin or UTC"
        raise InputError(f"unknown {option('zone')} {zone!r}.{hint}")


def _compiled(pattern: str | re.Pattern[str]) -> re.Pattern[str]:
    try:
        compiled = re.compile(pattern)
    except (re.error, TypeError) as error:
        raise InputError(f"{option('pattern')} is no regular expression: {error}") from None
    if compiled.groups > 1:
        raise InputError(f"{option('pattern')} may have one group, the time. Write others as (?:)")
    return compiled


def _delimiter(given: str | None) -> str | None:
    if given in ("tab", r"\t"):  # a tab is hard to type in a shell
        return "\t"
    if given in (None, "space") or (isinstance(given, str) and re.fullmatch(r'[^"\r\n]', given)):
        return given
    raise InputError(f"{option('delimiter')} must be a character, tab or space, got {given!r}")
