"""Random traces, saved in random mixes of forms, and random damage to those files."""

import csv
import gzip
import io
import json
import random
from collections import Counter
from contextlib import suppress
from datetime import datetime, timedelta

import openpyxl
import pytest

from mcra_gym.support.checks import InputError
from mcra_gym.traces import Trace

EPOCH = 1_743_465_590_000  # in milliseconds, ten seconds before April 2025


def moment(ms, form):
    return (datetime(1970, 1, 1) + timedelta(milliseconds=EPOCH + ms)).strftime(form)


def seconds(ms):
    return f"{ms // 1000}.{ms % 1000:03}"


# The names of the columns, and the fields of a packet at `ms` that came `gap` after the last.
SPELLINGS = [
    (["time_s"], lambda ms, gap: [seconds(ms) + "0"]),
    (["Time (ms)"], lambda ms, gap: [str(ms)]),
    (["interarrival_ms"], lambda ms, gap: [str(gap)]),
    (["timestamp"], lambda ms, gap: [seconds(EPOCH + ms)]),
    (["ts"], lambda ms, gap: [f"{EPOCH + ms}317"]),
    (["received_at"], lambda ms, gap: [f"{EPOCH + ms}482113"]),
    (["seen"], lambda ms, gap: [moment(ms, "%Y-%m-%dT%H:%M:%S.%f001Z")]),
    (["time"], lambda ms, gap: [moment(ms, "%H:%M:%S.%f")]),
    (["timestamp"], lambda ms, gap: [moment(ms, "%d/%m/%Y %H:%M:%S.%f")]),
    (["timestamp"], lambda ms, gap: [moment(ms, "%m/%d/%Y %I:%M:%S.%f %p")]),
    (["date", "time"], lambda ms, gap: moment(ms, "%d.%m.%Y %H:%M:%S.%f").split()),
    (["Date"], lambda ms, gap: [f"{25_569 + (EPOCH + ms) / 86_400_000:.10f}"]),
]


def delimited(rows, rng):
    text, delimiter = io.StringIO(), rng.choice(",;\t|")
    if rng.random() < 0.3:
        rows = [[at - 1 if at else "", *row] for at, row in enumerate(rows)]
    if rng.random() < 0.3 and len(rows[0]) > 1:
        rows = rows[:2] + [row + ["gw"] * rng.randrange(3) for row in rows[2:]]
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerows(rows)
    return rng.choice(["", "Survey of the north site\n\n"]) + text.getvalue()


def spaced(rows, rng):
    width = rng.choice([0, 34])
    return "".join(" ".join(field.rjust(width) for field in row) + "\n" for row in rows)


def as_json(rows, rng):
    records = [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]
    if rng.random() < 0.5:
        return "\n".join(map(json.dumps, records))
    return json.dumps(rng.choice([records, {"log": records}]), indent=rng.choice([None, 2]))


def saved(rows, rng):
    if rng.random() < 0.05:
        book, content = openpyxl.Workbook(), io.BytesIO()
        for row in rows:
            book.active.append(row)
        book.save(content)
        return content.getvalue()
    text = rng.choice([delimited, spaced, as_json])(rows, rng)
    text = text.replace("\n", rng.choice(["\n", "\r\n", "\r"]))
    content = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return gzip.compress(content, mtime=0) if rng.random() < 0.2 else content


def random_log(rng):
    """The bytes of a file, its slot length, and the trace that it holds."""
    slot = rng.choice([5, 100, 1000])
    if rng.random() < 0.15:
        counts = [1, 0, 1, 0, *rng.choices(range(4), k=rng.randrange(20))]
        names, rows = ["count"], [[str(count)] for count in counts]
    else:
        gaps = [0, *rng.choices([0, 1, slot - 1, slot, 3 * slot], k=rng.randrange(20)), 0, slot, 1]
        start = rng.randrange(9000, 10_000)
        times = [start + sum(gaps[: at + 1]) for at in range(len(gaps))]
        by_slot = Counter((ms - start) // slot for ms in times)
        counts = [by_slot[at] for at in range(max(by_slot) + 1)]
        names, spell = rng.choice(SPELLINGS)
        rows = list(map(spell, times, gaps))
    rows = [names := [*names], *rows]
    for name, fields in [("site", ["Köln", "Graz"]), ("node", ["7", "101", "350"])]:
        if (at := rng.choice([None, 0, len(rows[0])])) is not None:
            for row in rows:
                row.insert(at, name if row is names else rng.choice(fields))
    return saved(rows, rng), slot / 1000, Trace.from_counts(counts)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_trace_is_read_back_exactly_from_any_mix_of_forms(read):
    for seed in range(300):
        content, slot_length, trace = random_log(random.Random(seed))
        assert read(content, slot_length) == trace, seed


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_damaged_file_gives_a_trace_or_a_message(read):
    pieces = [b"", b"\n", b"\0", b"e99", b"9" * 30, *(bytes([c]) for c in b' ",.:;-/[]{}#\xff')]
    for seed in range(400):
        rng = random.Random(seed)
        content = bytearray(random_log(rng)[0])
        for _ in range(rng.randrange(1, 6)):
            at = rng.randrange(len(content) + 1)
            content[at : at + rng.choice([0, 1, 9, 200])] = rng.choice(pieces)
        with suppress(InputError):
            assert read(bytes(content), 1).duration >= 1
