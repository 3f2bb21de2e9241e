"""Which number on a line is the time, and where local times and timed counts belong."""

import subprocess
import sys
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

from mcra_gym import InputError, Trace, read_trace

SECONDS = [20, 21, 95, 260]


def minutes(seconds):
    hours, rest = divmod(seconds, 3600)
    return f"{hours}:" * (hours > 0) + f"{rest // 60:02}:{rest % 60:02}.500"


@pytest.mark.parametrize(
    "line",
    [
        lambda at, number: f"{1_760_000_000 + at}: meter reads {31.5 + number / 4}",
        lambda at, number: f"({1_760_000_000 + at}.000000) can1 2F{number}#0{number}AB",
        lambda at, number: f"{minutes(at)}\tID:4\tframe heard",
        lambda at, number: f"{minutes(at + 3500)}\tID:4\tframe heard",
        lambda at, number: f"{minutes(at)}\tID:4\theard from: {number + 7}.0",
    ],
)
def test_the_time_is_the_one_that_opens_the_line(read, line):
    trace = read("".join(line(at, number) + "\n" for number, at in enumerate(SECONDS)), 1)
    assert (trace.slots.tolist(), trace.arrivals) == ([0, 1, 75, 240], 4)


def test_a_number_that_may_be_in_thousands_names_the_decimal_mark(read):
    log = "time_ms;node\n0;a\n640;b\n2,125;a\n9,750;c\n"
    with pytest.raises(InputError, match=r"line 4: .*--decimal"):
        read(log)
    assert read(log, decimal=".").reading.span == 9.75


@pytest.mark.parametrize(
    ("zone", "start", "change"),
    [
        ("Europe/Berlin", datetime(2024, 10, 27, 0, tzinfo=UTC), "repeats"),
        ("Europe/Berlin", datetime(2024, 3, 31, 0, tzinfo=UTC), "skips"),
        ("America/Chicago", datetime(2024, 11, 3, 6, tzinfo=UTC), "repeats"),
    ],
)
@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S", "%d %b %Y %H:%M:%S"])
def test_a_night_when_clocks_change_needs_its_zone(read, zone, start, change, form):
    moments = [start + timedelta(seconds=140 * step) for step in range(50)]
    log = "time\n" + "".join(f"{each.astimezone(ZoneInfo(zone)):{form}}\n" for each in moments)
    with pytest.raises(InputError, match=f"{change} an hour .*--zone"):
        read(log, 140)
    assert read(log, 140, zone=zone) == Trace.from_counts([1] * 50)


def test_counts_are_placed_by_their_times_if_a_row_is_a_slot(read):
    log = "time_s,count\n10,4\n11,1\n14,2\n"
    assert read(log, 1, column="count") == Trace.from_counts([4, 1, 0, 0, 2])
    with pytest.raises(InputError, match=r"not a slot.*--slot-length"):
        read(log, 0.005, column="count")


def test_times_beside_an_amount_need_a_choice(read):
    log = "time,preambles\n0.5,3\n1.5,0\n2.5,7\n"
    with pytest.raises(InputError, match="--column"):
        read(log, 1)
    assert read(log, 1, column="preambles") == Trace.from_counts([3, 0, 7])


@pytest.mark.parametrize(
    "times",
    [SECONDS, pd.to_datetime(SECONDS, unit="s", utc=True), pd.to_timedelta(SECONDS, unit="s")],
)
def test_a_dataframe_is_a_log(times):
    frame = pd.DataFrame({"node": list("abab"), "time_s": times})
    assert read_trace(frame, 1).slots.tolist() == [0, 1, 75, 240]
    assert read_trace(frame.set_index("time_s"), 1) == read_trace(frame, 1)


def test_parquet_is_read_where_pyarrow_is_installed(tmp_path, monkeypatch):
    (path := tmp_path / "log.parquet").write_bytes(b"PAR1")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "pyarrow", None)
        with pytest.raises(InputError, match="needs pyarrow"):
            read_trace(path, 1)
    pytest.importorskip("pyarrow")
    with pytest.raises(InputError, match="Parquet"):
        read_trace(path, 1)
    pd.DataFrame({"time_s": SECONDS}).to_parquet(path)
    assert read_trace(path, 1).slots.tolist() == [0, 1, 75, 240]


def test_making_an_environment_imports_neither_pandas_nor_the_reader():
    code = "import sys, gymnasium, mcra_gym; gymnasium.make('MCRA-v0'); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "mcra_gym.envs.single" in modules
    assert not {"pandas", "mcra_gym.traces.reader"} & set(modules)
