"""A population: N devices with fixed numbers, each of which holds at most one message.

Row d of a lane's table of devices is device d for good, and it is on the ready list while it holds
a message. Under (p, K), a slot so costs in proportion to the devices that act in it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.devices import NOBODY, Table, draw_grants, make_ready, unready
from mcra_gym.slot.streams import uniform
from mcra_gym.support.jit import Record, inline, outline


@outline
def start(table: Table, rules: Record, hidden: Record) -> None:
    """No device has a message, and each has an age of 1."""
    hidden.rows_used = hidden.age = rules.population
    for number in range(rules.population):
        device = table[number]
        device.position, device.newest_delivered, device.deliveries = NOBODY, -1, 0
        device.sent, device.is_acknowledged = 0, False


@inline
def has_message(device: Record) -> bool:
    return bool(device.position != NOBODY)


@inline
def age_of(device: Record, coming_slot: int) -> int:
    return int(coming_slot - device.newest_delivered)


@outline
def draw_messages(table: Table, rules: Record, hidden: Record, traffic: Record, slot: int) -> None:
    """Give each device a message with the same chance, by drawing the gaps between those hit."""
    chance = hidden.arrival_rate / rules.population
    is_saturated = chance > 1 - 1e-9
    gap_scale = 0.0 if is_saturated else 1 / math.log1p(-chance)
    number, arrivals, held = 0, 0, hidden.ready
    while chance > 0:
        if not is_saturated:
            number += int(min(math.log(1 - uniform(traffic)) * gap_scale, rules.population))
        if number >= rules.population:
            break
        device = table[number]
        device.arrival, device.attempts = slot, 0
        if not has_message(device):
            make_ready(table, hidden, number)
        number, arrivals = number + 1, arrivals + 1
    replaced = arrivals - (hidden.ready - held)
    hidden.arrivals, hidden.asleep = arrivals, replaced


@outline
def settle(
    table: Table,
    rules: Record,
    hidden: Record,
    seen: Record,
    stream: Record,
    transmitters: int,
    heard: NDArray[np.int64],
) -> None:
    """Deliver the granted messages. `heard` has the positions of the transmitters that were heard.

    It leaves the numbers of the acknowledged devices at the front of `heard`.
    """
    for position in range(transmitters):
        table[table[position].ready].attempts += 1
    draw_grants(stream, heard, seen.delivered)
    for grant in range(seen.delivered):  # first, since a delivery reorders the ready list
        heard[grant] = table[heard[grant]].ready
    hidden.age += rules.population
    for grant in range(seen.delivered):
        device = table[heard[grant]]
        delay = seen.slot - device.arrival + 1
        table[grant].delay = min(delay, 2**31 - 1)
        hidden.total_delay += delay
        hidden.total_attempts += device.attempts
        hidden.age -= device.arrival - device.newest_delivered
        device.newest_delivered = device.arrival
        device.deliveries += 1
        unready(table, hidden, heard[grant])
        device.position = NOBODY
    hidden.delivered, hidden.dropped = seen.delivered, hidden.asleep
    hidden.total_dropped += hidden.dropped
    hidden.total_age += hidden.age
