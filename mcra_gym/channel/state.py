"""The arrays that hold a batch of independent channels, called lanes.

What a base station can see (`SEEN`) is stored apart from what it cannot (`HIDDEN`).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import mcra_gym.jit  # noqa: F401  (compiled code depends on the constants below)
from mcra_gym.channel.sampling import STREAM
from mcra_gym.channel.slot import new_scratch
from mcra_gym.scenario import Scenario

STEADY, COUNTS, MEANS, HAZARDS = range(4)


def record_type(**fields: str) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


RULES = record_type(
    traffic="i8",
    devices="i8",
    delay="i8",
    interval="i8",
    feedback_loss="f8",
    channel_change_prob="f8",
    fewest_channels="i8",
    most_channels="i8",
    redraw_prob="f8",
    lowest_utilization="f8",
    highest_utilization="f8",
    lowest_error_prob="f8",
    highest_error_prob="f8",
    is_extended="?",
    errors_as_collisions="?",
    channels_vary="?",
    rate_is_redrawn="?",
    error_prob_is_redrawn="?",
)

SEEN = record_type(
    slot="i8",  # the coming one
    p="f8",  # applied in the last slot, as is `replicas`
    announced_p="f8",
    arrival_rate="f8",  # NaN where hidden, as is `error_prob`
    error_prob="f8",
    idle="i4",
    single="i4",
    collided="i4",
    delivered="i4",  # N_s, which includes repeats
    replicas="i4",
    announced_replicas="i4",
    channels="i4",  # of the coming slot
)

HIDDEN = record_type(
    backlog="i8",
    repeaters="i8",  # delivered, but contending because the acknowledgement was lost
    arrivals="i8",  # of the coming slot
    delivered="i8",  # for the first time, in the last slot
    replicas_sent="i8",
    arrival_rate="f8",
    no_arrival_prob="f8",
    error_prob="f8",
    schedule_position="i8",
    devices_to_come="i8",
    smallest_start="i8",
    largest_start="i8",
    last_delivery="i8",  # the number of slots played by then
    total_backlog="f8",  # the totals run from the start of the episode
    total_arrivals="i8",
    total_delivered="i8",
    total_replicas="f8",
)


class State(NamedTuple):
    rules: NDArray[np.void]
    hidden: NDArray[np.void]
    seen: NDArray[np.void]
    traffic_streams: NDArray[np.void]  # never touched by a controller's choices
    channel_streams: NDArray[np.void]
    in_flight: NDArray[np.float64]  # (lane, slot modulo delay, (p, K))
    schedule_slots: NDArray[np.int64]
    schedule_values: NDArray[np.float64]
    scratch: NDArray[np.int64]
    outcomes: NDArray[np.int8]  # (lane, channel), with no columns unless recorded


def new_state(scenario: Scenario, lanes: int, record_outcomes: bool = False) -> State:
    """The arrays for `lanes` copies of `scenario`, still to be seeded and started."""
    hidden, seen = np.zeros(lanes, HIDDEN), np.zeros(lanes, SEEN)
    seen["channels"] = scenario.channels
    hidden["arrival_rate"] = (scenario.load or 0.0) * scenario.channels
    hidden["error_prob"] = scenario.mean_error_prob
    hidden["smallest_start"], hidden["largest_start"] = scenario.initial_backlog
    schedule = scenario.schedule
    return State(
        _rules(scenario),
        hidden,
        seen,
        np.zeros(lanes, STREAM),
        np.zeros(lanes, STREAM),
        np.zeros((lanes, scenario.feedback_delay, 2)),
        np.array(schedule.slots if schedule else [], np.int64),
        np.array(schedule.values if schedule else [], np.float64),
        new_scratch(),
        np.zeros((lanes, scenario.max_channels * record_outcomes), np.int8),
    )


def _rules(scenario: Scenario) -> NDArray[np.void]:
    array = np.zeros(1, RULES)
    rules = array[0]
    if scenario.schedule:
        kinds = {"counts": COUNTS, "means": MEANS, "hazards": HAZARDS}
        rules["traffic"] = kinds[scenario.schedule.kind]
    rules["is_extended"] = not scenario.is_paper_model
    rules["devices"] = scenario.devices or 0
    rules["delay"] = scenario.feedback_delay
    rules["interval"] = scenario.feedback_interval
    rules["feedback_loss"] = scenario.feedback_loss
    rules["errors_as_collisions"] = scenario.errors_as_collisions
    rules["channel_change_prob"] = scenario.channel_change_prob
    rules["redraw_prob"] = 1 / scenario.redraw_slots
    if scenario.channel_range:
        rules["channels_vary"] = True
        rules["fewest_channels"], rules["most_channels"] = scenario.channel_range
    if scenario.utilization_range:
        rules["rate_is_redrawn"] = True
        rules["lowest_utilization"], rules["highest_utilization"] = scenario.utilization_range
    if scenario.error_prob_range:
        rules["error_prob_is_redrawn"] = True
        rules["lowest_error_prob"], rules["highest_error_prob"] = scenario.error_prob_range
    return array
