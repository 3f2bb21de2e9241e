"""Laws that draw random systems, as keywords of `Scenario`."""

import math
from collections.abc import Callable
from typing import NamedTuple

from mcra_gym.scenario.coverage import Coverage, Span
from mcra_gym.scenario.named import NAMED_SCENARIOS, PROCEDURE
from mcra_gym.scenario.random_physics import (
    PHYSICS_COVERAGE,
    Chance,
    Keywords,
    any_physics,
    broad_physics,
)
from mcra_gym.scenario.system import capacity
from mcra_gym.scenario.traffic import BURST_MODELS

_EDGE = 0.05  # the share of a range by which draws overshoot it, and are then put on its ends
_PLAIN: Keywords = {
    "traffic": "poisson",
    "channel_range": None,
    "feedback_delay": 0,
    "feedback_interval": 1,
    "feedback_loss": 0.0,
    "errors_as_collisions": False,
}
_NO_PROCEDURE: Keywords = {
    **dict.fromkeys(["max_attempts", "backoff", "lifetime", "grants", "barring_slots"]),
    "power_ramping": False,
}


def anywhere(chance: Chance) -> Keywords:
    """Mixes the keywords. The suite `anywhere` is 48 of its draws, so it must never change."""

    def between(low: float, high: float) -> float:
        return round(low + (high - low) * chance(), 3)

    channels, error_prob = round(4 * 16 ** chance()), between(0, 0.5)
    keywords = _imperfections(chance, between)
    utilization = round(between(0.05, 0.9) * (1 - keywords.get("feedback_loss", 0)), 3)
    if (kind := chance()) < 0.45:
        keywords["utilization"] = utilization
    elif kind < 0.65:
        keywords["utilization_range"] = (min(0.05, utilization), utilization)
    elif kind < 0.85:
        keywords |= _burst(channels, error_prob, utilization)
    else:
        keywords["channel_range"] = _around(channels, 1 / 3)
        keywords["utilization"] = round(0.8 * utilization, 3)
    return _PLAIN | {"channels": channels, "error_prob": error_prob} | keywords


def broad(chance: Chance) -> Keywords:
    """`anywhere` with wider ends, more of the paper's model, a hidden γ and short lifetimes."""

    def between(low: float, high: float) -> float:
        return _with_ends(chance, low, high)

    channels, error_prob = round(4 * 16 ** between(0, 1)), between(0, 0.5)
    system: Keywords = _PLAIN | {"channels": channels, "error_prob": error_prob, "lifetime": None}
    if (kind := chance()) < 0.16:
        return system | {"utilization": between(0.03, 0.95)}
    if kind < 0.2:
        return system | {"utilization": between(0.1, 0.6), "lifetime": 1 + int(4 * chance())}
    hidden_errors = {"error_prob": None, "error_prob_range": (0.0, between(0.2, 0.5))}
    if kind < 0.3:  # with both hidden, nearly all the cost falls close to capacity
        loads = between(0.05, 0.75), between(0.8, 0.93)
        return system | hidden_errors | {"utilization_range": loads}
    system |= _imperfections(chance, between)
    utilization = between(0.04, 0.92) * (1 - system["feedback_loss"])
    if kind < 0.5:
        return system | {"utilization": utilization}
    if kind < 0.77:  # a hidden load is hardest where it can be heavy
        utilization = max(utilization, between(0.04, 0.92) * (1 - system["feedback_loss"]))
        system["utilization_range"] = (min(between(0.03, 0.12), utilization), utilization)
        return system | hidden_errors if kind < 0.54 else system
    if kind < 0.85:
        return system | _burst(channels, error_prob, utilization)
    fewest, most = _around(channels, between(0.25, 0.5))
    return system | {"channel_range": (fewest, most), "utilization": 0.82 * utilization}


def cells(chance: Chance) -> Keywords:
    """`lte` or `lte-deaf`, with 12,000 to 46,000 devices. Agents jam near the top of a range."""
    devices, is_deaf = round(12_000 + 34_000 * chance()), chance() < 0.75
    return _PLAIN | PROCEDURE["lte"] | _deafness(is_deaf) | {"devices": devices}


def _cell_of_any_size(cell: str) -> "Law":
    """A named cell, with 1,000 to 12,000 devices in a quarter of draws, and else up to 46,000."""
    keywords = _deafness(False) | NAMED_SCENARIOS[cell]

    def draw(chance: Chance) -> Keywords:
        devices = round(1000 * 12 ** chance() if chance() < 0.25 else 12_000 + 34_000 * chance())
        return _PLAIN | keywords | {"devices": devices}

    return Law(draw, _coverage_of_cell(keywords).plus(devices=Span(1000, 46_000)))


def _coverage_of_cell(keywords: Keywords) -> Coverage:
    spans = {
        name: Span(*value) if isinstance(value, tuple) else Span(value, value)
        for name, value in keywords.items()
        if name not in ("traffic", "controls")
    }
    if controls := keywords.get("controls"):
        spans["controls"] = Span(names=controls, needed=controls)
    return Coverage(**spans, traffic=Span(names=("beta",)), utilization=Span(or_none=True))


def _deafness(is_deaf: bool) -> Keywords:
    return dict.fromkeys(["errors_as_collisions", "collisions_as_idle"], is_deaf)


def coded(chance: Chance) -> Keywords:
    """Cancellation under steady traffic. Each capacity must be sampled, so there are few."""
    channels = (8, 10, 13, 16, 20, 26, 32, 40, 50, 64)[int(10 * chance())]
    error_prob = int(4 * chance()) / 10
    load = (0.3 + 0.65 * chance() ** 0.5) * capacity(error_prob, channels, cancellation=True)
    system = {"channels": channels, "error_prob": error_prob, "load": load, "cancellation": True}
    return _PLAIN | system


def any_procedure(chance: Chance) -> Keywords:
    """Mixes the access procedure's keywords. Its draws make a suite, so it must never change."""

    def between(low: float, high: float) -> float:
        return round(low + (high - low) * chance(), 3)

    def whole(low: int, high: int) -> int:
        return low + int((high - low + 1) * chance())

    def sometimes(share: float, options: Keywords) -> Keywords:
        return {name: value for name, value in options.items() if chance() < share}

    channels, error_prob = round(4 * 16 ** chance()), between(0, 0.5)
    retries = {"max_attempts": whole(2, 10), "backoff": (1, whole(2, 20)), "power_ramping": True}
    keywords = sometimes(0.5, retries) or {"max_attempts": 10}
    limits = {
        "lifetime": whole(3, 50),
        "grants": max(round(between(0.3, 0.5) * channels), 2),
        "feedback_interval": whole(2, 32),
    }
    keywords |= sometimes(0.3, limits)
    if chance() < 0.6:
        keywords["utilization"] = between(0.05, 0.8)
    else:
        duration = whole(400, 2000)
        devices = round(between(0.2, 1.2) * channels * capacity(error_prob) * duration)
        keywords |= {"traffic": "beta", "devices": devices, "duration": duration}
        keywords |= sometimes(0.5, {"barring_slots": whole(20, 400)})
    return _PLAIN | _NO_PROCEDURE | {"channels": channels, "error_prob": error_prob} | keywords


def broad_procedure(chance: Chance) -> Keywords:
    """`any_procedure` with the ends of each range, and mixes of its limits, drawn more often."""
    return any_procedure(lambda: min(math.sin(math.pi / 2 * chance()) ** 2, 1 - 1e-9))


def _imperfections(chance: Chance, between: Callable[[float, float], float]) -> Keywords:
    options = {
        "feedback_delay": 1 + int(16 * chance()),
        "feedback_interval": 2 + int(31 * chance()),
        "feedback_loss": between(0, 0.2),
        "errors_as_collisions": True,
    }
    return {name: value for name, value in options.items() if chance() < 0.4}


def _burst(channels: int, error_prob: float, utilization: float) -> Keywords:
    rate = 1.2 * utilization * channels * capacity(error_prob)
    return {"traffic": "beta", "devices": round(rate * BURST_MODELS["beta"][2])}


def _around(channels: int, share: float) -> tuple[int, int]:
    reach = round(channels * share)
    return channels - reach, min(channels + reach, 64)


def _with_ends(chance: Chance, low: float, high: float) -> float:
    """A network is weakest at the ends of what it has met, so they come up more often."""
    return low + (high - low) * min(max((1 + 2 * _EDGE) * chance() - _EDGE, 0), 1)


class Law(NamedTuple):
    draw: Callable[[Chance], Keywords]
    # Beside keywords, it has `utilization`, the share of capacity that a known load uses, and
    # `burst_utilization`, the mean utilization of traffic that ends.
    coverage: Coverage


_EITHER = Span(False, True)
_ANYWHERE = Coverage(
    "devices",
    "initial_backlog",
    channels=Span(4, 64),
    error_prob=Span(0, 0.5),
    utilization=Span(0, 0.91, or_none=True),
    utilization_range=Span(0, 0.9, or_none=True),
    traffic=Span(names=("poisson", "beta")),
    burst_utilization=Span(0.04, 1.1),
    channel_range=Span(2, 64, or_none=True),
    feedback_delay=Span(0, 16),
    feedback_interval=Span(1, 32),
    feedback_loss=Span(0, 0.2),
    errors_as_collisions=_EITHER,
)
_BROAD = _ANYWHERE.plus(
    error_prob=Span(0, 0.5, or_none=True),
    error_prob_range=Span(0, 0.5, or_none=True),
    utilization=Span(0, 0.95, or_none=True),
    utilization_range=Span(0, 0.93, or_none=True),
    burst_utilization=Span(0.03, 1.11),
    lifetime=Span(1, 4, or_none=True),
)
_CELLS = _coverage_of_cell(PROCEDURE["lte"]).plus(
    devices=Span(12_000, 46_000), errors_as_collisions=_EITHER, collisions_as_idle=_EITHER
)
_CODED = Coverage(
    "initial_backlog",
    channels=Span(8, 64),
    error_prob=Span(0, 0.3),
    utilization=Span(0.3, 0.95),
    cancellation=Span(True, True),
)
_ANY_PROCEDURE = Coverage(
    "devices",
    "initial_backlog",
    channels=Span(4, 64),
    error_prob=Span(0, 0.5),
    utilization=Span(0.05, 0.8, or_none=True),
    traffic=Span(names=("poisson", "beta")),
    duration=Span(400, 2000, or_none=True),
    burst_utilization=Span(0.198, 1.202),  # the devices are rounded to a whole number
    max_attempts=Span(2, 10, or_none=True),
    backoff=Span(1, 20, or_none=True),
    power_ramping=_EITHER,
    lifetime=Span(3, 50, or_none=True),
    grants=Span(2, 32, or_none=True),
    feedback_interval=Span(1, 32),
    barring_slots=Span(20, 400, or_none=True),
)
LAWS = {
    "anywhere": Law(anywhere, _ANYWHERE),
    "any-procedure": Law(any_procedure, _ANY_PROCEDURE),
    "any-physics": Law(any_physics, PHYSICS_COVERAGE),
    "broad": Law(broad, _BROAD),
    "broad-physics": Law(broad_physics, PHYSICS_COVERAGE),
    "broad-procedure": Law(broad_procedure, _ANY_PROCEDURE),
    "cells": Law(cells, _CELLS),
    "coded": Law(coded, _CODED),
    "lte-cells": _cell_of_any_size("lte"),
    "deaf-lte-cells": _cell_of_any_size("lte-deaf"),
    "standard-cells": _cell_of_any_size("lte-3gpp"),
    "deaf-standard-cells": _cell_of_any_size("lte-3gpp-deaf"),
}
