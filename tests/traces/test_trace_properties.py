import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcra_gym.support.checks import InputError
from mcra_gym.traces import Trace

Read = Callable[..., Trace]

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=50)
milliseconds = st.lists(st.integers(0, 10**6), min_size=1, max_size=30)

START_MS = 1_717_156_800_000
START = datetime.fromtimestamp(START_MS // 1000, UTC)
SPELLINGS: dict[str, Callable[[int], str]] = {
    "seconds": lambda ms: f"{ms / 1000:.3f}",
    "epoch": lambda ms: f"{(START_MS + ms) / 1000:.3f}",
    "timestamp": lambda ms: str(START_MS + ms),
    "time": lambda ms: (START + timedelta(milliseconds=ms)).isoformat(),
}


def by_slot(trace: Trace) -> dict[int, int]:
    return dict(zip(trace.slots.tolist(), trace.counts.tolist(), strict=True))


def log(times: list[int], header: str = "seconds") -> str:
    return "\n".join([header, *map(SPELLINGS[header], times)])


@pytest.mark.parametrize("header", SPELLINGS)
@seeded
@given(times=milliseconds, slot_ms=st.integers(1, 20))
def test_slots_are_exact(read: Read, header: str, times: list[int], slot_ms: int) -> None:
    expected = Counter((time - min(times)) // slot_ms for time in times)
    trace = read(log(times, header), slot_ms / 1000)
    assert by_slot(trace) == expected
    assert trace.duration == max(expected) + 1


def test_a_slot_length_need_not_be_whole_nanoseconds(read: Read) -> None:
    assert by_slot(read("time_s\n0\n1\n100000\n", 1 / 3)) == {0: 1, 3: 1, 300_000: 1}


@seeded
@given(times=milliseconds, channels=st.integers(1, 10))
def test_reshaping_keeps_every_packet_and_meets_the_load(
    read: Read, times: list[int], channels: int
) -> None:
    duration = 10**9  # far past the limit, which applies to the result
    times = [0, *times, duration - 1]
    period = max(1, round(len(times) / (0.25 * channels)))
    folded = read(log(times), 0.001, fold_to=0.25, channels=channels)
    compressed = read(log(times), 0.001, compress_to=0.25, channels=channels)
    assert folded.duration == compressed.duration == period
    assert by_slot(folded) == Counter(time % period for time in times)
    assert by_slot(compressed) == Counter(time * period // duration for time in times)


def test_a_count_log_can_be_reshaped(read: Read) -> None:
    counts = "count\n3\n1\n0\n0\n"
    assert read(counts, fold_to=2, channels=1) == Trace.from_counts([3, 1])
    assert read(counts, compress_to=2, channels=1) == Trace.from_counts([4, 0])


def is_blank(row: str) -> bool:
    """Also a rule, as under the header of a table."""
    content = re.sub(r"[,\s]", "", row)
    return not content.strip(";") or (set(content) == {"-"} and len(row) >= 3)


@settings(seeded, max_examples=200)
@given(rows=st.lists(st.text('019.,;-e" x\t\0', max_size=6), max_size=5))
def test_a_row_is_counted_or_reported(read: Read, rows: list[str]) -> None:
    with suppress(InputError):
        trace = read("\n".join(["time_s,id", "0,a", *rows]), 1000)
        # Only a quoted field can make one row of several lines.
        if not any('"' in row for row in rows):
            assert trace.arrivals == 1 + sum(not is_blank(row) for row in rows)


@seeded
@given(content=st.binary(max_size=40))
def test_any_bytes_give_a_trace_or_a_message(read: Read, content: bytes) -> None:
    with suppress(InputError):
        assert read(content).duration >= 1
