"""Each form that a log comes in, and each pair of readings that must be told apart."""

import bz2
import gzip
import inspect
import io
import json
import lzma
import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest

from mcra_gym.cli.options import Parser, add_scenario_flags, scenario_keywords
from mcra_gym.support.checks import InputError
from mcra_gym.traces import Trace, files, frames, read_trace

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

EXPECTED = Trace.from_counts([2, 0, 0, 1])  # in slots of one second
TIMES = ["7.25", "8.249", "10.25"]


def lines(header, row, fields=TIMES):
    return header + "".join(row.format(field, at) + "\n" for at, field in enumerate(fields))


def clocks(header, row, mark="."):
    return lines(header, row, [f"09:41:{float(t):06.3f}".replace(".", mark) for t in TIMES])


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def zipped(*texts):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for number, text in enumerate(texts):
            archive.writestr(f"logs/{number}.csv", text)
    return content.getvalue()


def overnight(first, second, between=" "):
    return f"{first}{between}23:59:58\n{first}{between}23:59:58\n{second}{between}00:00:01\n"


MOMENTS = [datetime(2025, 3, 18, 23, 59, 50) + timedelta(seconds=float(t)) for t in TIMES]
LOGS = {
    "spaces": lines("time device rssi\n", "{} d{} -70"),
    "spaces that pass for thousands": "time_ms device\n12 101\n30 138\n3012 115\n",
    "thousands that pass for spaces": "time (ms)\n1 012\n1 030\n4 012\n",
    "spaces, device first": lines("node time\n", "1{1} 20{0}", ["7.250", "7.300"]) + "3 210.250",
    "spaces and decimal commas": "time node\n7,25 a\n7,5 b\n10,25 c\n",
    "aligned": lines("#  time_s  node\n   ------  ----\n", "{:>9}  {:>4}"),
    "aligned, long names": lines("Device name   Arrival time\n", "north {1}   {0:>12}"),
    "unit after a space": lines("node Time (s)\n", "{1} {0}"),
    "free text after the time": lines("time message\n", "{} heard {}, twice"),
    "spaced date and time": clocks("date time node\n", "2025-03-18 {} {}"),
    "spaced stamp": clocks("node timestamp\n", "{1} 2025-03-18 {0}"),
    "printed frame": lines("   time  rssi\n", "{1}  {0}  -70"),
    "markdown": lines("| time | id |\n|---|---|\n", "| {} | {} |"),
    "logging": clocks("", "2025-03-18 {} INFO from node {}", ","),
    "logging with dashes": clocks("", '2025-03-18 {} - gw - INFO - got "a, {}, 3', ","),
    "logging in brackets": clocks("", "[2025-03-18 {}] heard {}, 4, 5", ","),
    "logging with points": clocks("", "2025-03-18T{}Z heard node, {}"),
    "logging fields": clocks("", "2025-03-18 {},INFO,{}", ","),
    "logging fields, named": clocks("asctime,node\n", "2025-03-18 {},n{}", ","),
    "three digits after a time": lines("time,size\n", "09:41:{},12{}", ["07", "07", "10"]),
    "logging in epoch seconds": lines("", "17422908{:0>5} heard {}, 4", ["7.25", "7.50", "10.25"]),
    "spaced counts": "slot arrivals\n0 2\n3 1\n",
    "syslog": clocks("", "Mar  8 {} gw radio[12]: heard {}"),
    "web server": clocks("", '10.0.0.{1} - - [18/Mar/2025:{0} +0100] "POST /up" 200'),
    "ctime": clocks("time\n", "Tue Mar 18 {} 2025"),
    "json": json.dumps([{"time": float(t), "id": "a"} for t in TIMES], indent=1),
    "json numbers": f"[{', '.join(TIMES)}]",
    "json numbers, indented": json.dumps([float(t) for t in TIMES], indent=1),
    "json columns": json.dumps({"site": "a", "time": TIMES, "id": [1, 2, 3]}),
    "json by index": json.dumps({"time": dict(enumerate(TIMES)), "id": dict(enumerate("abc"))}),
    "json split": json.dumps({"columns": ["id", "time"], "data": [[1, t] for t in TIMES]}),
    "json wrapped": json.dumps({"meta": {"v": 1}, "log": [{"rx": {"time": t}} for t in TIMES]}),
    "json counts": '{"counts": [2, 0, 0, 1]}',
    "json lines": lines("", '{{"id": {1}, "gateways": [1, 2], "time": {0}}}\n'),
    "gzip": gzip.compress(lines("time\n", "{}").encode("utf-16")),
    "bzip2": bz2.compress(lines("time\n", "{}").encode()),
    "xz": lzma.compress(lines("time\n", "{}").encode()),
    "zip": zipped(lines("time\n", "{}")),
    "workbook": workbook(log=[["Survey"], [], ["id", "seen"], *[[1, m] for m in MOMENTS]]),
    "workbook, two columns": workbook(
        log=[["date", "time"], *[[m.date(), m.time()] for m in MOMENTS]]
    ),
    "workbook of durations": workbook(log=[[timedelta(1, float(t) - 9)] for t in TIMES]),
    "workbook of counts": workbook(log=[["count"], [2], [0], [0], [1]]),
    "series": lines(",0\n", "{1},{0}"),
    "named series": lines(",heard\n", "{1},{0}"),
    "index of R": lines("time id\n", '"{1}" {0} a'),
    "indexed counts": ",count\n0,2\n1,0\n2,0\n3,1\n",
    "ragged": "time,id\n7.25,a,b,c\n8.249\n10.25,a,3\n",
    "ragged, time second": "id,time,gw\na,7.25,g,h\nb,8.249,g\nc,10.25,g,h,i\n",
    "clock": clocks("time,id\n", "{},{}"),
    "clock past midnight": "time\n" + overnight("", "", ""),
    "clock, newest first": "time\n00:00:01\n23:59:58.5\n23:59:58\n",
    "clock past noon": "time\n11:59:58 AM\n11:59:58 am\n12:00:01 PM\n",
    "date and time": "date,time\n" + overnight("2025-03-18", "2025-03-19", ","),
    "compact date and time": "date;time\n" + overnight("20250318", "20250319", ";"),
    "day first": overnight("31/03/2025", "01/04/2025"),
    "month first": overnight("3/31/25", "4/1/25"),
    "dotted": overnight("01.02.2025", "02.02.2025"),
    "month names": "time;id\n" + overnight("28 Feb 2025", "March 1, 2025"),
    "one day in either order": clocks("time\n", "01/02/2025 {}"),
    "epoch us": "timestamp\n1742290867000317\n1742290868000316\n1742290870000317\n",
    "epoch ns": "timestamp\n1742290867000482113\n1742290868000482112\n1742290870000482113\n",
    "iso ns": lines("", "2025-03-18T09:41:{}Z", ["07.000000002", "08.000000001", "10.000000002"]),
    "seconds with many decimals": "time\n0.250000000\n0.500000000\n3.250000000\n",
    "a row of units": "time,rssi\nms,dBm\n12,-70\n30,-70\n3012,-70\n",
    "units in the fields": "time,id\n12 ms,a\n30ms,b\n3012 ms,c\n",
    "fenced": "```csv\n" + lines("time,id\n", "{},{}") + "```\n",
    "wide digits": "time\n７．２５\n８．２\n１０．２５\n",
    "minutes": "time_min\n0\n0.01\n0.05\n",
    "spreadsheet days": "Date\n45734.403553241\n45734.403553241\n45734.403587963\n",
    "gaps": "interarrival_s,id\n5,a\n0.999,b\n2.001,c\n",
    "gaps from a difference": "id,Inter-arrival time (ms)\na,\nb,999\nc,2001\n",
    "gaps beside times": lines("time,gap\n", "{},0.{}"),
    "two clocks that agree": "time_s,logged\n0.2,2025-03-18 09:41:07\n"
    "0.9,2025-03-18 09:41:07\n3.3,2025-03-18 09:41:10\n",
    "a date of export": lines("time,exported\n", "{},2025-03-18 09:41:07"),
    "a total that numbers the packets": lines("time,total_packets\n", "{},{}"),
    "a total of something else": lines("time,total_bytes\n", "{},{}00"),
    "counts on an even clock": "uptime,count\n0.01,2\n1.00,0\n2.02,0\n3.01,1\n",
}


@pytest.mark.parametrize("name", LOGS)
def test_every_kind_of_log_gives_the_same_trace(read, name):
    assert read(LOGS[name], 1) == EXPECTED


TWO_TIMES = "elapsed_ms,received_at\n" + "".join(
    f"{ms},{moment}\n" for ms, moment in zip([61, 185, 102], MOMENTS, strict=True)
)
AMBIGUOUS = [
    ("slot time\n1 100.5\n2 100.6\n3 103.5\n", {"delimiter": "space"}),
    (json.dumps({"a": [{"time": 0.5}], "b": [{"time": t} for t in TIMES]}), {"sheet": "b"}),
    ("delta_t\n0.7\n0.5\n2.5\n", {"holds": "gaps"}),
    ("delta_t\n0.1\n0.5\n3.1\n", {"holds": "times"}),
    ("time,total_packets\n0,2\n1,2\n2,2\n3,3\n", {"column": "total_packets", "holds": "totals"}),
    (clocks("", "INFO:gw:2025-03-18 {}: heard {}", ","), {"pattern": "gw:(.*): heard"}),
    ("time\n45734.403553241\n45734.403553241\n45734.403587963\n", {"unit": "days"}),
    (zipped("count\n5\n", lines("time\n", "{}")), {"sheet": "logs/1.csv"}),
    (lines("Survey\nZeit\n", "{}"), {"column": "Zeit"}),
    ("time,num_msgs\n0.0,2\n1.0,0\n2.0,0\n3.0,1\n", {"column": "num_msgs", "unit": "count"}),
    (lines("uptime,count\n", "{},21{}"), {"column": "uptime"}),
    (",count\n0,2\n1,0\n5,0\n6,1\n", {"holds": "counts"}),
    (TWO_TIMES, {"column": "received_at"}),
    ("frame_time,uptime\n1.4,7.25\n0.1,7.5\n0.9,10.25\n", {"column": "uptime"}),
    ("time\n45734.403553\n45734.403553\n45734.403588\n", {"unit": "days"}),
    ("time\n0.403553241\n0.403553241\n0.403587963\n", {"unit": "days"}),
    (overnight("01/02/2025", "02/02/2025"), {"date_order": "dmy"}),
    (overnight("02/01/2025", "02/02/2025"), {"date_order": "mdy"}),
    (overnight("25/03/18", "25/03/19"), {"date_order": "ymd"}),
    (clocks("", "2025-03-18 {},a", ","), {"decimal": ","}),
    ("arrival time\n1 000.5\n1 000.6\n1 003.5\n", {"delimiter": ";"}),
    ("packet time\n1 100.5\n2 100.6\n3 103.5\n", {"delimiter": "space"}),
    ("time_ms,id\n12,1\n30,2,3\n3012,4\n", {"ragged": True}),
    ("id,time\na,0.5\nb,0.6,0.7\nc,3.5\n", {"ragged": True}),
    (clocks("made,fitted,time\n", "2020-01-1{1},2025-03-18,{0}"), {"column": "fitted+time"}),
    (workbook(a=[["count"], [5]], b=[["count"], [2], [0], [0], [1]]), {"sheet": "b"}),
]


@pytest.mark.parametrize(("content", "options"), AMBIGUOUS, ids=range(len(AMBIGUOUS)))
def test_an_ambiguous_log_names_the_option_that_settles_it(read, content, options):
    with pytest.raises(InputError, match=f"{next(iter(options))}= in Python"):
        read(content, 1)
    assert read(content, 1, **options) == EXPECTED


@pytest.mark.parametrize("header", ["count", "packets", "cumulative_packets"])
def test_a_rising_count_must_be_declared(read, header):
    log = lines(f"slot,{header}\n", "{1},{0}", [2, 5, 5, 6])
    with pytest.raises(InputError, match="--holds"):
        read(log, column=header)
    assert read(log, holds="totals") == Trace.from_counts([2, 3, 0, 1])
    assert read(log, holds="counts") == Trace.from_counts([2, 5, 5, 6])


def test_a_slot_and_a_count_are_not_one_number_in_thousands(read):
    assert read("slot arrivals\n1 200\n2 100\n") == Trace.from_counts([200, 100])


def test_a_counter_that_wraps_is_no_count_and_no_total(read):
    log = lines("count\n", "{}", [at % 256 for at in range(250, 262)])
    with pytest.raises(InputError, match="frame counter"):
        read(log)
    with pytest.raises(InputError, match="line 8: a running total cannot fall"):
        read(log, holds="totals")


def test_gaps_without_a_name_are_not_taken_for_times(read):
    log = lines("", "{}", [0.1, 0.5, 0.2, 2.0, 0.1, 0.3, 0.1, 0.8])
    with pytest.raises(InputError, match="--holds"):
        read(log, 1)
    assert read(log, 1, holds="gaps") == Trace.from_counts([3, 0, 2, 2, 1])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time_s,Anzahl\n0,2\n1,0\n2,5\n3,1\n", {}, "may hold counts"),
        ("1\n2\n2\n4\n", {"unit": "count"}, "--holds"),
        ("count\n900\n901\n", {"holds": "totals"}, "900 packets into slot 0"),
        (lines("", "1.{}", [5, 1, 7, 2, 9, 4, 8, 3]), {}, "--holds"),
        ("time,sent_at\n1717156800,1717156700\n1717156801,1717156790", {}, "--column"),
    ],
)
def test_a_reading_that_is_only_the_likelier_one_is_refused(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, 1, **options)


def test_a_clock_that_goes_far_back_must_be_explained(read):
    log = "time\n17:00:00\n09:00:00\n"
    with pytest.raises(InputError, match="--overnight"):
        read(log, 3600)
    assert read(log, 3600, overnight=True).duration == 17
    assert read(log, 3600, overnight=False).duration == 9


def test_a_date_far_down_the_file_settles_the_order(read):
    log = "01/02/2025 12:00\n" * 1500 + "01/03/2025 12:00\n01/13/2025 12:00\n"
    assert read(log, 86_400).slots.tolist() == [0, 1, 11]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time\n41:07\n41:09\n", "hours and minutes"),
        ("59:58.5 heard\n00:01.5 heard\n", "line 2: the minutes go back"),
        (overnight("Feb 28", "Mar 1"), "without a year"),
        (overnight("Dec 31", "Jan 1"), "without a year"),
        ("2025-03-18 02:59:00 CEST\n2025-03-18 02:00:00 CET\n", "line 2: .* time zone"),
        ("2025-03-18 12:00\n01/02/2025 12:00\n", "--date-order"),
        ("date,time\n2025-03-18,12:00:00\n,12:00:01\n", "line 3"),
        ("node time rssi\n1 0.5 -70\n0.7 -70\n1 0.9 -70\n", "line 3: the row has 2 fields"),
        ("gap_s\n1\n2\n" + "1\n" * 1000 + "-1\n", "line 1004: a gap cannot be negative"),
        ('{"time": 0.5}\n{"id": 1}\n', "line 2: column 'time' is empty"),
        ('{"time": 0.5}\n{"time": 0.6}\n{"time"\n', "line 3: not valid JSON"),
        ('```json\n[{"time": 0.5}]\n```\n', "line 1: not valid JSON"),
        ("[" * 5000, "cannot read|not valid JSON"),  # newer Pythons nest deeper
        (gzip.compress(b"time\n0.5\n")[:-9], "cannot read"),
        (workbook(log=[[date(2025, 3, 18)], [time(1)]]), "row 2"),
        (workbook(log=[[1.5]])[:-40], "not a zip file"),
    ],
    ids=range(16),
)
def test_a_broken_log_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, 1)


def test_the_limits_hold_for_the_unpacked_size(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 20_000)
    monkeypatch.setattr(files, "MAX_DOCUMENT_BYTES", 20_000)
    with pytest.raises(InputError, match=r"unpacked file .* limit is 20,000"):
        read(gzip.compress(b"0.5\n" * 5001))
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 20_001)
    with pytest.raises(InputError, match=r"unpacked workbook .* limit is 20,000"):
        read(content.getvalue())


def test_endless_lines_are_refused_before_parsing(read, monkeypatch):
    with pytest.raises(InputError, match="a line reaches"):
        read(gzip.compress(b"1" * 2**21))
    monkeypatch.setattr(frames, "_MAX_SHEET_AREA", 10)
    with pytest.raises(InputError, match="10 fields at most"):
        read(workbook(log=[[None] * 10 + [0.5]]))
    monkeypatch.setattr(files, "MAX_LINES", 10)
    with pytest.raises(InputError, match="10 lines at most"):
        read("\n" * 11)


def test_every_option_of_the_reader_is_a_flag(tmp_path):
    (path := tmp_path / "log.json").write_text('{"a": [0.7, 0.5, 2.5], "b": []}')
    parser = Parser()
    add_scenario_flags(parser)
    flags = "--slot-length 1 --holds gaps --sheet a --date-order dmy --no-overnight --ragged"
    parsed = vars(parser.parse_args(["--trace", str(path), *flags.split()]))
    assert parsed.keys() >= inspect.signature(read_trace).parameters.keys() - {"path"}
    given = {name: value for name, value in parsed.items() if value is not None}
    assert scenario_keywords(given) == {"traffic": EXPECTED}


OFFSETS = [timedelta(microseconds=us) for us in (0, 1300, 2600)]
NOON = datetime(2025, 6, 1, 12)


@pytest.mark.parametrize(
    "content",
    [
        workbook(log=[["time"], *[[NOON + offset] for offset in OFFSETS]]),
        workbook(log=[["time"], *[[(NOON + offset).time()] for offset in OFFSETS]]),
        workbook(log=[["time"], *[[offset] for offset in OFFSETS]]),
        "Date\n" + "".join(f"{45_809.5 + offset / timedelta(1):.11f}\n" for offset in OFFSETS),
    ],
    ids=["datetimes", "clock times", "durations", "days"],
)
def test_a_spreadsheets_rounding_is_refused_where_it_bunches_packets(read, content):
    for slot_length in (0.0001, 0.0015):
        with pytest.raises(InputError, match="rounded to milliseconds"):
            read(content, slot_length)
    assert read(content, 0.001).slots.tolist() == [0, 1, 3]
    assert read(content, 1 / 3).arrivals == 3


def test_a_workbook_keeps_all_digits_of_text_and_of_seconds(read):
    for spelled in (lambda offset: f"{NOON + offset:%FT%T.%f}", timedelta.total_seconds):
        content = workbook(log=[["time", "day"], *[[spelled(each), NOON] for each in OFFSETS]])
        assert read(content, 0.0001, column="time").slots.tolist() == [0, 13, 26]
