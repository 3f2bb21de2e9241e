"""A population: N devices with fixed numbers, each of which holds at most one message."""

import math

from mcra_gym.channel.devices import (
    ABSENT,
    ASLEEP,
    EXPIRED,
    Table,
    begin_message,
    end_message,
    make_ready,
)
from mcra_gym.slot.streams import uniform
from mcra_gym.support.jit import Record, inline, outline


@outline
def start(table: Table, rules: Record, hidden: Record) -> None:
    """No device has a message, and each has an age of 1."""
    hidden.rows_used = hidden.age = rules.population
    for number in range(rules.population):
        device = table[number]
        device.position, device.newest_delivered, device.deliveries = ABSENT, -1, 0
        device.sent, device.is_acknowledged = 0, False


@inline
def has_message(device: Record) -> bool:
    return bool(device.position >= 0 or device.position == ASLEEP)


@inline
def age_of(device: Record, coming_slot: int) -> int:
    return int(coming_slot - device.newest_delivered)


@outline
def draw_messages(table: Table, rules: Record, hidden: Record, traffic: Record, slot: int) -> None:
    """Give each device a message with the same chance, by drawing the gaps between those hit."""
    chance = hidden.arrival_rate / rules.population
    is_saturated = chance > 1 - 1e-9
    gap_scale = 0.0 if is_saturated else 1 / math.log1p(-chance)
    number = hidden.arrivals = hidden.replaced = 0
    while chance > 0:
        if not is_saturated:
            number += int(min(math.log(1 - uniform(traffic)) * gap_scale, rules.population))
        if number >= rules.population:
            break
        _give_message(table, rules, hidden, number, slot)
        number += 1


@inline
def _give_message(table: Table, rules: Record, hidden: Record, number: int, slot: int) -> None:
    """A backoff is the device's, so a newer message waits it out too."""
    device = table[number]
    hidden.arrivals += 1
    if has_message(device):
        hidden.replaced += 1
        end_message(table, rules, hidden, number)
    elif device.position == EXPIRED:
        device.position, hidden.asleep = ASLEEP, hidden.asleep + 1
    else:
        make_ready(table, hidden, number)
    begin_message(table, rules, hidden, number, slot)
