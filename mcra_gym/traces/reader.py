"""Read a log of arrivals into a Trace."""

import os
import re
import zlib
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from mcra_gym.support.checks import InputError, one_of, real_number
from mcra_gym.support.waiting import waiting
from mcra_gym.traces import documents, files
from mcra_gym.traces.columns import UNITS
from mcra_gym.traces.logs import Log
from mcra_gym.traces.meaning import HOLDS, choose_column, choose_unit
from mcra_gym.traces.messages import line_error, option, shown
from mcra_gym.traces.moments import DATE_ORDERS
from mcra_gym.traces.slotting import Reshaping, slotted
from mcra_gym.traces.splitting import text_table
from mcra_gym.traces.table import Table, looks_like
from mcra_gym.traces.trace import Trace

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
        column: the one to read: a name, a position from 1, or `date+time`.
        unit: `s`, `ms`, `us`, `ns`, `min`, `h`, `days`, `iso` or `count`.
        holds: `times`, `gaps`, `counts` or `totals`.
        delimiter: between the fields.
        decimal: the decimal mark.
        encoding: of the text.
        date_order: `dmy`, `mdy` or `ymd`.
        overnight: whether clock times run past midnight.
        ragged: whether rows may differ in length.
        sheet: of a workbook.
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
    counted = unit == "count" if unit else holds in ("counts", "totals") if holds else None
    if holds and counted != (holds in ("counts", "totals")):
        raise InputError(f"{option('holds')} {holds} does not go with {option('unit')} {unit}")
    delimiter, reshaping = _delimiter(delimiter), Reshaping.of(fold_to, compress_to, channels)
    name = None if column is None or str(column).isdecimal() else str(column)
    try:
        with ExitStack() as stack:
            if files.signature(source := Path(path).expanduser()) == b"PK\x03\x04":
                table, rows = documents.workbook_table(source, sheet, name), 0
            else:
                file, rows = files.open_text(source, encoding)
                is_json = _JSON.match(stack.enter_context(file).read(4096)) and not delimiter
                if sheet is not None and not is_json:
                    raise InputError(f"{option('sheet')} applies only to a workbook or to JSON")
                file.seek(0)
                rows *= not is_json  # its lines are no rows
                table = (
                    documents.json_table(file, sheet, name)
                    if is_json
                    else text_table(file, delimiter, decimal, name)
                )
            _check_top(table)
            table = replace(table, ragged=ragged, decimal=decimal)
            chosen = choose_column(table, column, counted)
            log = Log(table, chosen, slot_length, holds, reshaping is not None)
            if (unit := unit or choose_unit(chosen, counted)) != "count":
                return Trace(*slotted(*log.packets(unit, date_order, overnight), reshaping))
            return Trace(*slotted(*log.counts(rows, stated=bool(counted)), reshaping))
    except (OSError, EOFError, zlib.error, RecursionError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', '') or error}") from None
    except UnicodeError as error:
        raise InputError(f"{path}: {error}. Check {option('encoding')}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _check_top(table: Table) -> None:
    if not table.sample:
        raise InputError("found no rows with a time or a count")
    for line, cells in table.titles:
        if looks_like(cells, table.sample[0][1]):
            raise line_error(
                line,
                f"{shown(' '.join(cells))} looks like data, but is above the header on line "
                f"{table.header_line or table.sample[0][0]}. Remove one of the two",
            )


def _delimiter(given: str | None) -> str | None:
    if given in ("tab", r"\t", "space"):  # these are hard to type in a shell
        return "spaces" if given == "space" else "\t"
    if given is None or (isinstance(given, str) and len(given) == 1 and given not in '"\r\n'):
        return given
    raise InputError(f"{option('delimiter')} must be a character, tab or space, got {given!r}")
