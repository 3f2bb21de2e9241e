"""The stages of a slot that concern one row of a `State`: a lane, or one of its classes."""

import math

import numpy as np

from mcra_gym.channel import devices, population
from mcra_gym.channel.announcements import start_announcements
from mcra_gym.channel.arrivals import move_channels, redraw_conditions
from mcra_gym.channel.state import STEADY, State, of_lane
from mcra_gym.control.announcement import NO_LAW
from mcra_gym.slot.placing import Offer
from mcra_gym.slot.reception import Reception, reported_counts
from mcra_gym.slot.scratch import HEARD
from mcra_gym.slot.streams import below, binomial, uniform
from mcra_gym.support.jit import Record, inline, kernel


@kernel
def start(state: State, lane: int) -> None:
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
    hidden.total_dropped = hidden.dropped = hidden.asleep = hidden.replaced = 0
    hidden.devices_to_come = rules.devices
    hidden.no_arrival_prob = math.exp(-hidden.arrival_rate)
    if state.is_beyond_paper:
        hidden.is_interrupted, hidden.age, hidden.total_age, hidden.total_open = False, 0, 0.0, 0
        if rules.follows_devices:
            devices.clear(state.devices[lane], rules, hidden)
        if rules.has_population:
            population.start(state.devices[lane], rules, hidden)
        for entry in range(state.receiver_memory.shape[1]):
            state.receiver_memory[lane, entry] = 0.0
        redraw_conditions(rules, hidden, seen.channels, traffic)
    if state.is_beyond_paper and rules.has_channel_range:
        choices = rules.channel_range_high - rules.channel_range_low + 1
        seen.channels = rules.channel_range_low + below(traffic, choices)
    rate_is_public = rules.traffic == STEADY and not rules.has_utilization_range
    seen.arrival_rate = hidden.arrival_rate if rate_is_public else math.nan
    seen.error_prob = math.nan if rules.has_error_prob_range else hidden.error_prob
    seen.slot = seen.single = seen.collided = seen.delivered = 0
    seen.idle = seen.channels
    start_announcements(state, rules, lane)


@inline
def choose(state: State, rules: Record, lane: int) -> tuple[int, int]:
    """How many transmit, and, where devices are alike, how many of those are repeaters."""
    hidden, seen, stream = state.hidden[lane], state.seen[lane], state.channel_streams[lane]
    if state.is_beyond_paper and rules.follows_devices:
        if not rules.has_population:
            devices.enrol(state.devices[lane], rules, hidden, seen.slot)
        return devices.choose(state.devices[lane], rules, hidden, stream, seen.p, seen.slot), 0
    waiting = binomial(stream, hidden.backlog + hidden.arrivals, seen.p)
    repeaters = binomial(stream, hidden.repeaters, seen.p) if state.is_beyond_paper else 0
    return waiting + repeaters, repeaters


@inline
def offer_of(state: State, rules: Record, lane: int, transmitters: int, error_prob: float) -> Offer:
    seen, front = state.seen[lane], state.devices[lane, :transmitters]
    return Offer(
        transmitters,
        int(np.int64(seen.replicas)),
        seen.law != NO_LAW,
        state.laws[max(seen.law, 0)],
        int(np.int64(seen.open_channels)),
        error_prob,
        rules.power_ramping,
        front["coming_attempt"],
        front["ready"],
    )


@inline
def report(state: State, rules: Record, lane: int, reception: Reception) -> None:
    """Write what the base station makes of the slot."""
    single, collided, delivered = reception.single, reception.collided, reception.heard
    if state.is_beyond_paper:
        single, collided = reported_counts(
            reception, rules.errors_as_collisions, rules.collisions_as_idle
        )
        delivered = min(delivered, rules.grants) if rules.has_grants else delivered
    seen = state.seen[lane]
    seen.idle = seen.open_channels - single - collided
    seen.single, seen.collided, seen.delivered = single, collided, delivered


@inline
def settle(
    state: State,
    rules: Record,
    lane: int,
    transmitters: int,
    repeaters: int,
    reception: Reception,
) -> None:
    """Give each device its fate, and keep the totals."""
    hidden, seen, stream = state.hidden[lane], state.seen[lane], state.channel_streams[lane]
    waiting = hidden.backlog + hidden.arrivals
    if state.is_beyond_paper:
        count_open(rules, hidden, seen)
    if state.is_beyond_paper and rules.follows_devices:
        table, heard = state.devices[lane], state.scratch[HEARD, : reception.heard]
        devices.settle(table, rules, hidden, seen, stream, transmitters, heard)
        hidden.age += rules.population
        hidden.total_age += hidden.age
        waiting -= hidden.dropped
    else:
        hidden.delivered = granted = seen.delivered
        hidden.total_attempts += transmitters - repeaters
        if state.is_beyond_paper and rules.feedback_loss > 0:
            first = _first_deliveries(stream, granted, transmitters - repeaters, transmitters)
            hidden.repeaters += binomial(stream, granted, rules.feedback_loss) - (granted - first)
            hidden.delivered = first
    delivered = hidden.delivered
    hidden.backlog, hidden.replicas_sent = waiting - delivered, reception.replicas_sent
    hidden.last_delivery = max(hidden.last_delivery, (seen.slot + 1) * (delivered > 0))
    hidden.total_backlog += hidden.backlog
    hidden.total_arrivals += hidden.arrivals
    hidden.total_delivered += delivered
    hidden.total_replicas += hidden.replicas_sent


@inline
def count_open(rules: Record, hidden: Record, seen: Record) -> None:
    if rules.controls_channels or rules.channel_price > 0:
        is_in_use = hidden.backlog + hidden.arrivals > 0 or seen.slot < rules.traffic_end
        hidden.total_open += seen.open_channels * is_in_use


@kernel
def _first_deliveries(stream: Record, granted: int, waiting: int, transmitters: int) -> int:
    """How many of those granted were waiting, and no repeaters. All transmitters are alike."""
    first = 0
    for drawn in range(granted):
        first += below(stream, transmitters - drawn) < waiting - first
    return first


@inline
def move_on(state: State, rules: Record, lane: int) -> None:
    """To the next slot, and its M, load and γ."""
    hidden, seen, traffic = state.hidden[lane], state.seen[lane], state.traffic_streams[lane]
    seen.slot += 1
    if state.is_beyond_paper and rules.has_channel_range:
        move_channels(rules, seen, traffic)
    redraws = rules.has_utilization_range or rules.has_error_prob_range
    if state.is_beyond_paper and redraws and uniform(traffic) < 1 / rules.redraw_slots:
        redraw_conditions(rules, hidden, seen.channels, traffic)
