"""The Planner where waiting devices are alike: its memory, and its step from slot to slot."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcra_gym.control import Controller, Setting, View
from mcra_gym.control.tracking import ERROR_GRID, PRIOR_ERROR_PROB, new_trackers, track
from mcra_gym.scenario import capacity
from mcra_gym.scenario.coverage import ARRIVALS, CONDITIONS, FEEDBACK, Coverage, Span
from mcra_gym.support import checks
from mcra_gym.support.jit import Record, allocating, inline, record_type
from mcra_gym.support.waiting import waiting

from .choice import crowd_p, fluid_slot, mean_backlog, planned_action
from .laws import Array, note_announcement
from .model import Laws, Model, Occupancy, new_model, occupancy, prepare_occupancy
from .posterior import Rates, assume_estimates, expire, let_rate_move, observe, rate_grid

MAX_CHANNELS = 64
LONGEST_LIFETIME = 64

COVERAGE = Coverage(
    *ARRIVALS,
    *CONDITIONS,
    *FEEDBACK,
    *("grants", "cancellation", "drop_penalty", "energy_price"),
    lifetime=Span(1, LONGEST_LIFETIME, or_none=True),
)

_RULE = record_type(
    stride="i8",  # slots between decisions
    hold="i8",  # slots for which a decision is planned to last
    exposure="f8",  # slots for which a jump of the load goes unanswered
    jump_prob="f8",
    energy_price="f8",
)
_CROWDED = 0.6  # the share of the grid above which the backlog is treated as a fluid


class Plan(NamedTuple):
    """What follows from a setting alone, and so is shared between runs."""

    rule: NDArray[np.void]
    rates: Rates
    models: dict[int, Model]


class Memory(NamedTuple):
    """What the Planner remembers, with a row for each lane."""

    beliefs: Array  # [lane, rate, backlog]
    sizes: NDArray[np.int64]  # of each belief; 0 while the running estimates stand in for it
    visits: Array  # [lane, rate]: the slots spent at each rate
    pending: Array  # [lane, slot, (p, K)]: announced, and in force in the coming slots
    ages: Array  # [lane, age]: the expected backlog by its age, under a lifetime
    trackers: NDArray[np.void]
    work: Array


class CountingPlanner(Controller):
    """Keeps the posterior of the backlog and of a hidden load, moves it through the announcements
    under way, and weighs each action's cost from dynamic programming by it.

    A crowd too large for its grid is left to the running estimates, and planned for as a fluid.
    """

    def __init__(self, load_memory: float) -> None:
        self.load_memory = load_memory

    def reset(self, setting: Setting, lanes: int) -> None:
        checks.whole_number("channels for Planner", setting.max_channels, 1, MAX_CHANNELS)
        self._plan = _plan(setting, self.load_memory)
        rates, states = len(self._plan.rates.values), _states(setting)
        self._memory = Memory(
            np.zeros((lanes, rates, states)),
            np.zeros(lanes, np.int64),
            np.zeros((lanes, rates)),
            np.ones((lanes, setting.feedback_delay, 2)),
            np.zeros((lanes, setting.lifetime or 0)),
            new_trackers(setting, lanes),
            np.zeros((5, states)),
        )

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        (rule, rates, models), memory, views = self._plan, self._memory, view.records
        controls = np.empty((2, len(view)))
        played, coming = models, models
        if len(models) > 1:
            played = {m: models[m] for m in set((view.idle + view.single + view.collided).tolist())}
            coming = {m: models[m] for m in set(view.channels.tolist())}
        for channels in played:
            _remember(memory, rates, occupancy(channels), models[channels].heard, views)
        for model in coming.values():
            _decide(memory, rule, rates.values, model, views, controls)
        return controls[0], controls[1]


def _states(setting: Setting) -> int:
    return 8 * setting.max_channels + 60


@lru_cache(maxsize=4)
@waiting("computing Planner's tables")
def _plan(setting: Setting, load_memory: float) -> Plan:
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
    rates = rate_grid(
        known, capacity(typical) * (fewest + most) / 2, _states(setting), 1 / load_memory
    )
    models = {
        channels: new_model(setting, channels, _states(setting), error_probs, len(rates.values))
        for channels in range(fewest, most + 1)
    }
    return Plan(rule, rates, models)


@inline
def _level(tracker: Record, levels: int) -> int:
    return min(int(tracker.error_prob / (2 * ERROR_GRID[0])), levels - 1)


@allocating
def _remember(
    memory: Memory, rates: Rates, table: Occupancy, heard: Laws, views: NDArray[np.void]
) -> None:
    """Take in the last slot, in the lanes where it had the channels of `table`."""
    for lane in range(len(views)):
        seen, tracker, belief = views[lane], memory.trackers[lane], memory.beliefs[lane]
        if seen.idle + seen.single + seen.collided != len(table.is_ready) - 1:
            continue
        track(tracker, seen)
        note_announcement(memory.pending[lane], seen)
        size = memory.sizes[lane]
        if tracker.active > _CROWDED * belief.shape[1]:
            size = 0
        elif seen.slot == 0:
            for row in range(len(belief)):
                belief[row, 0], memory.visits[lane, row], size = rates.prior[row], 0.0, 1
        else:
            if size > 0:
                if not table.is_ready[seen.replicas]:
                    prepare_occupancy(table, seen.replicas)
                laws = heard[_level(tracker, len(heard)), min(seen.replicas, heard.shape[1] - 1)]
                size = observe(belief, size, rates, table, laws, tracker, seen, memory.work)
            size = size or assume_estimates(belief, rates.values, tracker)
            if memory.ages.shape[1] > 0:
                expire(belief, size, memory.ages[lane], tracker.arrival_rate, memory.work)
            if len(belief) > 1:
                let_rate_move(belief, size, rates, memory.visits[lane], memory.work)
        memory.sizes[lane] = size


@allocating
def _decide(
    memory: Memory,
    rules: NDArray[np.void],
    rates: Array,
    model: Model,
    views: NDArray[np.void],
    controls: Array,
) -> None:
    """Choose (p, K) in the lanes whose coming slot has the channels of `model`."""
    rule = rules[0]
    for lane in range(len(views)):
        seen, tracker, belief = views[lane], memory.trackers[lane], memory.beliefs[lane]
        if seen.channels != model.channels:
            continue
        p, replicas = seen.announced_p, float(seen.announced_replicas)
        if seen.slot % rule.stride == 0:
            size, pending = memory.sizes[lane], memory.pending[lane]
            backlog = mean_backlog(belief, size) if size > 0 else tracker.backlog
            for slot in range(len(pending)):
                backlog = fluid_slot(
                    tracker, seen.channels, backlog, pending[slot, 0], pending[slot, 1]
                )
            level = _level(tracker, len(model.capacities))
            is_crowd = size == 0 or backlog > _CROWDED * belief.shape[1]
            if is_crowd and model.controls[-1, 1] > 1:
                p = min(model.crowd_senders / (backlog + tracker.arrival_rate), 1.0)
                replicas = model.controls[-1, 1]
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
                    pending,
                    memory.work,
                )
                p, replicas = model.controls[action, 0], model.controls[action, 1]
        controls[0, lane], controls[1, lane] = p, replicas
