"""What a lane's next slot brings: its arrivals, and any change of M, the load or γ."""

import math

from mcra_gym.channel.population import draw_messages
from mcra_gym.channel.state import COUNTS, ENDING, MEANS, STEADY, State
from mcra_gym.slot.streams import binomial, poisson, uniform
from mcra_gym.support.jit import Record, inline, kernel


@inline
def draw_arrivals(state: State, rules: Record, lane: int) -> None:
    hidden, traffic = state.hidden[lane], state.traffic_streams[lane]
    if state.is_beyond_paper and rules.has_population:
        draw_messages(state.devices[lane], rules, hidden, traffic, state.seen[lane].slot)
        return
    if not state.is_beyond_paper or rules.traffic == STEADY:
        hidden.arrivals = poisson(traffic, hidden.arrival_rate, hidden.no_arrival_prob)
        return
    slot, block = state.seen[lane].slot, state.drawn.shape[1]
    entry = rules.schedule_start + hidden.schedule_position
    if rules.traffic == ENDING and slot < rules.traffic_end:
        hidden.arrival_rate = rules.load * rules.channels
        _draw_scheduled(MEANS, hidden.arrival_rate, hidden, traffic)
    elif rules.is_drawn:
        _draw_scheduled(rules.traffic, state.drawn[lane, slot % block], hidden, traffic)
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
def move_channels(rules: Record, seen: Record, traffic: Record) -> None:
    """A lazy walk that stays put at the ends, so that every count is equally likely."""
    draw = uniform(traffic)
    if draw < rules.channel_change_prob:
        step = 1 if draw < rules.channel_change_prob / 2 else -1
        seen.channels = min(
            max(seen.channels + step, rules.channel_range_low), rules.channel_range_high
        )


@kernel
def redraw_conditions(rules: Record, hidden: Record, channels: float, traffic: Record) -> None:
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
