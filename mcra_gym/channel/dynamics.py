"""How one lane starts, and how it moves from slot to slot."""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel import devices
from mcra_gym.channel.state import COUNTS, MEANS, STEADY, State, of_lane
from mcra_gym.scenario.options import BARRING_FACTORS
from mcra_gym.slot.fused import (
    ATTEMPTS,
    HEARD,
    WORD,
    Counts,
    resolve_in_detail,
    resolve_on_many_channels,
    resolve_slot,
)
from mcra_gym.slot.streams import below, binomial, poisson, uniform
from mcra_gym.support.jit import Record, inline, kernel


@kernel
def start_lane(state: State, lane: int, beyond_paper: bool) -> None:
    """Begin an episode. Only the random streams carry over from the one before."""
    rules, hidden, seen = of_lane(state.rules, lane), state.hidden[lane], state.seen[lane]
    traffic = state.traffic_streams[lane]
    hidden.backlog = hidden.smallest_start
    if hidden.largest_start > hidden.smallest_start:
        hidden.backlog += below(traffic, hidden.largest_start - hidden.smallest_start + 1)
    hidden.repeaters = hidden.delivered = hidden.replicas_sent = hidden.schedule_position = 0
    hidden.total_backlog = hidden.total_replicas = 0.0
    hidden.total_arrivals = hidden.total_delivered = hidden.last_delivery = 0
    hidden.total_attempts = hidden.total_delay = 0.0
    hidden.total_dropped = hidden.dropped = hidden.asleep = 0
    hidden.devices_to_come = rules.devices
    hidden.no_arrival_prob = math.exp(-hidden.arrival_rate)
    if beyond_paper:
        devices.clear(hidden)
        _redraw_regime(rules, hidden, seen.channels, traffic)
    if beyond_paper and rules.has_channel_range:
        choices = rules.channel_range_high - rules.channel_range_low + 1
        seen.channels = rules.channel_range_low + below(traffic, choices)
    rate_is_public = rules.traffic == STEADY and not rules.has_utilization_range
    seen.arrival_rate = hidden.arrival_rate if rate_is_public else math.nan
    seen.error_prob = math.nan if rules.has_error_prob_range else hidden.error_prob
    seen.slot = seen.single = seen.collided = seen.delivered = 0
    seen.idle = seen.channels
    seen.p = seen.announced_p = 1.0
    seen.replicas = seen.announced_replicas = 1
    for position in range(rules.feedback_delay):
        state.in_flight[lane, position, 0] = state.in_flight[lane, position, 1] = 1.0
    draw_arrivals(state, rules, lane, beyond_paper)


@inline
def advance_lane(state: State, lane: int, p: float, replicas: int, beyond_paper: bool) -> None:
    """Announce (p, K), play one slot, and draw the arrivals of the next.

    `beyond_paper` is a switch, which may be off in the paper's model on up to 64 channels.
    """
    rules, hidden, seen = of_lane(state.rules, lane), state.hidden[lane], state.seen[lane]
    _announce(state, rules, lane, p, replicas, beyond_paper)
    _contend(state, rules, lane, beyond_paper)

    seen.slot += 1
    traffic = state.traffic_streams[lane]
    if beyond_paper and rules.has_channel_range:
        _move_channels(rules, seen, traffic)
    redraws = rules.has_utilization_range or rules.has_error_prob_range
    if beyond_paper and redraws and uniform(traffic) < 1 / rules.redraw_slots:
        _redraw_regime(rules, hidden, seen.channels, traffic)
    draw_arrivals(state, rules, lane, beyond_paper)


@inline
def active_devices(hidden: Record) -> int:
    """N of the coming slot: the ready devices."""
    return int(hidden.backlog + hidden.arrivals + hidden.repeaters - hidden.asleep)


@inline
def _announce(
    state: State, rules: Record, lane: int, p: float, replicas: int, beyond_paper: bool
) -> None:
    seen = state.seen[lane]
    if not beyond_paper or rules.feedback_interval == 1 or seen.slot % rules.feedback_interval == 0:
        if beyond_paper and rules.barring_factors:
            p = nearest_barring_factor(p)
        seen.announced_p, seen.announced_replicas = p, replicas
    p, replicas = seen.announced_p, seen.announced_replicas
    if beyond_paper and rules.feedback_delay > 0:
        oldest = state.in_flight[lane, seen.slot % rules.feedback_delay]
        p, replicas, oldest[0], oldest[1] = oldest[0], int(oldest[1]), p, replicas
    seen.p, seen.replicas = p, min(replicas, seen.channels)


@kernel
def nearest_barring_factor(p: float) -> float:
    nearest = 0.0
    for factor in BARRING_FACTORS:
        nearest = factor if abs(factor - p) < abs(nearest - p) else nearest
    return nearest


@inline
def _contend(state: State, rules: Record, lane: int, beyond_paper: bool) -> None:
    hidden, seen, stream = state.hidden[lane], state.seen[lane], state.channel_streams[lane]
    waiting, scratch, outcomes = (
        hidden.backlog + hidden.arrivals,
        state.scratch,
        state.outcomes[lane],
    )
    if beyond_paper and rules.follows_devices:
        table = state.devices[lane]
        transmitters = _contend_one_by_one(table, rules, hidden, seen, stream, scratch, outcomes)
        waiting, delivered = waiting - hidden.dropped, hidden.delivered
    else:
        senders = binomial(stream, waiting, seen.p)
        transmitters = senders + (binomial(stream, hidden.repeaters, seen.p) if beyond_paper else 0)
        slot = transmitters, seen.replicas, seen.channels, hidden.error_prob, scratch, outcomes
        if beyond_paper and rules.cancellation:
            counts = resolve_in_detail(stream, *slot, rules)
        elif beyond_paper and seen.channels > WORD:
            counts = resolve_on_many_channels(stream, *slot)
        else:
            counts = resolve_slot(stream, *slot)
        delivered = heard = _count(rules, seen, counts, beyond_paper)
        hidden.total_attempts += senders
        if beyond_paper and rules.feedback_loss > 0:
            delivered = _first_deliveries(stream, heard, senders, transmitters)
            repeats = binomial(stream, heard, rules.feedback_loss)
            hidden.repeaters += repeats - (heard - delivered)

    hidden.backlog, hidden.delivered = waiting - delivered, delivered
    hidden.replicas_sent = transmitters * seen.replicas
    hidden.last_delivery = max(hidden.last_delivery, (seen.slot + 1) * (delivered > 0))
    hidden.total_backlog += hidden.backlog
    hidden.total_arrivals += hidden.arrivals
    hidden.total_delivered += delivered
    hidden.total_replicas += hidden.replicas_sent


@inline
def _count(rules: Record, seen: Record, counts: Counts, beyond_paper: bool) -> int:
    """Write what the base station makes of a slot, and return N_s."""
    single, corrupted, collided, heard = counts
    if beyond_paper and rules.errors_as_collisions:
        single, collided = single - corrupted, collided + corrupted
    if beyond_paper and rules.collisions_as_idle:
        collided = 0
    if beyond_paper and rules.has_grants:
        heard = min(heard, rules.grants)
    seen.idle = seen.channels - single - collided
    seen.single, seen.collided, seen.delivered = single, collided, heard
    return heard


@kernel
def _contend_one_by_one(
    table: devices.Table,
    rules: Record,
    hidden: Record,
    seen: Record,
    stream: Record,
    scratch: NDArray[np.int64],
    outcomes: NDArray[np.int8],
) -> int:
    """The slot under the access procedure. Returns the number of transmitters."""
    devices.enrol(table, rules, hidden, seen.slot)
    transmitters = devices.call_transmitters(table, rules, hidden, stream, seen.p, seen.slot)
    for position in range(min(transmitters, scratch.shape[1]) if rules.power_ramping else 0):
        scratch[ATTEMPTS, position] = table[table[position].ready].attempts + 1
    slot = stream, transmitters, seen.replicas, seen.channels, hidden.error_prob, scratch, outcomes
    counts = resolve_in_detail(*slot, rules)
    _count(rules, seen, counts, True)
    heard = scratch[HEARD, : counts[3]]
    for grant in range(seen.delivered if seen.delivered < len(heard) else 0):
        other = grant + below(stream, len(heard) - grant)
        heard[grant], heard[other] = heard[other], heard[grant]
    hidden.dropped = 0
    devices.conclude(table, rules, hidden, stream, transmitters, heard[: seen.delivered], seen.slot)
    hidden.total_dropped += hidden.dropped
    return transmitters


@kernel
def _first_deliveries(stream: Record, heard: int, senders: int, transmitters: int) -> int:
    """How many of the devices heard were no repeaters. All transmitters are exchangeable."""
    first = 0
    for drawn in range(heard):
        first += below(stream, transmitters - drawn) < senders - first
    return first


@inline
def draw_arrivals(state: State, rules: Record, lane: int, beyond_paper: bool) -> None:
    hidden, traffic = state.hidden[lane], state.traffic_streams[lane]
    if not beyond_paper or rules.traffic == STEADY:
        hidden.arrivals = poisson(traffic, hidden.arrival_rate, hidden.no_arrival_prob)
        return
    slot, block = state.seen[lane].slot, state.drawn.shape[1]
    entry = rules.schedule_start + hidden.schedule_position
    if rules.is_drawn and block > 0:
        _draw_scheduled(rules.traffic, state.drawn[lane, slot % block], hidden, traffic)
    elif rules.is_drawn:  # a copy that looks ahead is not fed, and goes on at the present rate
        _draw_scheduled(MEANS, hidden.arrival_rate, hidden, traffic)
    elif hidden.schedule_position < rules.schedule_length and state.schedule[entry].slot == slot:
        hidden.schedule_position += 1
        _draw_scheduled(rules.traffic, state.schedule[entry].value, hidden, traffic)
    else:
        hidden.arrivals, hidden.arrival_rate = 0, 0.0


@kernel
def _draw_scheduled(kind: int, value: float, hidden: Record, traffic: Record) -> None:
    if kind == COUNTS:
        hidden.arrivals, hidden.arrival_rate = int(value), value
    elif kind == MEANS:
        hidden.arrivals, hidden.arrival_rate = poisson(traffic, value, math.exp(-value)), value
    else:
        hidden.arrival_rate = hidden.devices_to_come * value
        hidden.arrivals = binomial(traffic, hidden.devices_to_come, value)
        hidden.devices_to_come -= hidden.arrivals


@kernel
def _move_channels(rules: Record, seen: Record, traffic: Record) -> None:
    """A lazy walk that stays put at the ends, so that every count is equally likely."""
    draw = uniform(traffic)
    if draw < rules.channel_change_prob:
        step = 1 if draw < rules.channel_change_prob / 2 else -1
        seen.channels = min(
            max(seen.channels + step, rules.channel_range_low), rules.channel_range_high
        )


@kernel
def _redraw_regime(rules: Record, hidden: Record, channels: float, traffic: Record) -> None:
    if rules.has_error_prob_range:
        hidden.error_prob = _between(
            traffic, rules.error_prob_range_low, rules.error_prob_range_high
        )
    if rules.has_utilization_range:
        utilization = _between(traffic, rules.utilization_range_low, rules.utilization_range_high)
        if rules.has_channel_range:
            channels = (rules.channel_range_low + rules.channel_range_high) / 2
        hidden.arrival_rate = utilization * channels * (1 - hidden.error_prob) / math.e
    hidden.no_arrival_prob = math.exp(-hidden.arrival_rate)


@kernel
def _between(stream: Record, low: float, high: float) -> float:
    return low + (high - low) * uniform(stream)
