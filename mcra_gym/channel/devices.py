"""Single devices, for the rules under which they are not all alike.

A lane has a table of them, and finds each without a search: a ready one through a list, a
sleeping one on the alarm of the slot in which it wakes, and the oldest at the head of a queue. So
a slot costs in proportion to the devices that act in it. In a population, row d is device d for
good. Otherwise a row is taken on arrival, and is free again once its device has left.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.slot.streams import below, binomial, uniform
from mcra_gym.support.jit import Record, inline, kernel, record_type

NOBODY = -1
# In the place of a position among the ready. A row that has expired is still on an alarm.
ABSENT, ASLEEP, EXPIRED = -1, -2, -3

# A row describes a device. The columns from `ready` to `delay` are lists that only share the
# table's growth. What only a population uses comes last, where it is least in the cache's way.
DEVICE = record_type(
    arrival="i8",
    attempts="i4",
    position="i4",  # among the ready
    next="i4",  # on the same alarm, or among the free rows
    older="i4",
    newer="i4",
    is_delivered="?",  # if it is still there, it has missed the acknowledgement
    is_acknowledged="?",  # in its last attempt
    sent="i2",  # replicas in the last slot, where devices choose for themselves
    ready="i4",  # the ready devices; while a slot is played, its transmitters come first
    coming_attempt="i4",  # of each transmitter, under power ramping
    alarm="i4",  # by slot modulo the rules' `alarms`: the first device that wakes then
    delay="i4",  # of each device delivered in the last slot
    newest_delivered="i8",  # in a population, the slot in which that message was made
    deliveries="i8",  # in a population
)

Table = NDArray[np.void]


@kernel
def clear(table: Table, rules: Record, hidden: Record) -> None:
    hidden.ready = hidden.rows_used = hidden.rows_taken = 0
    hidden.free_row = hidden.oldest = hidden.newest = NOBODY
    for alarm in range(rules.alarms):
        table[alarm].alarm = NOBODY


@kernel
def enrol(table: Table, rules: Record, hidden: Record, slot: int) -> None:
    """Give the slot's new devices their rows. In slot 0, the initial backlog is new too."""
    for _ in range(hidden.arrivals + hidden.backlog * (slot == 0)):
        row = hidden.free_row
        if row == NOBODY:
            row, hidden.rows_used = hidden.rows_used, hidden.rows_used + 1
        else:
            hidden.free_row = table[row].next
        hidden.rows_taken += 1
        table[row].is_acknowledged = False
        begin_message(table, rules, hidden, row, slot)
        make_ready(table, hidden, row)


@inline
def begin_message(table: Table, rules: Record, hidden: Record, row: int, slot: int) -> None:
    device = table[row]
    device.arrival, device.attempts, device.is_delivered = slot, 0, False
    if rules.has_lifetime:
        device.older, device.newer = hidden.newest, NOBODY
        _link(table, hidden, hidden.newest, row)
        hidden.newest = row


@inline
def end_message(table: Table, rules: Record, hidden: Record, row: int) -> None:
    """Take the row out of the queue by age."""
    if rules.has_lifetime:
        device = table[row]
        _link(table, hidden, device.older, device.newer)
        if device.newer == NOBODY:
            hidden.newest = device.older
        else:
            table[device.newer].older = device.older


@kernel
def choose(table: Table, rules: Record, hidden: Record, stream: Record, p: float, slot: int) -> int:
    """Bring those who transmit to the front of the ready list, and return their number."""
    transmitters = _draw_transmitters(table, rules, hidden, stream, p, slot)
    for position in range(transmitters if rules.power_ramping else 0):
        table[position].coming_attempt = table[table[position].ready].attempts + 1
    return transmitters


@inline
def _draw_transmitters(
    table: Table, rules: Record, hidden: Record, stream: Record, p: float, slot: int
) -> int:
    if rules.has_barring_slots:
        for position in range(hidden.ready - 1, -1, -1):
            row = table[position].ready
            if table[row].attempts == 0 and uniform(stream) >= p:
                wait = math.ceil((0.7 + 0.6 * uniform(stream)) * rules.barring_slots)
                _sleep(table, rules, hidden, row, slot + wait)
        return int(hidden.ready)
    transmitters = binomial(stream, int(np.int64(hidden.ready)), p)
    for position in range(transmitters if transmitters < hidden.ready else 0):
        swap_ready(table, position, position + below(stream, hidden.ready - position))
    return transmitters


@kernel
def settle(
    table: Table,
    rules: Record,
    hidden: Record,
    seen: Record,
    stream: Record,
    transmitters: int,
    heard: NDArray[np.int64],
) -> None:
    """Tell each transmitter its fate. `heard` has the positions of those that were heard."""
    slot, granted = seen.slot, heard[: seen.delivered]
    draw_grants(stream, heard, len(granted))
    hidden.delivered, hidden.dropped = 0, hidden.replaced
    for grant in range(len(granted)):
        granted[grant] = row = table[granted[grant]].ready
        if not table[row].is_delivered:
            _deliver(table, rules, hidden, row, slot)
        is_lost = rules.feedback_loss > 0 and uniform(stream) < rules.feedback_loss
        table[row].is_acknowledged = not is_lost
    # From the back, so that a gap is always filled by a device that has had its turn.
    for position in range(transmitters - 1, -1, -1):
        row = table[position].ready
        table[row].attempts += 1
        if table[row].is_acknowledged:
            if not rules.has_population:
                _leave(table, rules, hidden, row)
        elif table[row].attempts == rules.max_attempts:
            _leave(table, rules, hidden, row)
        elif rules.backoff_high > 0:
            wait = rules.backoff_low + below(stream, seen.backoff - rules.backoff_low + 1)
            _sleep(table, rules, hidden, row, slot + 1 + wait)
    if rules.has_population:  # its trajectories have them leave in the order of their grants
        for grant in range(len(granted)):
            device = table[granted[grant]]
            device.is_acknowledged = device.sent > 0  # only a device that chose is shown it
            _leave(table, rules, hidden, granted[grant])
    while hidden.oldest != NOBODY and table[hidden.oldest].arrival + rules.lifetime <= slot + 1:
        _leave(table, rules, hidden, hidden.oldest)
    hidden.total_dropped += hidden.dropped
    _wake(table, rules, hidden, slot + 1)


@inline
def _deliver(table: Table, rules: Record, hidden: Record, row: int, slot: int) -> None:
    """The base station has the message for the first time."""
    device, delay = table[row], slot - table[row].arrival + 1
    table[hidden.delivered].delay = min(delay, 2**31 - 1)
    hidden.delivered += 1
    hidden.repeaters += 1
    hidden.total_delay += delay
    hidden.total_attempts += device.attempts + 1
    device.is_delivered = True
    if rules.has_population:
        hidden.age -= device.arrival - device.newest_delivered
        device.newest_delivered = device.arrival
        device.deliveries += 1


@inline
def draw_grants(stream: Record, heard: NDArray[np.int64], grants: int) -> None:
    """Bring those who are granted to the front of `heard`. Too few grants go by lot."""
    for grant in range(grants if grants < len(heard) else 0):
        other = grant + below(stream, len(heard) - grant)
        heard[grant], heard[other] = heard[other], heard[grant]


@inline
def _wake(table: Table, rules: Record, hidden: Record, slot: int) -> None:
    row, table[slot % rules.alarms].alarm = table[slot % rules.alarms].alarm, NOBODY
    while row != NOBODY:
        following = table[row].next
        if table[row].position == EXPIRED:
            _free(table, rules, hidden, row)
        else:
            hidden.asleep -= 1
            make_ready(table, hidden, row)
        row = following


@inline
def _sleep(table: Table, rules: Record, hidden: Record, row: int, until: int) -> None:
    _unready(table, hidden, row)
    alarm = table[until % rules.alarms]
    table[row].position, table[row].next, alarm.alarm = ASLEEP, alarm.alarm, row
    hidden.asleep += 1


@kernel
def _leave(table: Table, rules: Record, hidden: Record, row: int) -> None:
    """A device that leaves before it was ever delivered is dropped."""
    device = table[row]
    hidden.repeaters -= device.is_delivered
    hidden.dropped += not device.is_delivered
    end_message(table, rules, hidden, row)
    if device.position == ASLEEP:  # its alarm still points to the row, and frees it later
        device.position, hidden.asleep = EXPIRED, hidden.asleep - 1
    else:
        _unready(table, hidden, row)
        _free(table, rules, hidden, row)


@inline
def _link(table: Table, hidden: Record, older: int, newer: int) -> None:
    if older == NOBODY:
        hidden.oldest = newer
    else:
        table[older].newer = newer


@inline
def _free(table: Table, rules: Record, hidden: Record, row: int) -> None:
    table[row].position = ABSENT
    if not rules.has_population:
        table[row].next, hidden.free_row = hidden.free_row, row
        hidden.rows_taken -= 1


@inline
def make_ready(table: Table, hidden: Record, row: int) -> None:
    _put(table, row, hidden.ready)
    hidden.ready += 1


@inline
def _unready(table: Table, hidden: Record, row: int) -> None:
    hidden.ready -= 1
    _put(table, table[hidden.ready].ready, table[row].position)


@inline
def swap_ready(table: Table, position: int, other: int) -> None:
    first, second = table[position].ready, table[other].ready
    _put(table, second, position)
    _put(table, first, other)


@inline
def _put(table: Table, row: int, position: int) -> None:
    table[position].ready, table[row].position = row, position
