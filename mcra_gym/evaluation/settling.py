"""How far chance alone moves a backlog, and so how long a run needs to forget its start."""

import math

from mcra_gym.scenario import Scenario, capacity
from mcra_gym.support.checks import InputError

SHORTEST_WARMUP = 200

_NO_HEADROOM = 1e-12  # zero, but for rounding
_ASSUMED_HEADROOM = 0.25  # where the true one is not known


def settling_time(scenario: Scenario) -> int:
    """The slots after which the start is forgotten.

    These are twenty relaxation times of the queue, the time to serve the initial backlog, and
    allowances for slow feedback and for whatever changes slowly in the system. A population
    has no such queue, and each of its devices makes a dozen deliveries instead.
    """
    if scenario.overloaded:
        return SHORTEST_WARMUP
    feedback = scenario.feedback_delay + scenario.feedback_interval - 1
    if scenario.population:
        return math.ceil(SHORTEST_WARMUP + 12 * _delivery_gap(scenario) + 100 * feedback)
    service = scenario.service_load * scenario.channels
    drift = service * _headroom(scenario)  # devices per slot by which a long queue shrinks
    memory = _channel_memory(scenario) + _regime_memory(scenario) + scenario.traffic_memory
    if _is_overloaded_at_times(scenario):  # then a backlog outlasts the overload that built it
        memory = max(memory, 2 * _slow_variance(scenario) / drift**2)
    memory += (scenario.longest_sleep - 1) * 4
    queue = 20 * 2 * (2 * service) / drift**2 + 2 * scenario.initial_backlog[1] / drift
    return math.ceil(SHORTEST_WARMUP + queue + 5 * memory + 100 * feedback)


def clearing_time(scenario: Scenario, devices: int) -> int:
    """The slots in which a queue that is served at capacity shrinks by so many devices."""
    drift = scenario.service_load * scenario.channels * _headroom(scenario)
    return math.ceil(devices / drift)


def backlog_spread(scenario: Scenario, slots: float) -> float:
    """The standard deviation of a backlog's change over `slots`, in a queue at capacity."""
    arrivals = scenario.mean_load * scenario.channels / (1 - scenario.feedback_loss)
    return math.sqrt((2 * arrivals + _slow_variance(scenario)) * slots)


def _delivery_gap(scenario: Scenario) -> float:
    """The slots between the deliveries of one device of a population, under tuned ALOHA."""
    if not scenario.load:
        raise InputError("a population needs a load above 0 to be scored, or its age only grows")
    served = min(scenario.load, capacity(scenario.mean_error_prob)) * scenario.channels
    return (scenario.population or 0) / min(served, scenario.grants or served)


def _headroom(scenario: Scenario) -> float:
    """The share of capacity that is taken to be free, in a system not known to be overloaded.

    Drops drain a queue at any load. And a system with no headroom that does not count as
    overloaded has a keyword that the capacity formula does not cover, and may well be stable.
    """
    of_lossless = 1 - scenario.lossless_load / scenario.service_load  # the classes without drops
    if scenario.can_drop and of_lossless > _NO_HEADROOM:
        return min(max(scenario.headroom, _ASSUMED_HEADROOM), of_lossless)
    return _ASSUMED_HEADROOM if scenario.headroom < _NO_HEADROOM else scenario.headroom


def _channel_memory(scenario: Scenario) -> float:
    """The slots that a wandering number of channels takes to forget where it was."""
    low, high = scenario.channel_range or (0, 0)
    moves = scenario.channel_change_prob
    return 0.2 * (high - low) ** 2 / moves if moves > 0 else 0.0


def _regime_memory(scenario: Scenario) -> float:
    """The slots for which a redrawn load or γ lasts."""
    return scenario.redraw_slots if scenario.utilization_range or scenario.error_prob_range else 0.0


def _slow_variance(scenario: Scenario) -> float:
    """What bursts and the changes of M, load and γ add, per slot, to the backlog's variance."""

    def variance(pair: tuple[float, float] | None, extra: float = 0) -> float:
        return (pair[1] - pair[0] + extra) ** 2 / 12 if pair else 0.0

    service = scenario.capacity_load * scenario.channels
    channels = variance(scenario.channel_range, 1) * capacity(scenario.mean_error_prob) ** 2
    regime = variance(scenario.utilization_range) * service**2
    regime += variance(scenario.error_prob_range) * (scenario.mean_channels / math.e) ** 2
    changes = channels * _channel_memory(scenario) + regime * _regime_memory(scenario)
    return 2 * changes + scenario.traffic_excess_variance


def _is_overloaded_at_times(scenario: Scenario) -> bool:
    peak = scenario.utilization_range[1] if scenario.utilization_range else scenario.utilization
    if scenario.error_prob_range and not scenario.utilization_range:
        peak *= (1 - scenario.mean_error_prob) / (1 - scenario.error_prob_range[1])
    if scenario.channel_range:
        peak *= scenario.mean_channels / scenario.channel_range[0]
    peak *= scenario.capacity_load / scenario.service_load
    return peak > 1 - scenario.feedback_loss or scenario.traffic_excess_variance > 0
