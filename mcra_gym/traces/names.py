"""What the name of a column says about it."""

import re
import unicodedata

_UNIT_WORDS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msec|millis|milliseconds?",
    "us": "[uμ]s|usec|micros|microseconds?",
    "ns": "ns|nsec|nanos|nanoseconds?",
    "min": "mins?|minutes",
    "h": "h|hours",
    "days": "days",
    "other": "ticks|slots?",
}
_TIME_NOUNS = "times?|timestamps?|t|ts|datetime|date|epoch|arrival|unix|unixtime|utc|asctime"
_TOTAL_WORDS = r"totals?|cum|cumul\w*|cumsum|running|so|far"
PACKET_WORDS = "packets|pkts|arrivals|messages|msgs|events|requests|frames|uplinks|preambles"
# A name has a role if it holds a word of the first set, and otherwise only words of the second.
# That keeps out "time on air" and "retry count".
_ROLES = {
    "slot": ("slot|timeslot", "time|index|number|no|id"),
    "count": ("counts?|arrivals|packets", "arrival|packet|n|num|number|of|new|per|slot"),
    "time": (
        "|".join([_TIME_NOUNS, _UNIT_WORDS["s"], _UNIT_WORDS["ms"]]),
        "|".join(["stamp|in|of|iso|rx|packet|frame|event|relative|elapsed", *_UNIT_WORDS.values()]),
    ),
    "amount": (
        f"{PACKET_WORDS}|{_TOTAL_WORDS}|n|cnt",
        "count|packet|num|number|of|rx|received|new|per|slot",
    ),
}
TIME_WORDS = f"{_ROLES['time'][0]}|uptime|clock|stamp|at|when|received|logged|seen|sent"
GAP_WORDS = r"inter ?(arrival|packet|event|frame)s?|iats?|ipi|gaps?|since (last|prev\w*)|between"
POSSIBLE_GAP_WORDS = r"(time)?(delta|diff)\w*|dt|δ ?t|intervals?|spacing|period|wait\w*|pause|delay"
# Network servers list the receivers that heard one packet under names such as these.
RECEIVERS = (
    "gateways?|gws?|hotspots|receivers|receptions|base ?stations|rx ?info|rx ?metadata|duplicates"
)


def words(name: str) -> list[str]:
    """The words of "Time (ms)", "time_ms" or "timeMs", in lower case."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def mentions(name: str, choices: str) -> bool:
    return bool(re.search(rf"\b(?:{choices})\b", " ".join(words(name))))


def same_name(first: str, second: str) -> bool:
    return ("".join(words(first)) or first) == ("".join(words(second)) or second)


def role(name: str) -> str | None:
    """What `name` calls its column: a "time", a "slot", a "count", or less surely an "amount"."""
    for kind, (needed, allowed) in _ROLES.items():
        if mentions(name, needed) and all(mentions(w, f"{needed}|{allowed}") for w in words(name)):
            return kind
    return None


def named_unit(name: str) -> str | None:
    name = re.sub(r"(?i)^min(?=[\W_])", "", name)  # a minimum
    return next((unit for unit, choices in _UNIT_WORDS.items() if mentions(name, choices)), None)
