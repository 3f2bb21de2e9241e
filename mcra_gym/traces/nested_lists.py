"""Read the packets that lie in lists within JSON records, and let no entry go missing unnoticed.

A flattened record names its values like "frames.0.time". The column "frames.*.time" makes a row of
every entry of the list.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from mcra_gym.traces.columns import MISSING, Column, mentions, role
from mcra_gym.traces.messages import RowError, option, quoted, refuse_or_warn
from mcra_gym.traces.table import SAMPLE_ROWS, Record, Table

EMPTY = "[]"  # what a flattened record holds for an empty list or object
EVERY_ENTRY = re.compile(r"(?<![^.])\*(?![^.])")

_INDEX = re.compile(r"(?<![^.])\d+(?![^.])")
_PACKET_WORDS = "packets|pkts|frames|messages|msgs|uplinks|arrivals|events|rxpk"
# Network servers list the receivers that heard one packet under names such as these.
_RECEIVER_WORDS = (
    "gateways?|gws?|hotspots|receivers|receptions|base ?stations|rx ?info|rx ?metadata|duplicates"
)


def entries(line: int, record: Record, column: str, row_name: str) -> Iterator[Record]:
    """A record for each entry of the lists that `column` marks with *, with the outer values."""

    def expand(record: Record, start: int) -> Iterator[Record]:
        if not (star := EVERY_ENTRY.search(column, start)):
            yield record
            return
        prefix, outer = column[: star.start()], {}
        by_index: dict[str, Record] = defaultdict(dict)
        for name, value in record.items():
            if name.startswith(prefix) and (index := _INDEX.match(name, len(prefix))):
                by_index[index[0]][f"{prefix}*{name[index.end() :]}"] = value
            else:
                outer[name] = value
        if not by_index and record.get(prefix[:-1]) != EMPTY:
            raise RowError(line, f"there is no list {quoted(prefix[:-1])}", row_name)
        for entry in by_index.values():
            yield from expand(outer | entry, star.end())

    return expand(record, 0)


def check_records_are_packets(table: Table) -> None:
    """Object to taking each record for one packet if it holds a list of several times."""
    by_list: dict[str, list[Column]] = defaultdict(list)
    for column in table.columns:
        by_list[_with_stars(column.name)].append(column)
    has_own_time = any(
        _holds_times(name, columns) for name, columns in by_list.items() if name == columns[0].name
    )
    lists = [
        name for name, columns in by_list.items() if columns[1:] and _holds_times(name, columns)
    ]
    if lists:
        problem = (
            f"the packets may lie in nested lists. Set {option('column')} to "
            f"{' or '.join(map(repr, lists[:3]))} if each entry is a packet, or to a column "
            "outside the lists if each record is one"
        )
        are_named_packets = any(mentions(name.rpartition("*")[0], _PACKET_WORDS) for name in lists)
        refuse_or_warn(problem, "a packet per record", are_named_packets or not has_own_time)


def warn_of_unread_entries(table: Table, column: Column) -> None:
    """Warn if `column` is one entry of a list that has others, anywhere in the file."""
    every = _with_stars(column.name)
    if not table.records or every == column.name:
        return
    for line, record in table.records():
        if any(name != column.name and _with_stars(name) == every for name in record):
            warnings.warn(
                f"{column} is one entry of a nested list, and {table.row_name} {line} has others "
                f"that were not read. Set {option('column')} to {every!r} if each is a packet",
                stacklevel=2,
            )
            return


def _with_stars(name: str) -> str:
    """`name` with * for each index. That of an innermost list of receivers stays."""

    def star(index: re.Match[str]) -> str:
        list_name = name[: index.start()].rstrip(".").rpartition(".")[2]
        is_innermost = not _INDEX.search(name, index.end())
        is_kept = not list_name or (is_innermost and mentions(list_name, _RECEIVER_WORDS))
        return index[0] if is_kept else "*"

    return _INDEX.sub(star, name)


def _holds_times(name: str, columns: list[Column]) -> bool:
    """Whether `columns`, the entries of one list or a single column, hold times."""
    last_name = name.rstrip(".*").rpartition(".")[2]
    present = [value for each in columns for value in each.fields.values() if value != MISSING]
    merged = replace(columns[0], name=name, fields=dict(enumerate(present[:SAMPLE_ROWS])))
    is_named = role(last_name) == "time" or mentions(last_name, "arrivals")
    return merged.has_timestamps or (is_named and merged.form == "number")
