"""The slot of a lane with traffic classes.

Each class has a row of its own in `state.classes`, on which the usual stages run. Only placing,
receiving and granting are joint. The lane's own row has the shared counts, and the classes' sums.
"""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel import stages
from mcra_gym.channel.announcements import announce
from mcra_gym.channel.arrivals import draw_arrivals
from mcra_gym.channel.devices import draw_grants
from mcra_gym.channel.state import State, class_rows, of_lane
from mcra_gym.control.announcement import read_control
from mcra_gym.slot.own_receiver import DECODED, LaneReceiver, refuse_crowd
from mcra_gym.slot.placing import Offer, Placement, clear_channels, place_more, replicas_of
from mcra_gym.slot.reception import DELIVERED, FIRST_CLASS, Reception, jammed
from mcra_gym.slot.scratch import HEARD, REPLICAS, Scratch, channel_of, device_of
from mcra_gym.slot.stages import most_replicas, receive, saturating_senders
from mcra_gym.support.jit import Record, inline, kernel


@kernel
def start_classes(state: State, rules: Record, lane: int) -> None:
    classes = state.classes
    for row in class_rows(rules, lane):
        stages.start(classes, row)
        classes.seen[row].open_channels = state.seen[lane].channels
        _share_counts(state.seen[lane], classes.seen[row])
    _draw_and_gather(state, rules, lane)


@inline
def announce_classes(state: State, rules: Record, lane: int) -> None:
    """The lane's own announcement is that of its lead class, on every channel that is open."""
    classes, turns, seen = state.classes, state.turns, state.seen[lane]
    announce(state, rules, lane, read_control(turns[rules.lead_class].control))
    for place, row in enumerate(class_rows(rules, lane)):
        announce(classes, of_lane(classes.rules, row), row, read_control(turns[place].control))
        seen.open_channels = max(seen.open_channels, classes.seen[row].open_channels)


@inline
def advance_classes(state: State, rules: Record, lane: int) -> None:
    """Each class's control must be in `state.turns`."""
    classes, hidden, seen = state.classes, state.hidden[lane], state.seen[lane]
    announce_classes(state, rules, lane)
    is_jammed, replicas = False, 0
    for place, row in enumerate(class_rows(rules, lane)):
        turn = state.turns[place]
        turn.transmitters, turn.repeaters = stages.choose(classes, of_lane(classes.rules, row), row)
        offer = _offer(state, lane, row, turn.transmitters)
        turn.senders, saturates = saturating_senders(offer, rules.receiving.jams_at)
        is_jammed |= saturates and offer.channels == seen.open_channels
        replicas += turn.senders * most_replicas(offer)
    if replicas >= state.scratch.shape[1]:  # the simulator makes room for any slot within limits
        refuse_crowd(rules.receiving, state.scratch, replicas)
    stages.count_open(rules, hidden, seen)
    _play(state, rules, lane, is_jammed, state.scratch)
    stages.move_on(state, rules, lane)
    _draw_and_gather(state, rules, lane)


@inline
def _play(state: State, rules: Record, lane: int, is_jammed: bool, scratch: Scratch) -> None:
    """Place, receive, report and settle. The senders are numbered class after class."""
    classes, first_row = state.classes, lane * rules.class_count
    hidden, seen, outcomes = state.hidden[lane], state.seen[lane], state.outcomes[lane]
    receiver = LaneReceiver(
        rules.receiving, classes.hidden[first_row].receiver_stream, state.receiver_memory[lane]
    )
    is_skipped = is_jammed and rules.receiving.memory_size == 0
    for turn in state.turns:
        turn.senders *= not is_skipped
    placement, senders = _place(state, rules, lane, scratch)
    hidden.is_interrupted = True  # and it stays so if the receiver raises
    if not is_skipped:
        offer = Offer(senders, *stages.offer_of(state, rules, lane, 0, hidden.error_prob)[1:])
        reception = receive(placement, offer, receiver, scratch, outcomes)
    if is_jammed:
        reception = jammed(int(np.int64(seen.open_channels)), 0, outcomes)
    if reception.heard > classes.scratch.shape[1]:
        refuse_crowd(rules.receiving, state.scratch, placement.placed)
    hidden.is_interrupted = False
    if len(outcomes) > 0:
        _mark_classes(
            state.turns, placement.placed, rules.receiving.has_function, scratch, outcomes
        )
    stages.report(state, rules, lane, reception)
    draw_grants(
        classes.channel_streams[first_row], scratch[HEARD, : reception.heard], seen.delivered
    )
    _settle(state, rules, lane, scratch[HEARD, : seen.delivered])


@inline
def _offer(state: State, lane: int, row: int, transmitters: int) -> Offer:
    rules = of_lane(state.classes.rules, row)
    return stages.offer_of(state.classes, rules, row, transmitters, state.hidden[lane].error_prob)


@inline
def _place(state: State, rules: Record, lane: int, scratch: Scratch) -> tuple[Placement, int]:
    """Returns the number of senders too."""
    channels = int(np.int64(state.seen[lane].open_channels))
    uncollided = clear_channels(channels, not rules.receiving.has_function, scratch)
    placed, left, senders = 0, uncollided, 0
    for place, row in enumerate(class_rows(rules, lane)):
        turn, stream, before = state.turns[place], state.classes.channel_streams[row], placed
        offer = _offer(state, lane, row, turn.senders)
        placed, left, devices = place_more(stream, offer, senders, placed, left, scratch)
        turn.replicas_sent = (
            placed - before + replicas_of(stream, offer, turn.transmitters - devices)
        )
        senders += turn.senders
    return Placement(placed, placed, uncollided - left), senders


@inline
def _settle(state: State, rules: Record, lane: int, granted: NDArray[np.int64]) -> None:
    classes, first_sender = state.classes, 0
    for place, row in enumerate(class_rows(rules, lane)):
        turn, own = state.turns[place], 0
        for sender in granted:
            if first_sender <= sender < first_sender + turn.senders:
                classes.scratch[HEARD, own], own = sender - first_sender, own + 1
        first_sender += turn.senders
        _share_counts(state.seen[lane], classes.seen[row])
        classes.seen[row].delivered = own
        reception, own_rules = (
            Reception(0, 0, 0, own, turn.replicas_sent),
            of_lane(classes.rules, row),
        )
        stages.settle(classes, own_rules, row, turn.transmitters, turn.repeaters, reception)


@kernel
def _mark_classes(
    turns: NDArray[np.void],
    placed: int,
    has_function: bool,
    scratch: Scratch,
    outcomes: NDArray[np.int8],
) -> None:
    """For a picture, note on each channel with a delivery whose it was."""
    place, stop = 0, turns[0].senders
    for position in range(placed):
        replica = scratch[REPLICAS, position]
        while device_of(replica) >= stop:
            place, stop = place + 1, stop + turns[place + 1].senders
        is_decoded = not has_function or scratch[DECODED, position] != 0
        if is_decoded and outcomes[channel_of(replica)] == DELIVERED:
            outcomes[channel_of(replica)] = FIRST_CLASS + place


@inline
def _share_counts(seen: Record, of_class: Record) -> None:
    of_class.idle, of_class.single, of_class.collided = seen.idle, seen.single, seen.collided


@inline
def _draw_and_gather(state: State, rules: Record, lane: int) -> None:
    """Bring each class to the lane's coming slot, and make the lane's row their sum."""
    classes, hidden, seen = state.classes, state.hidden[lane], state.seen[lane]
    hidden.backlog = hidden.repeaters = hidden.arrivals = hidden.delivered = hidden.dropped = 0
    hidden.replicas_sent = hidden.asleep = hidden.devices_to_come = 0
    hidden.total_arrivals = hidden.total_delivered = hidden.total_dropped = 0
    hidden.total_backlog = hidden.total_replicas = hidden.total_attempts = hidden.total_delay = 0.0
    hidden.arrival_rate = seen.arrival_rate = 0.0
    for row in class_rows(rules, lane):
        own_rules, own, shown = of_lane(classes.rules, row), classes.hidden[row], classes.seen[row]
        shown.slot, shown.channels, shown.error_prob = seen.slot, seen.channels, seen.error_prob
        own.error_prob = hidden.error_prob
        draw_arrivals(classes, own_rules, row)
        seen.arrival_rate += shown.arrival_rate
        _add(own, own_rules.follows_devices, hidden)


@inline
def _add(own: Record, follows_devices: bool, sums: Record) -> None:
    sums.backlog += own.backlog
    sums.repeaters += own.repeaters
    sums.arrivals += own.arrivals
    sums.delivered += own.delivered
    sums.dropped += own.dropped
    sums.replicas_sent += own.replicas_sent
    sums.asleep += own.asleep
    sums.devices_to_come += own.devices_to_come
    sums.arrival_rate += own.arrival_rate
    sums.last_delivery = max(sums.last_delivery, own.last_delivery)
    sums.total_arrivals += own.total_arrivals
    sums.total_delivered += own.total_delivered
    sums.total_dropped += own.total_dropped
    sums.total_backlog += own.total_backlog
    sums.total_replicas += own.total_replicas
    sums.total_attempts += own.total_attempts
    # Where devices are only counted, Little's law gives their delays.
    sums.total_delay += (
        own.total_delay if follows_devices else own.total_backlog + own.total_delivered
    )
