"""Plays many slots of a given number of transmitters, through the simulator's own stages."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.slot.fused import fused_in_detail
from mcra_gym.slot.own_receiver import LOOKS, LaneReceiver, Memory
from mcra_gym.slot.placing import Offer
from mcra_gym.slot.receiver import Receiver
from mcra_gym.slot.receiver_code import receiving_record
from mcra_gym.slot.reception import Reception, reported_counts
from mcra_gym.slot.replica_law import Law
from mcra_gym.slot.scratch import (
    LOADS,
    REPLICAS,
    WORD,
    Scratch,
    channel_of,
    is_intact,
    load_of,
    new_scratch,
)
from mcra_gym.slot.stages import needs_stages, place_and_receive
from mcra_gym.slot.streams import STREAM, below, seed_streams
from mcra_gym.support.jit import Record, allocating, inline

Array = NDArray[np.float64]
Integers = NDArray[np.int64]


class Physics(NamedTuple):
    """All that decides a slot, once its transmitters and their K are given."""

    channels: int
    error_prob: float
    cancellation: bool = False
    receiver: Receiver | None = None  # a snapshot

    @property
    def is_sampled(self) -> bool:
        """Only the collision channel has formulas."""
        return self.cancellation or self.receiver is not None


class Reporting(NamedTuple):
    """How the base station miscounts the channels."""

    errors_as_collisions: bool = False
    collisions_as_idle: bool = False


class Tally(NamedTuple):
    """Sums over slots, with a row for each number of transmitters. A table may have no columns."""

    total_heard: Array
    heard: Array  # [row, `counts_class`, devices heard]
    counts: Array  # [row, `outcome_index`], as they are reported
    distorted: Array  # slots whose report differs from the collision channel's


@inline
def outcome_index(busy: int, single: int) -> int:
    return busy * (busy + 1) // 2 + single


@inline
def counts_class(single: int, busy: int, modulus: int) -> int:
    """The two counts modulo a small number, which keeps a table small.

    For a given number of transmitters each count varies by only a few, so little is lost.
    """
    return single % modulus * modulus + busy % modulus


class _LaneArrays(NamedTuple):
    receiving: NDArray[np.void]
    streams: NDArray[np.void]
    memory: Memory
    scratch: Scratch


class _Lane(_LaneArrays):
    has_stages = True  # a switch, as in the simulator's `State`


class _FusedLane(_Lane):
    has_stages = False


class Sampler:
    """Its slots follow from a fixed seed. A receiver's memory runs on from each to the next."""

    def __init__(
        self,
        physics: Physics,
        replicas: int,
        reporting: Reporting | None = None,
        law: Law | None = None,
    ) -> None:
        self.physics, self.replicas = physics, replicas
        self._has_law, self._law = law is not None, np.zeros(0) if law is None else law
        self._reporting = reporting or Reporting()
        self._receiving = receiving_record(physics.receiver, physics.cancellation, physics.channels)
        self._streams = np.zeros(2, STREAM)
        seed_streams(self._streams, np.array([2 * replicas, 2 * replicas + 1], np.uint64), 3)
        self._memory = np.zeros(physics.receiver.memory if physics.receiver else 0)
        self._scratch = new_scratch(physics.channels)

    def slots_in(self, seconds: Array | float, senders: Integers) -> Integers:
        """By a fixed estimate of a slot's cost, so that results do not depend on the machine."""
        fixed, each = 3e-8, 5e-9 if self.physics.channels <= WORD else 2.5e-8
        if self.physics.receiver and self._receiving["compiled"][0]:
            fixed, each = 3e-7, 2.5e-8
        elif self.physics.receiver:  # a sixth of its cost: it gets more time, and still fewer slots
            fixed, each = 6e-6, 2.5e-8
        slots = seconds / (fixed + each * senders * self.replicas)
        return np.maximum(slots, 4).astype(np.int64)

    def mean_heard(self, senders: Integers, slots: Integers) -> Array:
        return self.tally(senders, slots, 0).total_heard / slots

    def tally(self, senders: Integers, slots: Integers, modulus: int) -> Tally:
        """`slots[row]` slots of `senders[row]` transmitters. A modulus of 0 fills no table."""
        rows, (channels, error_prob, *_) = len(senders), self.physics
        most_heard = max(int(senders.max()), channels) if self.physics.receiver else channels
        has_counts = modulus > 0 and bool(
            self.physics.receiver or self._reporting.collisions_as_idle
        )
        tally = Tally(
            np.zeros(rows),
            np.zeros((rows, modulus**2, most_heard + 1)),
            np.zeros((rows, (channels + 1) * (channels + 2) // 2 * has_counts)),
            np.zeros(rows),
        )
        replicas = self.replicas, self._has_law, self._law
        slot = *replicas, channels, float(error_prob), self._reporting
        has_stages = self._has_law or needs_stages(self._receiving[0], channels)
        kind = _Lane if has_stages else _FusedLane
        lane = kind(self._receiving, self._streams, self._memory, self._scratch)
        for row in range(rows):  # a row at a time, so that Ctrl-C is heard
            _play(lane, int(senders[row]), *slot, int(slots[row]), modulus, has_counts, tally, row)
        return tally


@allocating
def _play(
    lane: _Lane,
    senders: int,
    replicas: int,
    has_law: bool,
    law: Law,
    channels: int,
    error_prob: float,
    reporting: Reporting,
    slots: int,
    modulus: int,
    has_counts: bool,
    tally: Tally,
    row: int,
) -> None:
    receiving, streams, memory, scratch = lane
    population = receiving[0].population
    # With a stride, as in the simulator, so that its compiled code is shared.
    numbers = np.zeros(2 * max(senders, population) * (population > 0), np.int32)[::2]
    for place in range(len(numbers)):
        numbers[place] = place
    offer = Offer(senders, replicas, has_law, law, channels, error_prob, False, numbers, numbers)
    receiver = LaneReceiver(receiving[0], streams[1], memory)
    no_outcomes = np.zeros(0, np.int8)
    total_heard, heard, counts, distorted = tally
    errors_as_collisions, collisions_as_idle = reporting
    for _ in range(slots):
        if lane.has_stages:
            if population > 0:
                _draw_numbers(streams[0], numbers, senders, population)
            reception = place_and_receive(streams[0], offer, receiver, scratch, no_outcomes)
        else:
            cancels = receiving[0].cancellation
            reception = fused_in_detail(streams[0], offer, cancels, scratch, no_outcomes)
        total_heard[row] += reception.heard
        single, collided = reported_counts(reception, errors_as_collisions, collisions_as_idle)
        if modulus > 0:
            heard[row, counts_class(single, single + collided, modulus), reception.heard] += 1
        if has_counts:
            counts[row, outcome_index(single + collided, single)] += 1
            if collisions_as_idle:
                distorted[row] += 1
            elif lane.has_stages and senders * replicas < receiving[0].jams_at * channels:
                distorted[row] += _is_distorted(reception, channels, errors_as_collisions, scratch)


@inline
def _draw_numbers(
    stream: Record, numbers: NDArray[np.int32], senders: int, population: int
) -> None:
    """Bring a uniform choice of the population's devices to the front.

    Planner's model has no last device, so it also asks for more senders. Their numbers repeat.
    """
    for place in range(min(senders, population)):
        other = place + below(stream, population - place)
        numbers[place], numbers[other] = numbers[other], numbers[place]
    for place in range(population, senders):
        numbers[place] = numbers[place - population]


@inline
def _is_distorted(
    reception: Reception, channels: int, errors_as_collisions: bool, scratch: Scratch
) -> bool:
    for channel in range(channels):
        if scratch[LOOKS, channel] != min(load_of(scratch[LOADS, channel]), 2):
            return True
    corrupted = 0
    for replica in scratch[REPLICAS, : reception.replicas_sent]:
        corrupted += load_of(scratch[LOADS, channel_of(replica)]) == 1 and not is_intact(replica)
    return errors_as_collisions and corrupted != reception.corrupted
