"""Every option of a scenario, declared once.

Its check, its flag, its field in the kernels' rules and its row in the manual follow from here.
"""

import math
from collections.abc import Callable, Set
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple, Self

from mcra_gym.scenario.classes import MAX_CLASSES, Classes, checked_classes
from mcra_gym.scenario.named_receivers import as_receiver
from mcra_gym.scenario.random_traffic import MAX_DEVICES, RandomTraffic
from mcra_gym.scenario.traffic import as_traffic
from mcra_gym.slot.receiver import Receiver
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError
from mcra_gym.traces import MAX_SLOTS, Trace


class Kind(NamedTuple):
    type: type[Any]
    limits: str
    check: Callable[[str, Any], Any]
    is_pair: bool = False


class Option(NamedTuple):
    default: Any
    kind: Kind
    symbol: str
    help: str


def whole(low: int, high: int) -> Kind:
    return Kind(int, f"{low:,} to {high:,}", partial(checks.whole_number, low=low, high=high))


def real(low: float, high: float, below: bool = False) -> Kind:
    limits = f"{low:,.0f} to {'below ' * below}{high:,.0f}"
    return Kind(float, limits, partial(checks.real_number, low=low, high=high, below=below))


def pair(kind: Kind) -> Kind:
    """(low, high), or one number for both."""

    def check(name: str, value: Any) -> tuple[Any, ...]:
        ends = checks.plain(value) if isinstance(checks.plain(value), list) else [value, value]
        if len(ends) != 2 or kind.check(name, ends[0]) > kind.check(name, ends[1]):
            raise InputError(f"{name} must be a pair (low, high) with low <= high, got {value!r}")
        return tuple(kind.check(name, end) for end in ends)

    return Kind(kind.type, f"a pair from {kind.limits}", check, is_pair=True)


def _checked_controls(name: str, value: Any) -> tuple[str, ...]:
    """Names in the order of an action's numbers. A text may hold several, between commas."""
    if isinstance(value, Set):
        value = sorted(value, key=lambda each: CONTROLS.index(checks.one_of(name, each, CONTROLS)))
    entries = listed if isinstance(listed := checks.plain(value), list) else [value]
    words = (word.strip() for entry in entries for word in str(entry).split(","))
    names = tuple(checks.one_of(name, word, CONTROLS) for word in words)
    if len(set(names)) < len(names):
        raise InputError(f"{name} must name each control once, got {value!r}")
    return names


def option(default: Any, kind: Kind, symbol: str, help: str) -> Any:
    return field(default=default, metadata={"option": Option(default, kind, symbol, help)})


CONTROLS = ("p", "replicas", "channels", "backoff")  # the fields of an `Announcement`
USUAL_CONTROLS = CONTROLS[:2]

NAMES = Kind(tuple, f"any of {', '.join(CONTROLS)}", _checked_controls)
SWITCH = Kind(bool, "True or False", checks.flag)
TRAFFIC = Kind(str, "poisson, uniform, beta or your own", lambda name, value: as_traffic(value))
RECEIVER = Kind(
    str, "Capture, PowerLevels, Jammer or your own", lambda name, value: as_receiver(value)
)
CLASSES = Kind(dict, f"up to {MAX_CLASSES}, by name", lambda name, value: checked_classes(value))
LOAD, CHANCE, WAIT = real(0, 1000), real(0, 1, below=True), whole(0, 100_000)


# fmt: off
@dataclass(frozen=True, kw_only=True)
class PublicOptions:
    """What a base station is told. `load` and `error_prob` are None where they are hidden."""

    channels: int = option(10, whole(1, checks.MAX_CHANNELS), "M", "number of channels")
    load: float | None = option(0.1, LOAD, "λ", "arrivals per channel and slot")
    error_prob: float | None = option(0.2, CHANCE, "γ", "chance that a replica is corrupted")
    controls: tuple[str, ...] = option(USUAL_CONTROLS, NAMES, "NAME", "what the controller sets")
    feedback_delay: int = option(0, whole(0, 1000), "SLOTS", "until an announcement applies")
    feedback_interval: int = option(1, whole(1, 1000), "SLOTS", "between announcements")
    feedback_loss: float = option(0.0, CHANCE, "P", "chance of a missed acknowledgement")
    errors_as_collisions: bool = option(False, SWITCH, "", "a corrupted single counts as collided")
    # Controllers keep a table for every M, which is why this limit is lower.
    channel_range: tuple[int, int] | None = option(None, pair(whole(1, 128)), "M", "M wanders here")
    lifetime: int | None = option(None, whole(1, 10**9), "SLOTS", "until a device is dropped")
    max_attempts: int | None = option(None, whole(1, 10**6), "N", "failures until it is dropped")
    backoff: tuple[int, int] | None = option(None, pair(WAIT), "SLOTS", "sat out after a failure")
    barring_slots: int | None = option(
        None, whole(1, 100_000), "SLOTS", "mean wait of a new device that fails the draw of p")
    barring_factors: bool = option(False, SWITCH, "", "p is rounded to the factors that LTE allows")
    power_ramping: bool = option(False, SWITCH, "", "attempt n is corrupted with probability γ^n")
    grants: int | None = option(None, whole(1, checks.MAX_CHANNELS), "N", "most delivered at once")
    collisions_as_idle: bool = option(False, SWITCH, "", "a collided channel counts as idle")
    cancellation: bool = option(False, SWITCH, "", "a heard device's replicas are taken away")
    receiver: Receiver | None = option(None, RECEIVER, "NAME", "other physics than collisions")
    population: int | None = option(
        None, whole(1, 100_000), "N", "so many devices with fixed numbers, and the age as the cost")
    drop_penalty: float = option(100.0, real(0, 1e9), "SLOTS", "what a drop adds to the cost")
    energy_price: float = option(0.0, real(0, 1e6), "SLOTS", "what a replica adds to the cost")
    channel_price: float = option(0.0, real(0, 1e6), "SLOTS", "what an open channel adds to it")

    @property
    def members(self) -> list[Self]:
        """The system of each class. A system without classes is its own only one."""
        return list((getattr(self, "classes", None) or {"": self}).values())

    @property
    def max_channels(self) -> int:
        return self.channel_range[1] if self.channel_range else self.channels

    @property
    def max_replicas(self) -> int:
        return self.max_channels if "replicas" in self.controls else 1

    @property
    def has_procedure(self) -> bool:
        return self._has_any(*PROCEDURE_KEYWORDS)

    @property
    def has_barring(self) -> bool:
        return self._has_any("barring_slots")

    @property
    def follows_devices(self) -> bool:
        """Whether waiting devices differ, so that each is simulated on its own."""
        return self._has_any(*DEVICE_KEYWORDS, "population")

    @property
    def can_drop(self) -> bool:
        return self._has_any("lifetime", "max_attempts")

    @property
    def can_lose(self) -> bool:
        """Whether a message may stay undelivered: dropped, or replaced by a device's next one."""
        return self.can_drop or bool(self.population)

    @property
    def longest_sleep(self) -> int:
        """The most slots from a device's draw or attempt to its next."""
        backoff = max((each.backoff or (0, 0))[1] for each in self.members)
        barring = max(each.barring_slots or 0 for each in self.members)
        return max(backoff, math.ceil(1.3 * barring)) + 1

    def _has_any(self, *names: str) -> bool:
        return any(getattr(each, name) for each in self.members for name in names)


@dataclass(frozen=True, kw_only=True)
class Options(PublicOptions):
    """The rest, which no controller is told."""

    initial_backlog: tuple[int, int] = option(
        (0, 0), pair(whole(0, MAX_DEVICES)), "N", "devices at the start: a count, or a range")
    channel_change_prob: float = option(0.1, real(0, 1), "P", "chance that M moves in a slot")
    utilization_range: tuple[float, float] | None = option(
        None, pair(LOAD), "U", "hide the utilization, and redraw it from this range")
    error_prob_range: tuple[float, float] | None = option(
        None, pair(CHANCE), "γ", "hide γ, and redraw it from this range")
    redraw_slots: float = option(500.0, real(1, 1e9), "SLOTS", "mean time between redraws")
    traffic: str | Trace | RandomTraffic | Callable[[int], float] = option(
        "poisson", TRAFFIC, "MODEL", "the arrivals; uniform and beta are 3GPP's bursts")
    devices: int | None = option(None, whole(1, MAX_DEVICES), "N", "devices in a 3GPP burst")
    duration: int | None = option(None, whole(1, MAX_SLOTS), "SLOTS", "of traffic that ends")
    classes: Classes | None = option(None, CLASSES, "CLASS", "the keywords of each traffic class")
# fmt: on


OPTIONS: dict[str, Option] = {item.name: item.metadata["option"] for item in fields(Options)}
# Only another way to give `load`, so a scenario does not store it.
KEYWORDS = OPTIONS | {"utilization": Option(None, LOAD, "U", "the load over (1 - γ)/e")}

# ac-BarringFactor of 3GPP TS 36.331, and 1 for no barring.
BARRING_FACTORS = (
    *(0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5),
    *(0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 1.0),
)
PAPER_KEYWORDS = ("channels", "load", "error_prob")
DEVICE_KEYWORDS = ("lifetime", "max_attempts", "backoff", "barring_slots", "power_ramping")
PROCEDURE_KEYWORDS = (*DEVICE_KEYWORDS, "grants", "collisions_as_idle", "cancellation")
LOAD_KEYWORDS = ("load", "utilization", "utilization_range")
TRAFFIC_KEYWORDS = {"poisson": LOAD_KEYWORDS, "uniform": ("devices",), "beta": ("devices",)}
SEQUENCE_KEYWORDS = (
    "traffic",
    "controls",
    *(name for name, each in OPTIONS.items() if each.kind.is_pair),
)
ALTERNATIVES = (LOAD_KEYWORDS, ("error_prob", "error_prob_range"))
# keyword: those without one of which it does nothing
NEEDS = {
    "channel_change_prob": ("channel_range",),
    "redraw_slots": ("utilization_range", "error_prob_range"),
    "drop_penalty": ("lifetime", "max_attempts"),
}
