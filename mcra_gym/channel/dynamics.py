"""How one lane starts, and how it moves from slot to slot."""

import math

import numpy as np

from mcra_gym.channel import devices, population
from mcra_gym.channel.announcements import announce, has_law_in_force
from mcra_gym.channel.arrivals import draw_arrivals as draw_arrivals
from mcra_gym.channel.arrivals import move_channels, redraw_conditions
from mcra_gym.channel.state import IN_FORCE, IS_LAW, STEADY, State, of_lane
from mcra_gym.slot.fused import fused_count
from mcra_gym.slot.own_receiver import LaneReceiver
from mcra_gym.slot.placing import Offer
from mcra_gym.slot.receiver import ReceiverError
from mcra_gym.slot.reception import Reception, reported_counts
from mcra_gym.slot.scratch import HEARD, WORD
from mcra_gym.slot.stages import place_and_receive
from mcra_gym.slot.streams import below, binomial, uniform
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
        hidden.is_interrupted, hidden.age, hidden.total_age = False, 0, 0.0
        if rules.has_population:
            population.start(state.devices[lane], rules, hidden)
        for entry in range(state.receiver_memory.shape[1]):
            state.receiver_memory[lane, entry] = 0.0
        for row in range(state.laws.shape[1] if state.laws.shape[2] > 0 else 0):
            state.laws[lane, row, IS_LAW] = 0.0
        redraw_conditions(rules, hidden, seen.channels, traffic)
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
def advance_lane(
    state: State, lane: int, p: float, replicas: int, beyond_paper: bool, has_stages: bool
) -> None:
    """Announce (p, K), play one slot, and draw the arrivals of the next.

    `beyond_paper` is a switch, which may be off in the paper's model on up to 64 channels.
    `has_stages` is that of `place_and_receive`.
    """
    rules, hidden, seen = of_lane(state.rules, lane), state.hidden[lane], state.seen[lane]
    if beyond_paper:
        refuse_interrupted(hidden)
    announce(state, rules, lane, p, replicas, beyond_paper)
    transmitters, repeaters = _choose(state, rules, lane, beyond_paper)
    reception = _place_and_receive(state, rules, lane, transmitters, beyond_paper, has_stages)
    report(rules, seen, reception, beyond_paper)
    settle(state, rules, lane, transmitters, repeaters, reception, beyond_paper)
    move_on(state, rules, lane, beyond_paper)


@inline
def refuse_interrupted(hidden: Record) -> None:
    if hidden.is_interrupted:
        raise ReceiverError("the receiver failed in the middle of a slot: reset the environment")


@inline
def active_devices(hidden: Record) -> int:
    """N of the coming slot: the ready devices."""
    return int(hidden.backlog + hidden.arrivals + hidden.repeaters - hidden.asleep)


@inline
def _choose(state: State, rules: Record, lane: int, beyond_paper: bool) -> tuple[int, int]:
    """How many transmit, and, where devices are alike, how many of those are repeaters."""
    hidden, seen, stream = state.hidden[lane], state.seen[lane], state.channel_streams[lane]
    if beyond_paper and rules.follows_devices:
        if not rules.has_population:
            devices.enrol(state.devices[lane], rules, hidden, seen.slot)
        return devices.choose(state.devices[lane], rules, hidden, stream, seen.p, seen.slot), 0
    waiting = binomial(stream, hidden.backlog + hidden.arrivals, seen.p)
    repeaters = binomial(stream, hidden.repeaters, seen.p) if beyond_paper else 0
    return waiting + repeaters, repeaters


@inline
def _place_and_receive(
    state: State, rules: Record, lane: int, transmitters: int, beyond_paper: bool, has_stages: bool
) -> Reception:
    hidden, seen, stream = state.hidden[lane], state.seen[lane], state.channel_streams[lane]
    scratch, outcomes = state.scratch, state.outcomes[lane]
    replicas, channels = int(np.int64(seen.replicas)), int(np.int64(seen.channels))
    if beyond_paper and (rules.needs_detail or channels > WORD or state.laws.shape[2] > 0):
        attempts = state.devices[lane, : transmitters * rules.power_ramping]["coming_attempt"]
        law = state.laws[lane, IN_FORCE, : state.laws.shape[2] * has_law_in_force(state, lane)]
        numbers = state.devices[lane, : transmitters * rules.has_population]["ready"]
        offer = Offer(transmitters, replicas, law, channels, hidden.error_prob, attempts, numbers)
        receiver = LaneReceiver(
            rules.receiving, hidden.receiver_stream, state.receiver_memory[lane]
        )
        hidden.is_interrupted = True  # and it stays so if the receiver raises
        reception = place_and_receive(stream, offer, receiver, scratch, outcomes, has_stages)
        hidden.is_interrupted = False
        return reception
    return fused_count(
        stream, transmitters, replicas, channels, hidden.error_prob, scratch, outcomes
    )


@inline
def report(rules: Record, seen: Record, reception: Reception, beyond_paper: bool) -> None:
    """Write what the base station makes of the slot."""
    single, collided, delivered = reception.single, reception.collided, reception.heard
    if beyond_paper:
        single, collided = reported_counts(
            reception, rules.errors_as_collisions, rules.collisions_as_idle
        )
        delivered = min(delivered, rules.grants) if rules.has_grants else delivered
    seen.idle = seen.channels - single - collided
    seen.single, seen.collided, seen.delivered = single, collided, delivered


@inline
def settle(
    state: State,
    rules: Record,
    lane: int,
    transmitters: int,
    repeaters: int,
    reception: Reception,
    beyond_paper: bool,
) -> None:
    """Give each device its fate, and keep the totals."""
    hidden, seen, stream = state.hidden[lane], state.seen[lane], state.channel_streams[lane]
    waiting = hidden.backlog + hidden.arrivals
    if beyond_paper and rules.follows_devices:
        table, heard = state.devices[lane], state.scratch[HEARD, : reception.heard]
        if rules.has_population:
            population.settle(table, rules, hidden, seen, stream, transmitters, heard)
        else:
            devices.settle(table, rules, hidden, seen, stream, transmitters, heard)
        waiting -= hidden.dropped
    else:
        hidden.delivered = granted = seen.delivered
        hidden.total_attempts += transmitters - repeaters
        if beyond_paper and rules.feedback_loss > 0:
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


@kernel
def _first_deliveries(stream: Record, granted: int, waiting: int, transmitters: int) -> int:
    """How many of those granted were waiting, and no repeaters. All transmitters are alike."""
    first = 0
    for drawn in range(granted):
        first += below(stream, transmitters - drawn) < waiting - first
    return first


@inline
def move_on(state: State, rules: Record, lane: int, beyond_paper: bool) -> None:
    hidden, seen, traffic = state.hidden[lane], state.seen[lane], state.traffic_streams[lane]
    seen.slot += 1
    if beyond_paper and rules.has_channel_range:
        move_channels(rules, seen, traffic)
    redraws = rules.has_utilization_range or rules.has_error_prob_range
    if beyond_paper and redraws and uniform(traffic) < 1 / rules.redraw_slots:
        redraw_conditions(rules, hidden, seen.channels, traffic)
    draw_arrivals(state, rules, lane, beyond_paper)
