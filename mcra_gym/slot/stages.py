"""Place, then receive: the two stages of a slot that the simulator and the sampled laws share."""

import numpy as np

from mcra_gym.slot.cancellation import receive_cancelling
from mcra_gym.slot.collision import receive_alone
from mcra_gym.slot.fused import fused_in_detail
from mcra_gym.slot.own_receiver import LaneReceiver, receive_by_function, refuse_crowd
from mcra_gym.slot.placing import Offer, Placement, place, replicas_of
from mcra_gym.slot.reception import Outcomes, Reception, jammed
from mcra_gym.slot.replica_law import mean_replicas
from mcra_gym.slot.scratch import HEARD, ROWS, WORD, Scratch
from mcra_gym.support.jit import Record, allocating, inline

MAX_REPLICAS = 10_000_000  # in a slot that is not known to be jammed


@inline
def place_and_receive(
    stream: Record, offer: Offer, receiver: LaneReceiver, scratch: Scratch, outcomes: Outcomes
) -> Reception:
    kind = receiver.kind
    if offer.has_law or _needs_stages(kind, offer.channels):
        return _unless_jammed(stream, offer, receiver, scratch, outcomes)
    return fused_in_detail(stream, offer, kind.cancellation, scratch, outcomes)


def needs_stages(kind: Record, channels: int) -> bool:
    """Whether the slot of this receiver is beyond `slot.fused`, even with a common K."""
    # Fused cancelling finds the same devices in another order, which would change who is granted.
    order_matters = kind["cancellation"] and kind["lists_heard"]
    return bool(channels > WORD or kind["has_function"] or order_matters)


_needs_stages = inline(needs_stages)


@inline
def _unless_jammed(
    stream: Record, offer: Offer, receiver: LaneReceiver, scratch: Scratch, outcomes: Outcomes
) -> Reception:
    senders, is_jammed = saturating_senders(offer, receiver.kind.jams_at)
    # A receiver with memory must run in every slot, so in a jam it is called with those senders.
    if not is_jammed or receiver.kind.memory_size > 0:
        reception = _in_room(stream, Offer(senders, *offer[1:]), receiver, scratch, outcomes)
        if not is_jammed:
            return reception
    return jammed(offer.channels, replicas_of(stream, offer, offer.transmitters), outcomes)


@inline
def saturating_senders(offer: Offer, jams_at: float) -> tuple[int, bool]:
    """All transmitters, or the fewest that jam the offer's channels, and whether they jam them."""
    each = mean_replicas(offer.law, offer.channels) if offer.has_law else offer.replicas
    jam = jams_at * offer.channels
    if offer.transmitters * each < jam:
        return offer.transmitters, False
    return min(int(jam / each) + 1, offer.transmitters), True


@inline
def most_replicas(offer: Offer) -> int:
    """Of one device."""
    return min(len(offer.law) - 1, offer.channels) if offer.has_law else offer.replicas


@inline
def in_stages(
    stream: Record, offer: Offer, receiver: LaneReceiver, scratch: Scratch, outcomes: Outcomes
) -> Reception:
    placement = place(stream, offer, not receiver.kind.has_function, scratch)
    return receive(placement, offer, receiver, scratch, outcomes)


@inline
def receive(
    placement: Placement, offer: Offer, receiver: LaneReceiver, scratch: Scratch, outcomes: Outcomes
) -> Reception:
    if receiver.kind.has_function:
        return receive_by_function(placement, offer, receiver, scratch, outcomes)
    if receiver.kind.cancellation:
        return receive_cancelling(placement, offer.channels, scratch, outcomes)
    return receive_alone(placement, offer.channels, scratch, outcomes)


@inline
def _in_room(
    stream: Record, offer: Offer, receiver: LaneReceiver, scratch: Scratch, outcomes: Outcomes
) -> Reception:
    """`in_stages`, in a scratch of its own where the shared one might be too small."""
    most = offer.transmitters * most_replicas(offer)
    if most < scratch.shape[1]:
        return in_stages(stream, offer, receiver, scratch, outcomes)
    if receiver.kind.has_function and most > MAX_REPLICAS:
        refuse_crowd(receiver.kind, scratch, most)
    return _in_larger_scratch(stream, offer, receiver, scratch, outcomes, most + 1)


@allocating
def _in_larger_scratch(
    stream: Record,
    offer: Offer,
    receiver: LaneReceiver,
    scratch: Scratch,
    outcomes: Outcomes,
    width: int,
) -> Reception:
    larger = np.empty((ROWS, width), np.int64)
    reception = in_stages(stream, offer, receiver, larger, outcomes)
    if reception.heard > scratch.shape[1]:
        refuse_crowd(receiver.kind, scratch, reception.replicas_sent)
    for position in range(reception.heard):
        scratch[HEARD, position] = larger[HEARD, position]
    return reception
