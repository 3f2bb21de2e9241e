import bz2
import gzip
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest

from mcra_gym.support.checks import InputError
from mcra_gym.traces import MAX_SLOTS, Trace, arrivals, files, read_trace

Read = Callable[..., Trace]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("time\n\n", "no rows"),
        ("Title\n\ntime_s\n0\n\noops\n", "line 6: 'oops' in column 'time_s' is not a number"),
        ("time_s\noops\n1\n", "line 2: 'oops'"),
        ("nan\n0.5\n", "line 1: 'nan' in column 1 is not a number"),
        ("heard\noops\n0.5\n", "line 2: cannot tell whether 'oops'"),
        ("time_s,id\n0,a\n,b\n", "line 3: column 'time_s' is empty"),
        ("time_s,id\n0,a\n0,5,b\n", "line 3: the row has 3 fields"),
        ("time_s\n0\ntime_s\n1\n", "line 3: 'time_s'"),
        ("0.5\ntime_s\n1.5\n", "line 2: 'time_s'"),
        ('time_s,id\n0,"a\n1,b\n', "line 2: not valid CSV"),
        ('time_s,id\n0,"a\n1,b"\n2,c\n', "line 2: a quote opened here swallows the row '1,b'"),
        ("time_s\n0\n1e40\n", "line 3: .* too large"),
        ("time\n1.71716E+12\n", "line 2: .* rounded by a spreadsheet"),
        ("time_s\n0\n1717156800\n", "line 3: .* decades after line 2"),
        ("time\n2024-05-31T12:00Z\n2024-05-31T12:00\n", "line 3: .* differs .* time zone"),
        ("time\n2024-02-30T12:00\n", "line 2: .* valid ISO 8601"),
        ("date\n2024-05-31\n", "line 2: .* not an ISO 8601 date and time"),
        ("time,count\n0.5,1\n", "--column.* 1 'time', 2 'count'"),
        ("3\n1\n", "line 1: .*--unit"),
        ("time\n3\n1\n", "line 2: .*--unit"),
        ("time_ticks\n0.5\n", "line 2: .*--unit"),
        ("time\n20240531120000\n", "line 2: .*--unit"),
        ("time;id\n1.234;a\n", "line 2: .*--decimal"),
        ("time;id\n0,5;a\n1.234;b\n", "line 3: .*--decimal"),
        ("count\n2\n1.000\n", "line 3: .*--decimal"),
        ("count\n1\n-1\n", "line 3: .* not a whole number"),
        ("count\n1\n0.5\n", "line 3: .* not a whole number"),
        ("slot,count\n0,1\n1,1\n0,2\n", "line 4: .* already, on line 2"),
        ("slot,count\n0,1\nTotal,1\n", "line 3: 'Total'"),
        (bz2.compress(gzip.compress(b"time\n0.5\n")), "packed twice"),
        (bytes(100), "not text"),
    ],
)
def test_a_bad_file_gets_the_line_and_cause(read: Read, content: str | bytes, message: str) -> None:
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slot_length": None}, "needs --slot-length"),
        ({"slot_length": 0}, "--slot-length"),
        ({"unit": "weeks"}, "unknown --unit"),
        ({"holds": "sums"}, "--holds"),
        ({"holds": "gaps", "unit": "count"}, "does not go with"),
        ({"date_order": "ydm"}, "--date-order"),
        ({"sheet": "log"}, "only to a workbook"),
        ({"column": "when"}, "no column is called 'when'"),
        ({"column": 0}, "no column"),
        ({"delimiter": ";;"}, "--delimiter"),
        ({"decimal": ";"}, "--decimal"),
        ({"encoding": "utf-9"}, "--encoding"),
        ({"encoding": "utf-16"}, "--encoding"),
        ({"fold_to": 0}, "--fold-to"),
        ({"fold_to": 0.1, "compress_to": 0.1}, "not both"),
        ({"compress_to": 1e-4}, "can only raise the load"),
        ({"fold_to": 1e-9, "slot_length": 1e-9}, "Choose a higher load"),
        ({"channels": 0}, "channels"),
    ],
)
def test_a_bad_option_is_named(read: Read, options: dict[str, Any], message: str) -> None:
    with pytest.raises(InputError, match=message):
        read("time_s\n0\n1\n", **options)


def test_a_path_must_be_a_file(tmp_path: Path) -> None:
    with pytest.raises(InputError, match="cannot read"):
        read_trace(tmp_path / "missing.csv")
    with pytest.raises(InputError, match="folder"):
        read_trace(tmp_path)


def test_the_slot_limit_is_exact(read: Read) -> None:
    assert read(f"time_s\n0\n{MAX_SLOTS - 1}\n", 1).duration == MAX_SLOTS
    with pytest.raises(InputError, match=r"line 2 and line 3 .* 20,000,001 slots .* --fold-to"):
        read(f"time_s\n0\n{MAX_SLOTS}\n", 1)


def test_the_slot_limit_stops_the_reading_early(read: Read) -> None:
    with pytest.raises(InputError, match="the limit is"):
        read("time_s\n1000000\n" + "0\n" * 70_000 + "never reached\n")


def test_the_size_limit(read: Read, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 8)
    assert read("count\n1\n").arrivals == 1
    with pytest.raises(InputError, match="9 bytes and the limit is 8"):
        read("count\n12\n")


def test_the_row_limit_of_a_count_log(read: Read, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(arrivals, "MAX_SLOTS", 3)
    assert read("count\r\n" + "10\r\n\r\n" * 3).duration == 3
    with pytest.raises(InputError, match="3 rows at most"):
        read("count\n1\n1\n1\n1")
