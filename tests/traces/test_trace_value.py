import dataclasses
import hashlib
import pickle
import struct
from typing import Any

import numpy as np
import pytest

from mcra_gym.support.checks import InputError
from mcra_gym.traces import MAX_SLOTS, Trace


def test_only_slots_with_arrivals_are_stored() -> None:
    trace = Trace.from_counts([0, 2, 0, 1, 0])
    assert (trace.slots.tolist(), trace.counts.tolist()) == ([1, 3], [2, 1])
    assert trace.slots.dtype == trace.counts.dtype == np.int64
    assert repr(trace) == "Trace(arrivals=3, duration=5)"


def test_identity_is_the_content() -> None:
    trace = Trace.from_counts([2, 0, 1])
    assert {trace} == {Trace.from_counts(np.array([2.0, 0.0, 1.0]))}
    assert trace != Trace.from_counts([2, 0, 1, 0])
    assert trace.digest() == hashlib.sha256(struct.pack("<5q", 3, 0, 2, 2, 1)).hexdigest()


def test_a_trace_and_its_pickled_copy_are_frozen() -> None:
    trace = Trace.from_counts([1, 2])
    copy = pickle.loads(pickle.dumps(trace))
    assert copy == trace
    assert not any(a.flags.writeable for a in (trace.slots, trace.counts, copy.slots, copy.counts))
    with pytest.raises(dataclasses.FrozenInstanceError):
        copy.duration = 3


@pytest.mark.parametrize(
    "counts", [[], [-1], [0.5], [np.nan], [np.inf], [[1]], [[1], [1, 2]], ["1"], 3, None, [10**30]]
)
def test_bad_counts_are_refused(counts: Any) -> None:
    with pytest.raises(InputError, match="trace"):
        Trace.from_counts(counts)


@pytest.mark.parametrize(
    ("slots", "counts", "duration"),
    [([1, 0], [1, 1], 2), ([0], [0], 1), ([2], [1], 2), ([0], [1, 1], 2), ([], [], MAX_SLOTS + 1)],
)
def test_inconsistent_fields_are_refused(slots: Any, counts: Any, duration: int) -> None:
    with pytest.raises(InputError, match="trace"):
        Trace(slots, counts, duration)
