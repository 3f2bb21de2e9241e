"""Read a CSV log of arrivals into a Trace."""

import os
from pathlib import Path

from mcra_gym.checks import InputError, channel_count, one_of, real_number
from mcra_gym.traces import columns
from mcra_gym.traces.files import open_log
from mcra_gym.traces.logs import Log
from mcra_gym.traces.messages import option
from mcra_gym.traces.slotting import Reshaping, build_trace
from mcra_gym.traces.table import find_table
from mcra_gym.traces.trace import Trace


def read_trace(
    path: str | os.PathLike[str],
    slot_length: float | None = None,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    fold_to: float | None = None,
    compress_to: float | None = None,
    channels: int = 10,
) -> Trace:
    """Read a CSV log that has a row per packet or a count per slot.

    A row per packet needs `slot_length`, in seconds; slot 0 starts at the earliest packet.
    `column` (a name, or a position from 1), `unit` (one of `UNITS`), `delimiter`, `decimal` and
    `encoding` are told from the file unless given. `fold_to` wraps time round a shorter period and
    `compress_to` scales it, to reach that many arrivals per slot on each of `channels` channels.

    Raises `InputError`, with the line and cause, if the file is broken or ambiguous.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a trace is read from the path of a CSV file, got {path!r}")
    if slot_length is not None:
        slot_length = real_number(option("slot_length"), slot_length, 1e-9)
    if unit is not None:
        one_of("unit", unit, columns.UNITS)
    if decimal not in (None, ".", ","):
        raise InputError(f"{option('decimal')} must be '.' or ',', got {decimal!r}")
    delimiter = _delimiter(delimiter)
    reshaping = _reshaping(fold_to, compress_to, channel_count(channels))
    name = None if column is None or columns.column_number(column) is not None else str(column)
    try:
        with open_log(Path(path).expanduser(), encoding) as file:
            table = find_table(file, delimiter, decimal, name)
            at = columns.choose_column(table, column, unit)
            unit = unit or columns.choose_unit(table, at, decimal)
            log = Log(file, table, at, decimal, reshaped=reshaping is not None)
            slots, counts = log.counts() if unit == "count" else log.packets(unit, slot_length)
        return build_trace(slots, counts, reshaping)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except UnicodeError as error:
        raise InputError(f"{path}: {error}. Check {option('encoding')}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _delimiter(given: str | None) -> str | None:
    if given in ("tab", r"\t"):  # a real tab is hard to type in a shell
        return "\t"
    if given is None or (isinstance(given, str) and len(given) == 1 and given not in '"\r\n'):
        return given
    raise InputError(f"{option('delimiter')} must be one character or 'tab', got {given!r}")


def _reshaping(fold_to: float | None, compress_to: float | None, channels: int) -> Reshaping | None:
    if fold_to is not None and compress_to is not None:
        raise InputError(f"give {option('fold_to')} or {option('compress_to')}, not both")
    name, load = ("compress_to", compress_to) if fold_to is None else ("fold_to", fold_to)
    if load is None:
        return None
    return Reshaping(name, real_number(option(name), load, 1e-9), channels)
