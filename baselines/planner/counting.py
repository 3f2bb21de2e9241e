"""The Planner where waiting devices are alike: its memory, and its step from slot to slot."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Announcement, Controller, Setting, View
from mcra_gym.control.announcement import shortest_form, under_way
from mcra_gym.filters.distributions import Array
from mcra_gym.filters.joint_posterior import (
    Rates,
    assume_estimates,
    expire,
    let_rate_move,
    observe,
    rate_grid,
)
from mcra_gym.filters.occupancy import Occupancy, channels_of, occupancy, prepare, span_of
from mcra_gym.filters.tracking import (
    ERROR_GRID,
    PRIOR_ERROR_PROB,
    least_p,
    new_trackers,
    track,
    track_by_likelihood,
)
from mcra_gym.scenario.coverage import (
    ARRIVALS,
    CONDITIONS,
    FEEDBACK,
    WITH_CHANNELS,
    Coverage,
    ModelWarning,
    Span,
)
from mcra_gym.support import checks
from mcra_gym.support.jit import Record, inline, kernel, record_type
from mcra_gym.support.waiting import waiting

from .choice import crowd_p, fluid_slot, mean_backlog, planned_action
from .model import OPEN, REPLICAS, Model, P, crowd_of, new_model
from .sampled import Heard, rows_of, sample

MAX_CHANNELS = 64
LONGEST_LIFETIME = 64

COVERAGE = Coverage(
    *ARRIVALS,
    *CONDITIONS,
    *FEEDBACK,
    *("grants", "cancellation", "receiver", "drop_penalty", "energy_price", "channel_price"),
    controls=WITH_CHANNELS,
    lifetime=Span(1, LONGEST_LIFETIME, or_none=True),
)

_RULE = record_type(
    stride="i8",  # slots between decisions
    hold="i8",  # slots for which a decision is planned to last
    exposure="f8",  # slots for which a jump of the load goes unanswered
    jump_prob="f8",
    energy_price="f8",
)
_BEYOND_ANY_CROWD = 2e9
_CROWDED = 0.6  # the share of the grid above which the backlog is treated as a fluid


class Tables(NamedTuple):
    """What follows from a setting alone, and so is shared between runs."""

    rule: NDArray[np.void]
    rates: Rates
    models: dict[int, Model]  # by M
    occupancies: dict[int, Occupancy]  # by the open channels


class Memory(NamedTuple):
    """What the Planner remembers, with a row for each lane."""

    beliefs: Array  # [lane, rate, backlog]
    sizes: NDArray[np.int64]  # of each belief; 0 while the running estimates stand in for it
    visits: Array  # [lane, rate]: the slots spent at each rate
    ages: Array  # [lane, age]: the expected backlog by its age, under a lifetime
    trackers: NDArray[np.void]
    work: Array


class CountingPlanner(Controller):
    """Keeps the posterior of the backlog and of a hidden load, moves it through the announcements
    under way, and weighs each action's cost from dynamic programming by it.

    A crowd too large for its grid is left to the running estimates, and planned for as a fluid.
    """

    _sets_channels = False

    def __init__(self, load_memory: float) -> None:
        self.load_memory = load_memory

    def reset(self, setting: Setting, lanes: int) -> None:
        checks.whole_number("channels for Planner", setting.max_channels, 1, MAX_CHANNELS)
        if setting.receiver and setting.error_prob is None:
            message = (
                "Planner estimates a hidden γ as on the collision channel, despite the receiver"
            )
            checks.warn(message, ModelWarning)
        self._tables = _tabulate(setting, self.load_memory)
        _, rates, states, _ = self._tables.models[setting.max_channels].regrets.shape
        actions = max(len(model.controls) for model in self._tables.models.values())
        self._least_p, self._sets_channels = least_p(setting), "channels" in setting.controls
        self._memory = Memory(
            np.zeros((lanes, rates, states)),
            np.zeros(lanes, np.int64),
            np.zeros((lanes, rates)),
            np.zeros((lanes, setting.lifetime or 0)),
            new_trackers(setting, lanes),
            np.zeros((5, max(states, actions))),
        )

    def act(self, view: View) -> tuple[Any, ...]:
        (rule, rates, models, occupancies), memory, views = self._tables, self._memory, view.records
        controls = np.empty((3, len(view)))
        for opened in set(view.open_channels.tolist()) if len(occupancies) > 1 else occupancies:
            heard = models[max(opened, min(models))].heard
            _remember(memory, rates, occupancies[opened], heard, views)
        for channels in set(view.channels.tolist()) if len(models) > 1 else models:
            _decide(memory, rule, rates.values, models[channels], views, view.queue, controls)
        p, opened = (
            np.maximum(controls[0], self._least_p),
            controls[2] if self._sets_channels else None,
        )
        return shortest_form(Announcement(p, controls[1], opened))


@lru_cache(maxsize=4)
@waiting("computing Planner's tables")
def _tabulate(setting: Setting, load_memory: float) -> Tables:
    delay, interval = setting.feedback_delay, setting.feedback_interval
    # After a long delay one slot's news changes little, so decisions can be fewer.
    stride = interval * max(delay // (4 * interval), 1)
    # A late base station cannot mend a decision at once, so it plans as if it had to hold it.
    hold, exposure = stride + math.ceil(delay / 2), min((delay + stride) / 2, load_memory)
    rule = np.array([(stride, hold, exposure, 1 / load_memory, setting.energy_price)], _RULE)

    error_probs = tuple(ERROR_GRID) if setting.error_prob is None else (setting.error_prob,)
    typical = PRIOR_ERROR_PROB if setting.error_prob is None else setting.error_prob
    fewest, most = setting.channel_range
    known = None if setting.load is None else setting.load * setting.channels
    crowd = crowd_of(setting, most, typical)
    states = 8 * max(most, math.ceil(crowd.transmitters)) + 60
    rates = rate_grid(known, crowd.load * (fewest + most) / 2, states, 1 / load_memory)
    models, closable = {}, range(1, fewest) if "channels" in setting.controls else ()
    occupancies = {opened: occupancy(opened) for opened in closable}
    for channels in range(fewest, most + 1):
        heard, occupancies[channels] = sample(setting, channels, error_probs)
        models[channels] = new_model(
            setting, channels, heard, states, error_probs, len(rates.values)
        )
    return Tables(rule, rates, models, occupancies)


@inline
def _level(tracker: Record, levels: int) -> int:
    return min(int(tracker.error_prob / (2 * ERROR_GRID[0])), levels - 1)


@kernel
def _remember(
    memory: Memory, rates: Rates, table: Occupancy, heard: Heard, views: NDArray[np.void]
) -> None:
    """Take in the last slot, in the lanes where it had the channels of `table`."""
    for lane in range(len(views)):
        seen, tracker, belief = views[lane], memory.trackers[lane], memory.beliefs[lane]
        if seen.idle + seen.single + seen.collided != channels_of(table):
            continue
        if table.is_sampled:
            busy = seen.single + seen.collided
            track_by_likelihood(
                tracker, seen, table.chances[span_of(table, seen.replicas, busy, seen.single)]
            )
            # In a deaf cell, silence raises the estimate. Past any crowd, it was no jam after all.
            if busy == 0 and tracker.backlog > _BEYOND_ANY_CROWD:
                tracker.backlog = tracker.active_variance = 0.0
                tracker.active = tracker.arrival_rate
        else:
            track(tracker, seen)
        size = memory.sizes[lane]
        if tracker.active > _CROWDED * belief.shape[1]:
            size = 0
        elif seen.slot == 0:
            for row in range(len(belief)):
                belief[row, 0], memory.visits[lane, row], size = rates.prior[row], 0.0, 1
        else:
            if size > 0:
                prepare(table, seen.replicas)
                laws = heard.laws[rows_of(heard, _level(tracker, len(heard.spans)), seen.replicas)]
                size = observe(belief, size, rates, table, laws, tracker, seen, memory.work)
            size = size or assume_estimates(belief, rates.values, tracker)
            if memory.ages.shape[1] > 0:
                expire(belief, size, memory.ages[lane], tracker.arrival_rate, memory.work)
            if len(belief) > 1:
                let_rate_move(belief, size, rates, memory.visits[lane], memory.work)
        memory.sizes[lane] = size


@kernel
def _decide(
    memory: Memory,
    rules: NDArray[np.void],
    rates: Array,
    model: Model,
    views: NDArray[np.void],
    queues: NDArray[np.void],
    controls: Array,
) -> None:
    """Choose p, K and the open channels, in the lanes whose coming M is that of `model`."""
    rule = rules[0]
    for lane in range(len(views)):
        seen, tracker, belief = views[lane], memory.trackers[lane], memory.beliefs[lane]
        if seen.channels != model.channels:
            continue
        p, replicas = seen.announced_p, float(seen.announced_replicas)
        opened = float(seen.announced_channels)
        if seen.slot % rule.stride == 0:
            size, queue = memory.sizes[lane], queues[lane]
            backlog = mean_backlog(belief, size) if size > 0 else tracker.backlog
            level, is_sampled = _level(tracker, len(model.capacities)), len(model.heard.laws) > 0
            for ahead in range(len(queue)):
                if is_sampled:  # only a crowd matters here, and it is served at capacity
                    backlog = max(backlog + tracker.arrival_rate - model.capacities[level], 0.0)
                else:
                    control = under_way(queue, seen.slot, ahead)
                    usable, copies = min(control.channels, seen.channels), float(control.replicas)
                    backlog = fluid_slot(tracker, usable, backlog, control.p, copies)
            opened = float(seen.channels)
            is_crowd = size == 0 or backlog > _CROWDED * belief.shape[1]
            if is_crowd and is_sampled:
                p = min(model.crowd_senders / (backlog + tracker.arrival_rate), 1.0)
                replicas = model.controls[-1, REPLICAS]
            elif is_crowd:
                p, replicas = crowd_p(tracker, seen.channels, backlog, rule.stride), 1.0
            else:
                action = planned_action(
                    model,
                    rule,
                    level,
                    rates,
                    belief,
                    size,
                    memory.visits[lane],
                    queue,
                    seen.slot,
                    memory.work,
                )
                chosen = model.controls[action]
                p, replicas, opened = chosen[P], chosen[REPLICAS], chosen[OPEN]
        controls[0, lane], controls[1, lane], controls[2, lane] = p, replicas, opened
