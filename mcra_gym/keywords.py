"""The keywords of a scenario: their defaults, their ranges, and which exclude each other."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from mcra_gym import checks
from mcra_gym.checks import InputError, real_number, whole_number
from mcra_gym.traffic import MAX_DEVICES, as_traffic

MAX_LOAD = 1000
MAX_FEEDBACK_SLOTS = 1000
MAX_VARYING_CHANNELS = 128  # controllers keep a table for every number of channels

Number = TypeVar("Number", int, float)


def _whole(low: int, high: float) -> Callable[[str, Any], int]:
    return lambda name, value: whole_number(name, value, low, high)


def _real(low: float, high: float, below: bool = False) -> Callable[[str, Any], float]:
    return lambda name, value: real_number(name, value, low, high, below=below)


def _range(check: Callable[[str, Any], Number]) -> Callable[[str, Any], tuple[Number, Number]]:
    def check_range(name: str, value: Any) -> tuple[Number, Number]:
        ends = checks.plain(value)
        if not isinstance(ends, list):
            ends = (ends, ends)
        if len(ends) != 2 or check(name, ends[0]) > check(name, ends[1]):
            raise InputError(f"{name} must be a pair (low, high) with low <= high, got {value!r}")
        return check(name, ends[0]), check(name, ends[1])

    return check_range


_below_one = _real(0, 1, below=True)

# keyword: (default, check)
OPTIONS: dict[str, tuple[Any, Callable[[str, Any], Any]]] = {
    "channels": (None, _whole(1, checks.MAX_CHANNELS)),
    "load": (0.1, _real(0, MAX_LOAD)),
    "error_prob": (0.2, _below_one),
    "initial_backlog": ((0, 0), _range(_whole(0, MAX_DEVICES))),
    "feedback_delay": (0, _whole(0, MAX_FEEDBACK_SLOTS)),
    "feedback_interval": (1, _whole(1, MAX_FEEDBACK_SLOTS)),
    "feedback_loss": (0.0, _below_one),
    "errors_as_collisions": (False, checks.flag),
    "channel_range": (None, _range(_whole(1, MAX_VARYING_CHANNELS))),
    "channel_change_prob": (0.1, _real(0, 1)),
    "utilization_range": (None, _range(_real(0, MAX_LOAD))),
    "error_prob_range": (None, _range(_below_one)),
    "redraw_slots": (500.0, _real(1, 1e9)),
    "traffic": ("poisson", lambda name, value: as_traffic(value)),
    "devices": (None, _whole(1, MAX_DEVICES)),
    "duration": (None, _whole(1, math.inf)),
    "energy_price": (0.0, _real(0, 1e6)),
}
KEYWORDS = (*OPTIONS, "utilization")
PAPER_KEYWORDS = ("channels", "load", "error_prob")
LOAD_KEYWORDS = ("load", "utilization", "utilization_range")
TRAFFIC_KEYWORDS = {"poisson": LOAD_KEYWORDS, "uniform": ("devices",), "beta": ("devices",)}
SEQUENCE_KEYWORDS = (*(name for name in OPTIONS if "_range" in name), "initial_backlog", "traffic")
# keyword: the ranges that it moves, without one of which it does nothing
NEEDS = {
    "channel_change_prob": ("channel_range",),
    "redraw_slots": ("utilization_range", "error_prob_range"),
}
RIVALS = (LOAD_KEYWORDS, ("error_prob", "error_prob_range"))


def warn_of_reward_keywords(keywords: dict[str, Any]) -> None:
    """For callers that compute no reward."""
    if keywords.get("energy_price"):
        checks.warn("energy_price has no effect here: it changes only an environment's reward")
