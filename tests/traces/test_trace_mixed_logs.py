"""Logs that hold more than a time for each packet: nested lists, other times, other messages."""

import json
from datetime import UTC, datetime

import pytest

from mcra_gym.support.checks import InputError
from mcra_gym.traces import Trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

START = 1_750_000_000
BATCHES = [[0.25, 0.5, 2.25], [4.25], [], [6.25, 6.75]]
EXPECTED = Trace.from_counts([2, 0, 1, 0, 1, 0, 2])


def iso(seconds):
    return datetime.fromtimestamp(START + seconds, UTC).isoformat(timespec="microseconds")


def ndjson(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def heard(batch):
    return [{"radio": {"time": START + seconds}, "size": 12} for seconds in batch]


NESTED = {
    "log.*.radio.time": json.dumps({"days": [{"log": heard(b)} for b in BATCHES]}, indent=1),
    "rxpk.*.radio.time": ndjson(
        {"time": iso(9 * i), "rxpk": heard(b)} for i, b in enumerate(BATCHES)
    ),
    "timestamps.*": json.dumps([{"node": "a", "timestamps": batch} for batch in BATCHES]),
    "nodes.*.seen.*": json.dumps([{"nodes": [{"seen": [*map(iso, b)]} for b in BATCHES]}]),
    "gateways.*.packets.*.radio.time": json.dumps(
        [{"gateways": [{"packets": heard(batch)} for batch in BATCHES]}]
    ),
    "row.*.radio.time": json.dumps([*map(heard, BATCHES)]),
    "row.*": json.dumps(BATCHES),
}


@pytest.mark.parametrize("column", NESTED)
def test_packets_in_nested_lists_are_offered_a_column_that_reads_them_all(read, column):
    with pytest.raises(InputError, match="nested lists") as refusal:
        read(NESTED[column], 1)
    assert repr(column) in str(refusal.value)
    assert read(NESTED[column], 1, column=column) == EXPECTED


def test_one_entry_of_a_list_is_never_read_for_all_in_silence(read):
    records = [{"log": heard([seconds])} for seconds in range(1100)]
    assert read(ndjson(records), 1).arrivals == 1100
    records.append({"log": heard([1100, 1101])})
    with pytest.raises(InputError, match=r"line 1101: .* 'log\.\*\.radio\.time'"):
        read(ndjson(records), 1)
    assert read(ndjson(records), 1, column="log.*.radio.time").arrivals == 1102
    assert read(ndjson(records), 1, column="log.0.radio.time").arrivals == 1101


def test_a_list_of_times_beside_the_records_own_needs_a_choice(read):
    records = ndjson({"time": iso(s), "readings": heard([s, s + 0.5])} for s in (0, 2))
    with pytest.raises(InputError, match=r"nested lists.*--column"):
        read(records, 1)
    assert read(records, 1, column="time").arrivals == 2
    assert read(records, 1, column="readings.*.radio.time").arrivals == 4


def test_the_gateways_that_heard_a_packet_are_not_packets(read):
    times = [seconds for batch in BATCHES for seconds in batch]
    records = [{"rxInfo": [{"time": iso(s)}] * (1 + i % 3)} for i, s in enumerate(times)]
    assert read(ndjson(records), 1) == EXPECTED


def test_entries_take_the_date_of_their_record(read):
    days = [{"date": f"2025-03-0{day}", "log": [{"at": "08:00:00"}] * day} for day in (1, 3)]
    assert read(json.dumps(days), 86_400, column="log.*.at") == Trace.from_counts([1, 0, 3])


GOOD = {"rx": {"time": 0.5}}


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        (
            json.dumps([GOOD, GOOD, GOOD, {"n": 1}], indent=2),
            None,
            "record 4: column 'rx.time' is empty",
        ),
        (json.dumps({"log": [{}, GOOD, GOOD]}), None, "record 1: column 'rx.time' is empty"),
        (ndjson([GOOD, GOOD]) + "\n{}", None, "line 4: column 'rx.time' is empty"),
        (json.dumps([GOOD, GOOD, {"rx": {"time": None}}], indent=2), None, "record 3: .* is empty"),
        ('{"columns": ["time"], "data": [[0.5], ["x"]]}', None, "record 2: 'x'"),
        ('{"time": [3, 5]}', None, "record 1: cannot tell the unit"),
        ('[{"time_s": 0}, {"time_s": 1750000000}]', None, "record 2: .* after record 1"),
        (json.dumps([{"a": [GOOD]}, {"a": [GOOD, {}]}]), "a.*.rx.time", "record 2: .* is empty"),
        (json.dumps([{"a": [GOOD]}, {"b": 1}]), "a.*.rx.time", "record 2: there is no list 'a'"),
        ('\n\n[\n{"time": 0.5},\n{"time" 1}]', None, "line 5: not valid JSON"),
        ("connected\n" + ndjson([GOOD] * 2), None, "line 1: .*--pattern"),
        (ndjson([GOOD]) + "reconnecting\n", None, "line 2: .*--pattern"),
    ],
    ids=range(12),
)
def test_a_fault_is_placed_where_the_user_can_find_it(read, content, column, message):
    with pytest.raises(InputError, match=message):
        read(content, 1, column=column)


def wide(others):
    filler = {f"v{index}": index for index in range(others)}
    return [filler | {"queued_at": iso(s), "heard_at": iso(3 * s)} for s in range(3)]


@pytest.mark.parametrize("others", [30, 1200])
def test_of_many_columns_those_that_may_hold_the_times_are_offered(read, others):
    records = wide(others)
    csv = "\n".join(",".join(map(str, row)) for row in [records[0], *map(dict.values, records)])
    for content in (ndjson(records), csv):
        listing = r"from: \d+ 'queued_at', (\d+) 'heard_at'$"
        with pytest.raises(InputError, match=listing) as refusal:
            read(content, 1)
        position = str(refusal.value).partition(" 'heard_at'")[0].split()[-1]
        assert read(content, 1, column=position).duration == 7


def test_a_long_list_of_sheets_says_that_it_is_cut(read):
    with pytest.raises(InputError, match="run19, and 5 more"):
        read(json.dumps({f"run{index}": [GOOD] for index in range(25)}))


def two_clocks(lags):
    pairs = zip([0, 3, 3, 7], lags, strict=True)
    return [{"gw_time": iso(s), "logged_at": round((START + s + lag) * 1000)} for s, lag in pairs]


def test_times_that_agree_within_a_slot_need_no_choice(read):
    expected = Trace.from_counts([1, 0, 0, 2, 0, 0, 0, 1])
    assert read(ndjson(two_clocks([5.2] * 4)), 1) == expected
    assert read("tx_time,rx_time,time\n0.5,0.6,0.7\n2.5,2.6,2.7\n", 1).duration == 3
    jittery = ndjson(two_clocks([0.2, 0.3, 0.25, 0.22]))
    assert read(jittery, 1) == expected
    with pytest.raises(InputError, match="cannot tell which column"):
        read(jittery, 0.05)


def test_of_agreeing_times_the_complete_column_is_read(read):
    records = two_clocks([0] * 4)
    del records[2]["gw_time"]
    assert read(ndjson(records), 1).reading.column == "logged_at"


def test_one_row_cannot_show_that_times_agree(read):
    with pytest.raises(InputError, match="cannot tell which column"):
        read(json.dumps([{"started_at": iso(0), "ended_at": iso(60)}]), 1)


PACKET_LINES = [
    "10:15:{:02}.125000 [MAC] [I] [ 40] prach: index=3",
    "2025-06-01 10:15:{:02},125 INFO uplink from node 3",
    "2025-06-01 10:15:{:02}.125 | INFO | uplink heard",
    "\x1b[32m2025-06-01 10:15:{:02},125\x1b[0m INFO uplink heard",
    "Jun  1 10:15:{:02} gw radio[7]: heard node 3, twice",
    "[   1{:02}.125000] radio: heard node 3",
    "17500000{:02}.125 heard node 3",
]


@pytest.mark.parametrize("stray", ['  {\n  "slot": 4\n  }\n', "Traceback (most recent call):\n"])
@pytest.mark.parametrize("form", PACKET_LINES)
def test_logging_output_with_other_lines_is_told_to_pick_the_packet_lines(read, form, stray):
    first, rest = form.format(0) + "\n", "".join(form.format(s) + "\n" for s in (1, 3, 4))
    expected = Trace.from_counts([1, 1, 0, 1, 1])
    assert read(first + rest, 1) == expected
    for repeats, ragged in [(1, False), (1, True), (1200, False)]:
        with pytest.raises(InputError, match=rf"line {repeats + 1}: .*--pattern"):
            read(first * repeats + stray + rest, 1, ragged=ragged)
    assert read(first + stray + rest, 1, pattern="prach|uplink|heard") == expected


@pytest.mark.parametrize("packets", [1, 5, 1000])
def test_other_messages_are_not_counted_as_packets(read, packets):
    log = "10:15:00 INFO uplink from node 3\n" * packets + "10:15:01 INFO heartbeat from node 3\n"
    with pytest.raises(InputError, match=rf"line {packets + 1}: .*another kind.*--pattern"):
        read(log, 1)
    assert read(log, 1, pattern="uplink").arrivals == packets


def test_a_pattern_picks_lines_that_differ_in_a_name(read):
    names = ["alpha", "beta", "north gate", "alpha"]
    rows = "".join(f"10:15:0{s} INFO uplink from {name}\n" for s, name in enumerate(names))
    assert read(rows, 1, pattern="uplink").arrivals == 4
    assert read("Exported at 11:00:00 by Ann\n" + rows, 1, pattern="uplink").arrivals == 4


@pytest.mark.parametrize("title", ["Gateway log, north site", "Gateway log,", "time,message"])
def test_a_title_with_a_comma_does_not_cost_logging_lines_their_milliseconds(read, title):
    rows = "".join(f"2025-06-01 10:15:00,{ms} INFO uplink\n" for ms in (100, 300, 400))
    assert read(f"{title}\n{rows}", 0.1) == Trace.from_counts([1, 0, 1, 1])


@pytest.mark.parametrize("rows", [3, 1100])
@pytest.mark.parametrize(("name", "label"), [("time_s", "Total"), ("count", "Average:")])
def test_a_summary_row_is_not_taken_for_data(read, name, label, rows):
    with pytest.raises(InputError, match=f"line {rows + 2}: '{label}' marks a summary"):
        read(f"site,{name}\n" + "north,1\n" * rows + f"{label},1\n\n", 1)
    assert read(f"kind,{name}\n" + f"{label},1\n" * rows, 1).arrivals == rows
