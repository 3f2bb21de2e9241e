"""Read a log of arrivals into a Trace."""

import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mcra_gym.support.checks import InputError, one_of, real_number
from mcra_gym.support.waiting import waiting
from mcra_gym.traces import documents, files, logging_lines, nested_lists
from mcra_gym.traces.column_choice import choose_column
from mcra_gym.traces.columns import UNITS
from mcra_gym.traces.datetimes import DATE_ORDERS
from mcra_gym.traces.detection import HOLDS, choose_unit
from mcra_gym.traces.logs import Log
from mcra_gym.traces.messages import RowError, option, quoted
from mcra_gym.traces.slotting import Reshaping, slotted
from mcra_gym.traces.splitting import text_table
from mcra_gym.traces.table import Table, looks_like
from mcra_gym.traces.trace import Trace

_ZIP_SIGNATURE = b"PK\x03\x04"  # a workbook is a ZIP archive
# A logging line may begin with a bracket too, but has text after the closing one.
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{]|\[(?![^\]\n\r]*\] *[^\s]))')


@waiting("reading the log")
def read_trace(
    path: str | os.PathLike[str],
    slot_length: float | None = None,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    holds: str | None = None,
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
    """Read a log with a row per packet or a count per slot: text, JSON, gzip or `.xlsx`.

    Options that are left out are told from the file. If it is broken or ambiguous, an `InputError`
    names the cause and the option that settles it.

    Args:
        path: the file.
        slot_length: in seconds, for a row per packet. Slot 0 starts at the earliest packet.
        column: the one to read: a name, a position from 1, `date+time`, or `frames.*.time` for
            every entry of a list in JSON.
        unit: `s`, `ms`, `us`, `ns`, `min`, `h`, `days`, `iso` or `count`.
        holds: `times`, `gaps`, `counts` or `totals`.
        delimiter: between the fields.
        decimal: the decimal mark.
        encoding: of the text.
        date_order: `dmy`, `mdy` or `ymd`.
        overnight: whether clock times run past midnight.
        ragged: whether rows may differ in length.
        sheet: of a workbook, or the name of a list in JSON.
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
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_trace takes a path, got {path!r}. For times, use Trace.from_times")
    if slot_length is not None:
        slot_length = real_number(option("slot_length"), slot_length, 1e-9)
    for label, value, choices in [
        ("unit", unit, UNITS),
        (option("holds"), holds, HOLDS),
        (option("decimal"), decimal, ".,"),
        (option("date_order"), date_order, DATE_ORDERS),
    ]:
        if value is not None:
            one_of(label, value, choices)
    holds_counts = unit == "count" if unit else holds in ("counts", "totals") if holds else None
    if holds and holds_counts != (holds in ("counts", "totals")):
        raise InputError(f"{option('holds')} {holds} does not go with {option('unit')} {unit}")
    delimiter, reshaping = _delimiter(delimiter), Reshaping.of(fold_to, compress_to, channels)
    name = None if column is None or str(column).isdecimal() else str(column)
    # Columns are compared in the units that they show, which a longer stated unit would belie.
    tolerance = None if unit in ("min", "h", "days") or holds == "gaps" else slot_length
    try:
        with _opened(Path(path).expanduser(), encoding, delimiter, decimal, sheet, name) as table:
            _check_titles(table)
            table = replace(table, ragged=ragged, decimal=decimal)
            if table.records and column is None and not holds_counts:
                nested_lists.check_records_are_packets(table)
            chosen = choose_column(table, column, holds_counts, tolerance)
            log = Log(table, chosen, slot_length, holds, reshaping is not None)
            if (unit := unit or choose_unit(chosen, holds_counts)) == "count":
                arrivals = log.counts(stated=bool(holds_counts))
            else:
                arrivals = log.packets(unit, date_order, overnight)
            nested_lists.warn_of_unread_entries(table, chosen)
            return Trace(*slotted(*arrivals, reshaping))
    except (OSError, EOFError, zlib.error, RecursionError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', '') or error}") from None
    except UnicodeError as error:
        raise InputError(f"{path}: {error}. Check {option('encoding')}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@contextmanager
def _opened(
    path: Path,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    sheet: str | None,
    column_name: str | None,
) -> Iterator[Table]:
    """The table in a file of any format. Its rows can be read while the context lasts."""
    if files.signature(path) == _ZIP_SIGNATURE:
        yield documents.workbook_table(path, sheet, column_name)
        return
    file, lines_with_digits = files.open_text(path, encoding)
    with file:
        is_json = _is_json(file.read(4096)) and not delimiter
        file.seek(0)
        if is_json:
            yield documents.json_table(file, sheet, column_name)
            return
        if sheet is not None:
            raise InputError(f"{option('sheet')} applies only to a workbook or to JSON")
        try:
            table = text_table(file, delimiter, decimal, column_name)
            if table.is_spaced:  # elsewhere, a line without a time may continue a quoted field
                logging_lines.refuse_untimed_lines(file)
            yield replace(table, lines_with_digits=lines_with_digits)
        except RowError as error:
            logging_lines.explain(file, error)
            raise
        if table.is_spaced or not table.header:
            logging_lines.warn_of_unlike_messages(file)


def _is_json(head: str) -> bool:
    """Whether a file begins as JSON, or most of its first lines do."""
    lines = [line for line in head.splitlines() if line.strip()]
    return bool(_JSON.match(head)) or 2 * sum(line[:2] == '{"' for line in lines) > len(lines)


def _check_titles(table: Table) -> None:
    if not table.sample:
        raise InputError("found no rows with a time or a count")
    for line, fields in table.titles:
        if looks_like(fields, table.sample[0][1]):
            raise RowError(
                line,
                f"{quoted(' '.join(fields))} looks like data, but is above the header on "
                f"{table.row_name} {table.header_line or table.sample[0][0]}. Remove one of them",
                table.row_name,
            )


def _delimiter(given: str | None) -> str | None:
    if given in ("tab", r"\t", "space"):  # these are hard to type in a shell
        return "spaces" if given == "space" else "\t"
    if given is None or (isinstance(given, str) and len(given) == 1 and given not in '"\r\n'):
        return given
    raise InputError(f"{option('delimiter')} must be a character, tab or space, got {given!r}")
