"""What the name of a column says about it."""

import re
import unicodedata

_UNIT_WORDS = {
    "s": {"s", "sec", "secs", "second", "seconds"},
    "ms": {"ms", "msec", "millis", "millisecond", "milliseconds"},
    "other": {"us", "μs", "usec", "micros", "microseconds", "ns", "nsec", "nanos", "nanoseconds"}
    | {"min", "mins", "minutes", "h", "hours", "days", "ticks", "slot", "slots"},
}
_TIME_WORDS = {"time", "times", "timestamp", "timestamps", "t", "ts", "datetime", "date", "epoch"}
_TIME_WORDS |= {"arrival", "unix", "unixtime", "utc"} | _UNIT_WORDS["s"] | _UNIT_WORDS["ms"]
_COUNT_WORDS = {"count", "counts", "arrivals", "packets"}
_SLOT_WORDS = {"slot", "timeslot"}

# A name has a role if it holds a word of the first set, and otherwise only words of the second.
# That keeps out "time on air" and "retry count".
_ROLES = {
    "slot": (_SLOT_WORDS, {"time", "index", "number", "no", "id"}),
    "count": (
        _COUNT_WORDS,
        {"arrival", "packet", "n", "num", "number", "of", "new", "per", "slot"},
    ),
    "time": (
        _TIME_WORDS,
        {"stamp", "in", "of", "iso", "rx", "packet", "frame", "event", "relative", "elapsed"}
        | _UNIT_WORDS["other"],
    ),
}


def words(name: str) -> list[str]:
    """The words of "Time (ms)", "time_ms" or "timeMs", in lower case."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def same_name(first: str, second: str) -> bool:
    first, second = ("".join(words(name)) or name for name in (first, second))
    return first == second


def role(name: str) -> str | None:
    """Whether `name` calls its column a "time", a "count" or a "slot"."""
    found = set(words(name))
    for kind, (needed, allowed) in _ROLES.items():
        if found & needed and found <= needed | allowed:
            return kind
    return None


def mentions(name: str, kind: str) -> bool:
    return not _ROLES[kind][0].isdisjoint(words(name))


def named_unit(name: str) -> str | None:
    """The unit in `name`: "s", "ms", or "other" for one that the reader does not convert."""
    found = set(words(name))
    return next((unit for unit, spellings in _UNIT_WORDS.items() if found & spellings), None)
