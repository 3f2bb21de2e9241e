from collections.abc import Callable
from typing import Any

import pytest

from mcra_gym.traces import EXAMPLE_TRACE, Trace, read_trace

Read = Callable[..., Trace]

EXPECTED = Trace.from_counts([2, 0, 0, 1])
CLEAN = "time_s,site\n0.000,Köln\n0.015,Zürich\n0.004,Köln\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
LOGS = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "padded": CLEAN.replace(",", " , "),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "header case": CLEAN.replace("time_s", "TIME (S)"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,\n \n"),
    "titles": "Arrivals, site 4\n2024 survey\nExported,2024-05-31 12:00\n\n" + CLEAN,
    "titles with commas": "North, east\nSouth, west\n" + SEMICOLONS,
    "one column, decimal commas": "time\n0\n0,015\n0,004",
    "quoted decimal commas": 'time,id\n"0",a\n"0,015",b\n"0,004",c\n',
    "thousands": "time;id\n1.000,000;a\n1.000,015;b\n1 000,004;c\n",
    "no header": "0.0\n0.015\n0.004\n",
    "savetxt": "# time\n0.0e+00\n1.499999999999999944e-02\n4.000000000000000083e-03\n",
    "negative": "t\n-0.015\n0\n−0.011\n",
    "other times ignored": "time_on_air_ms,retry count,Time\n9,1,0\n9,1,0.015\n9,1,0.004\n",
    "field of two lines": 'time,note\n0,"two\nlines"\n0.015,\n0.004\n',
    "milliseconds": "timeMs\n100\n115\n104\n",
    "epoch s": "timestamp\n1717156800.001\n1717156800.016\n1717156800.005\n",
    "epoch ms": "id,gateway_time\n1,1717156800000\n2,1717156800015\n3,1717156800004\n",
    "zones": "time\n2024-05-31T12:00Z\n2024-05-31T14:00:00.015+02:00\n2024-05-31 12:00:00 UTC\n",
    "no zone": "Packets,\nid,seen\na,2024-05-31 12:00\nb,20240531T120000.015\nc,2024-05-31 12:00\n",
    "counts": "Arrivals\n2\n0\n0.0\n1\n",
    "numbered counts": "slot,count\n13,1\n10,2\n",
}


@pytest.mark.parametrize("name", LOGS)
def test_every_spelling_gives_the_same_trace(read: Read, name: str) -> None:
    assert read(LOGS[name]) == EXPECTED


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
def test_every_encoding_gives_the_same_trace(read: Read, encoding: str) -> None:
    assert read(CLEAN.encode(encoding)) == EXPECTED


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("tx_time,rx_time\n7,0\n8,0.015\n9,0\n", {"column": "RX time"}),
        ("7,0\n8,15\n9,0\n", {"column": 2, "unit": "ms"}),
        ("7 0\n8   15\n9 0\n", {"column": "2", "unit": "ms", "delimiter": " "}),
        ("2\n0\n0\n1\n", {"unit": "count", "slot_length": None}),
        ("time,count\n0,2\n1,0\n2,0\n3,1\n", {"unit": "count", "slot_length": 1}),
        ("1,000\n1,015\n1,004\n", {"decimal": ","}),
        ('time_ms\n"1,000"\n"1,015"\n"1,004"\n', {"decimal": "."}),
        (
            "№,Время\n1,0\n2,0.015\n3,0\n".encode("cp1251"),
            {"column": "время", "encoding": "cp1251"},
        ),
    ],
)
def test_options_settle_what_the_file_leaves_open(
    read: Read, content: str | bytes, options: dict[str, Any]
) -> None:
    assert read(content, **options) == EXPECTED


def test_empty_slots_at_the_ends_of_a_count_log_are_kept(read: Read) -> None:
    assert read("count\n0\n3\n0\n0\n") == Trace.from_counts([0, 3, 0, 0])


def test_a_log_of_several_batches_is_read_whole(read: Read) -> None:
    rows = "".join(f"{1717156800000 + 5 * slot}\n" for slot in reversed(range(70_000)))
    assert read("timestamp\n" + rows) == Trace.from_counts([1] * 70_000)


def test_the_example_has_its_documented_size() -> None:
    trace = read_trace(EXAMPLE_TRACE, 0.005)
    assert (trace.arrivals, trace.duration) == (2500, 2028)
