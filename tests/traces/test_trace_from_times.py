import json
import pickle
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from mcra_gym.support.checks import InputError
from mcra_gym.traces import Reading, Trace

MS = np.array([0, 15, 4])  # 15 ms lies on the edge of a 5 ms slot
START = datetime(2025, 3, 18, 23, 59, 59, 990_000, UTC)
DELTAS = [timedelta(milliseconds=int(ms)) for ms in MS]


class Series(list):
    name = "time_ms"


TIMES = {
    "list": [0.1, 0.115, 0.104],
    "generator": (ms / 1000 for ms in MS),
    "float32": (MS / 1000).astype(np.float32),
    "negative": (MS - 15) / 1000,
    "epoch s": (1742290867001 + MS) / 1000,
    "epoch ms": 1742290867001 + MS,
    "epoch ns": 1742290867000482113 + MS * 10**6,
    "named": Series(MS),
    "datetimes": [START + delta for delta in DELTAS],
    "zones": [(START + d).astimezone(timezone(timedelta(hours=h))) for h, d in enumerate(DELTAS)],
    "text": [(START + delta).isoformat() for delta in DELTAS],
    "datetime64": np.datetime64("2025-03-18") + MS.astype("m8[ms]"),
    "timedeltas": [delta - timedelta(milliseconds=5) for delta in DELTAS],
    "timedelta64": MS.astype("m8[ms]"),
}


@pytest.mark.parametrize("name", TIMES)
def test_times_of_every_type_give_the_same_trace(name):
    assert Trace.from_times(TIMES[name], 0.005) == Trace.from_counts([2, 0, 0, 1])


def test_the_unit_and_the_load_can_be_set():
    assert Trace.from_times(MS, 5) == Trace.from_times(MS, 0.005, unit="ms")
    assert Trace.from_times(MS, 5, fold_to=1.5, channels=1) == Trace.from_counts([2, 1])


@pytest.mark.parametrize(
    "times",
    [
        [],
        3,
        None,
        [[1, 2]],
        [[1], [1, 2]],
        [0, np.nan],
        [0, None],
        [True],
        [START, START.replace(tzinfo=None)],
        [timedelta(1), None],
        [timedelta(1), "a"],
        np.ma.masked_equal([1, 2], 2),
        np.array(["2025-03-18", "NaT"], "M8[s]"),
        np.array([0, "NaT"], "m8[s]"),
        np.array([0, 213_504], "m8[D]"),  # wraps round an int64 of nanoseconds
    ],
)
def test_bad_times_are_refused(times):
    with pytest.raises(InputError):
        Trace.from_times(times, 1)


def test_a_trace_says_what_was_read(read):
    trace = read("id,time_ms\na,100\nb,115\n")
    assert trace.reading == Reading("time_ms", "ms", "times", 2, 0.015)
    assert str(trace) == (
        "Trace(arrivals=2, duration=4, times in column 'time_ms' (unit ms) over 0.015 s)"
    )
    assert json.loads(json.dumps(trace.summary(np.int64(5)))) == {
        "column": "time_ms",
        "unit": "ms",
        "holds": "times",
        "arrivals": 2,
        "span": 0.015,
        "reshaped": None,
        "duration": 4,
        "load": 0.1,
    }
    assert Trace.from_counts([1]).summary(1).keys() == trace.summary(1).keys()


def test_the_reading_survives_reshaping_and_pickling(read):
    folded = pickle.loads(pickle.dumps(read("count\n3\n1\n0\n0\n", 2, fold_to=2, channels=1)))
    assert folded.reading == Reading("count", "count", "counts", 4, 8.0, "folded")
