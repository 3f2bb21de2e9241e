"""Read times that are already in memory."""

from collections.abc import Iterator
from datetime import timedelta
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.support.checks import InputError, one_of, real_number
from mcra_gym.traces.columns import UNITS, named_unit
from mcra_gym.traces.detection import choose_unit
from mcra_gym.traces.logs import Log
from mcra_gym.traces.slotting import Reshaping, Slotted, slotted
from mcra_gym.traces.table import SAMPLE_ROWS, Rows, Table


def read_times(
    times: Any, slot_length: float, unit: str | None, reshaping: Reshaping | None
) -> Slotted:
    """Read `times` as a column of a file, so that 0.015 means fifteen thousandths here too."""
    slot_length = real_number("slot_length", slot_length, 1e-9)
    name = str(getattr(times, "name", None) or "times")
    try:
        values = np.asanyarray([*times] if isinstance(times, Iterator | set) else times)
    except ValueError:
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or np.ma.is_masked(values):
        raise InputError("times must be a flat sequence of at least one time, with none missing")
    if values.dtype == object and all(isinstance(value, timedelta) for value in values):
        # pandas' timedeltas hold nanoseconds, which only `asm8` keeps.
        values = np.array([getattr(value, "asm8", value) for value in values], "timedelta64")
    own = "ns" if values.dtype.kind == "m" else "iso" if values.dtype.kind == "M" else None
    if own and unit not in (None, own):
        raise InputError(f"these times carry their own unit, so unit={unit!r} does not apply")
    if own == "ns":
        exact = _in_nanoseconds(values)
        # A time that overflowed, or NaT, keeps its own text, which the parser then refuses.
        values = np.where(
            exact.astype(values.dtype) == values,
            exact.view(np.int64).astype(str),
            values.astype(str),
        )
    elif own:
        values = np.datetime_as_string(values, "ns")

    def rows() -> Rows:
        return ((line, [str(value)]) for line, value in enumerate(values, 1))

    table = Table(rows, [name], [*islice(rows(), SAMPLE_ROWS)], decimal=".", row_name="item")
    column = table.columns[0]
    if not (unit := own or unit) and column.form == "number":
        unit = named_unit(name) or column.epoch_unit or "s"
        unit = unit if unit in UNITS else None
    unit = one_of("unit", unit or choose_unit(column, False), [u for u in UNITS if u != "count"])
    log = Log(table, column, slot_length, "times", reshaping is not None)
    return slotted(*log.packets(unit), reshaping)


def _in_nanoseconds(values: NDArray[Any]) -> NDArray[Any]:
    try:
        return values.astype("m8[ns]")
    except OverflowError:  # older NumPy wraps round instead
        raise InputError(
            "these times span more than the 292 years that fit in nanoseconds"
        ) from None
