"""The arrays that hold a batch of independent channels, called lanes.

What a base station can see (`SEEN`) is stored apart from what it cannot (`HIDDEN`).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.devices import DEVICE
from mcra_gym.control.announcement import CONTROL
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.options import CONTROLS, OPTIONS
from mcra_gym.scenario.random_traffic import RandomTraffic
from mcra_gym.slot.own_receiver import RECEIVING
from mcra_gym.slot.receiver_code import receiving_record
from mcra_gym.slot.scratch import CERTAIN_JAM, new_scratch
from mcra_gym.slot.streams import STREAM
from mcra_gym.support.jit import Record, inline, record_type

STEADY, COUNTS, MEANS, HAZARDS, ENDING = range(5)
_ENDLESS = 2**62


def _option_fields() -> dict[str, str]:
    """A pair has `name_low` and `name_high`. What may be None has `has_name`, and is then zero."""
    fields: dict[str, str] = {}
    for name, (default, kind, *_) in OPTIONS.items():
        if code := {int: "i8", float: "f8", bool: "?"}.get(kind.type):
            fields |= {name + end: code for end in (("_low", "_high") if kind.is_pair else ("",))}
            fields |= {f"has_{name}": "?"} if default is None else {}
    return fields


RULES = record_type(
    traffic="i8",
    schedule_start="i8",  # the lane's stretch of `State.schedule`
    schedule_length="i8",
    traffic_end="i8",  # the slot from which nothing arrives
    max_channels="i8",
    alarms="i8",  # more than the longest sleep of a device
    receiving=RECEIVING,
    needs_detail="?",  # whether its slot is more than `fused_count` plays
    follows_devices="?",
    is_drawn="?",
    **{f"controls_{name}": "?" for name in CONTROLS},
    **_option_fields(),
    weight="f8",  # of a class
    class_count="i8",  # 1 without classes
    lead_class="i8",
)

# A class's control, and what it does in the slot. `senders` are its transmitters, or in a jam
# enough of them.
TURN = record_type(
    control=CONTROL,
    **dict.fromkeys(["transmitters", "repeaters", "senders", "replicas_sent"], "i8"),
)

SCHEDULE = record_type(slot="i8", value="f8")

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
    open_channels="i4",  # this and the next two applied in the last slot
    backoff="i4",
    law="i4",
    announced_channels="i4",
    announced_backoff="i4",
    announced_law="i4",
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
    last_delivery="i8",  # the number of slots played by then
    total_backlog="f8",  # the totals run from the start of the episode
    total_arrivals="i8",
    total_delivered="i8",
    total_replicas="f8",
    total_attempts="f8",  # of delivered devices, or of all where they are alike
    dropped="i4",  # in the last slot
    asleep="i4",  # devices that sit out the coming slot: barred or backing off
    replaced="i4",  # in a population, the messages that the coming slot's arrivals replace
    # The rest is ordered by how many scenarios touch it in a step, which keeps it out of the cache
    # for the others. The paper's model touches none of it.
    is_interrupted="?",  # by an error of the receiver, which leaves the slot half played
    ready="i4",  # this and the next five are the lists and counters of `State.devices`
    rows_used="i4",
    rows_taken="i4",
    free_row="i4",
    oldest="i4",
    newest="i4",
    total_open="i8",  # channels with a control or a price, until traffic that ends has left
    total_delay="f8",  # of delivered devices, where they are followed
    total_dropped="i8",
    schedule_position="i8",
    devices_to_come="i8",
    age="i8",  # of all devices of a population together
    total_age="f8",
    receiver_stream=STREAM,
    smallest_start="i8",
    largest_start="i8",
)


class _Arrays(NamedTuple):
    rules: NDArray[np.void]  # read it with `of_lane`
    hidden: NDArray[np.void]
    seen: NDArray[np.void]
    traffic_streams: NDArray[np.void]  # never touched by a controller's choices
    channel_streams: NDArray[np.void]
    queue: NDArray[np.void]  # (lane, slot modulo delay): the announcements under way
    schedule: NDArray[np.void]  # those of all lanes, end to end
    drawn: NDArray[np.float64]  # (lane, slot modulo a block), with no columns unless fed
    devices: NDArray[np.void]  # (lane, row), with no rows unless devices are followed
    scratch: NDArray[np.int64]
    outcomes: NDArray[np.int8]  # (lane, channel), with no columns unless recorded
    receiver_memory: NDArray[np.float64]  # (lane, entry)
    laws: NDArray[np.float64]  # (row, K): the laws of K that announcements refer to
    classes: Any = None  # a `State` with the rows of each lane's traffic classes, if it has any
    turns: Any = None  # likewise a TURN for each class: working memory that all lanes share


class State(_Arrays):
    """Its class attributes are switches, which are compiled in. This class plays any slot."""

    is_beyond_paper = True  # whether a slot may be more than the paper's, on up to 64 channels
    has_stages = True  # whether it may be more than `slot.fused` plays
    devices_choose = False
    has_classes = False


class FusedState(State):
    has_stages = False


class PaperState(FusedState):
    is_beyond_paper = False


class ChoosingState(State):
    """The devices of a population choose their channels, and obey no announcement."""

    devices_choose = True


class ClassState(State):
    """Its lanes have traffic classes. Their own rows hold the shared counts, and the sums."""

    has_classes = True


@inline
def members_of(state: State) -> State:
    """That which has the `class_rows`. A lane without classes is its own only one."""
    if state.has_classes:
        members: State = state.classes
        return members
    return state


@inline
def class_rows(rules: Record, lane: int) -> range:
    return range(lane * rules.class_count, (lane + 1) * rules.class_count)


@inline
def of_lane(table: NDArray[np.void], lane: int) -> Record:
    """A lane's row of a table, which has only one while all lanes agree."""
    return table[np.uint64(min(lane, len(table) - 1))]  # unsigned, so it needs no wrapping


def with_row(
    table: NDArray[np.void], row: NDArray[np.void], lanes: NDArray[np.int64], all_lanes: int
) -> NDArray[np.void]:
    """`table`, in which `of_lane` now finds `row` for `lanes`."""
    if len(lanes) == all_lanes:
        return row
    table = table if len(table) == all_lanes else np.repeat(table, all_lanes)
    table[lanes] = row
    return table


def new_state(scenario: Scenario, lanes: int, record_outcomes: bool = False) -> State:
    """The arrays for `lanes` copies of `scenario`, still to be seeded and started."""
    blank = State(
        np.zeros(1, RULES),
        np.zeros(lanes, HIDDEN),
        np.zeros(lanes, SEEN),
        np.zeros(lanes, STREAM),
        np.zeros(lanes, STREAM),
        np.zeros((lanes, 0), CONTROL),
        np.zeros(0, SCHEDULE),
        np.zeros((lanes, 0)),
        np.zeros((lanes, 0), DEVICE),
        new_scratch(),
        np.zeros((lanes, int(record_outcomes)), np.int8),
        np.zeros((lanes, 0)),
        np.ones((1, 1)),
    )
    return with_schedules(with_scenario(blank, scenario, np.arange(lanes)), [scenario])


def with_scenario(state: State, scenario: Scenario, lanes: NDArray[np.int64]) -> State:
    """`state`, with `lanes` set to start in `scenario`. `with_schedules` must follow."""
    hidden, outcomes = state.hidden, state.outcomes
    state.seen["channels"][lanes] = scenario.channels
    hidden["arrival_rate"][lanes] = (scenario.load or 0.0) * scenario.channels
    hidden["error_prob"][lanes] = scenario.mean_error_prob
    hidden["smallest_start"][lanes], hidden["largest_start"][lanes] = scenario.initial_backlog
    memory_size = scenario.receiver.memory if scenario.receiver else 0
    device_rows = max(scenario.longest_sleep + 1, scenario.population or 0)
    return state._replace(
        devices=widened(state.devices, device_rows * _has_devices(scenario)),
        rules=with_row(state.rules, _rules(scenario), lanes, len(hidden)),
        queue=widened(state.queue, scenario.feedback_delay),
        receiver_memory=widened(state.receiver_memory, memory_size),
        scratch=widened(state.scratch, CERTAIN_JAM * scenario.max_channels),
        outcomes=widened(outcomes, scenario.max_channels) if outcomes.size else outcomes,
    )


def with_schedules(state: State, scenarios: Sequence[Scenario]) -> State:
    """`state`, with the schedule of each lane's scenario. One that lanes share is stored once."""
    schedules = [scenario.schedule for scenario in scenarios[: len(state.rules)]]
    distinct = list(dict.fromkeys(filter(None, schedules)))
    table, starts, start = np.zeros(sum(len(each.slots) for each in distinct), SCHEDULE), {}, 0
    for schedule in distinct:
        stretch = table[start : start + len(schedule.slots)]
        stretch["slot"], stretch["value"] = schedule.slots, schedule.values
        starts[schedule], start = start, start + len(stretch)
    state.rules["schedule_start"] = [starts[each] if each else 0 for each in schedules]
    state.rules["schedule_length"] = [len(each.slots) if each else 0 for each in schedules]
    return state._replace(schedule=table)


def widened(array: NDArray[Any], columns: int) -> NDArray[Any]:
    """`array`, with zeros added until each lane has at least `columns`."""
    lanes, old, *rest = array.shape
    if old >= columns:
        return array
    wider = np.zeros((lanes, columns, *rest), array.dtype)
    wider[:, :old] = array
    return wider


def receiving_of(scenario: Scenario) -> NDArray[np.void]:
    return receiving_record(
        scenario.receiver,
        scenario.cancellation,
        scenario.max_channels,
        scenario.follows_devices,
    )


def _has_devices(scenario: Scenario) -> bool:
    """Whether a lane's own row follows devices. Those of a class are in its row."""
    return scenario.follows_devices and not scenario.classes


def _rules(scenario: Scenario) -> NDArray[np.void]:
    array = np.zeros(1, RULES)
    rules = array[0]
    rules["weight"], rules["class_count"] = scenario.weight, len(scenario.members)
    if scenario.classes:
        rules["lead_class"] = scenario.classes.lead
    elif isinstance(scenario.traffic, RandomTraffic):
        rules["is_drawn"], rules["traffic"] = True, MEANS if scenario.traffic.poisson else COUNTS
    elif scenario.schedule:
        kinds = {"counts": COUNTS, "means": MEANS, "hazards": HAZARDS, "steady": ENDING}
        rules["traffic"] = kinds[scenario.schedule.kind]
    array["receiving"] = receiving_of(scenario)
    rules["follows_devices"] = _has_devices(scenario)
    rules["needs_detail"] = bool(
        scenario.follows_devices or scenario.cancellation or scenario.receiver
    )
    rules["alarms"] = scenario.longest_sleep + 1
    rules["traffic_end"] = scenario.schedule.duration if scenario.schedule else _ENDLESS
    rules["max_channels"] = scenario.max_channels
    for name in scenario.controls:
        rules[f"controls_{name}"] = True
    for name, (default, kind, *_) in OPTIONS.items():
        if (value := getattr(scenario, name)) is None or kind.type in (str, tuple, dict):
            continue
        if kind.is_pair:
            rules[f"{name}_low"], rules[f"{name}_high"] = value
        else:
            rules[name] = value
        if default is None:
            rules[f"has_{name}"] = True
    if scenario.population:  # a replaced message counts as dropped, but costs nothing
        rules["drop_penalty"] = 0.0
    return array
