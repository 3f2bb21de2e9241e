"""The Planner, and its choice between its two models of the waiting devices."""

import math
from dataclasses import replace
from typing import Any

from mcra_gym.control import Setting, View
from mcra_gym.control.model_based import ModelBased, Scope, model_scope
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.coverage import P_OR_PAIR, Coverage, facts_of
from mcra_gym.scenario.options import USUAL_CONTROLS
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

from . import counting, procedure

_SHORTEST_MEMORY = 2.0
_USUAL_MEMORY = 500.0
_SHORT_LIFETIME = 6  # slots; chosen on random systems


class Planner(ModelBased):
    """Picks the announcement with the least long-run cost, for the slots in which it will apply.

    Where waiting devices are alike, it keeps their exact posterior and plans by dynamic
    programming. Where they sleep, count their attempts or cannot be heard colliding, it keeps the
    mean and variance of their number, and plans by forecasts. Only the first model also chooses
    the open channels. It warns of keywords that the model which it chose leaves out.

    It expects a hidden load to jump every `load_memory` slots. By default that is what the
    scenario declares of its traffic. If that is nothing, the first model takes 500, and the second
    expects the load to change smoothly.
    """

    def __init__(self, load_memory: float | None = None) -> None:
        if load_memory is not None:
            load_memory = checks.real_number("load_memory", load_memory, _SHORTEST_MEMORY, 1e9)
        self.load_memory = load_memory

    @staticmethod
    def covers(scenario: Scenario) -> bool:
        """Whether one of its models allows for every keyword of `scenario`."""
        setting = _without_idle_rules(Setting.of(scenario))
        facts = facts_of(scenario) | facts_of(setting)
        misreads_errors = setting.receiver is not None and setting.error_prob is None
        is_too_wide = _is_counted(setting) and setting.max_channels > counting.MAX_CHANNELS
        return not (_coverage(setting).gaps(facts) or misreads_errors or is_too_wide)

    def _scope(self, setting: Setting) -> Scope:
        return model_scope(self, _coverage(_without_idle_rules(setting)))

    def reset(self, setting: Setting, lanes: int) -> None:
        setting, memory = _without_idle_rules(setting), self.load_memory or setting.load_memory
        memory = max(memory, _SHORTEST_MEMORY) if memory else None
        if setting.receiver and not _is_counted(setting):  # it would plan for another capacity
            other = "barring_slots" if setting.barring_slots else "so many channels"
            raise InputError(f"Planner has no model of a receiver together with {other}")
        self._scope(setting).warn(facts_of(setting))
        self._planner: counting.CountingPlanner | procedure.ProcedurePlanner
        if _is_counted(setting):
            self._planner = counting.CountingPlanner(memory or _USUAL_MEMORY)
            if (setting.lifetime or 0) > counting.LONGEST_LIFETIME:
                setting = replace(setting, lifetime=None)
        else:
            self._planner = procedure.ProcedurePlanner(memory)
        self._planner.reset(setting, lanes)

    def act(self, view: View) -> tuple[Any, ...]:
        return self._planner.act(view)


def _without_idle_rules(setting: Setting) -> Setting:
    """`setting`, without the rules that can never change what a device does."""
    lifetime, attempts = setting.lifetime or math.inf, setting.max_attempts or math.inf
    retries = min(lifetime, attempts) > 1
    return replace(
        setting,
        max_attempts=setting.max_attempts if attempts < lifetime else None,
        backoff=setting.backoff if retries and setting.backoff != (0, 0) else None,
        power_ramping=setting.power_ramping and retries and setting.error_prob != 0,
    )


def _coverage(setting: Setting) -> Coverage:
    if not _is_counted(setting):
        return procedure.COVERAGE
    if setting.receiver or setting.cancellation:
        # Its slots are sampled with all channels open, and as they are counted.
        return counting.COVERAGE.plus("collisions_as_idle", controls=P_OR_PAIR)
    return counting.COVERAGE


def _is_counted(setting: Setting) -> bool:
    """Whether the counting model fits better than that of the procedure."""
    setting = replace(setting, controls=USUAL_CONTROLS)  # the devices decide it
    left_out = set(counting.COVERAGE.gaps(setting))
    if setting.max_channels > counting.MAX_CHANNELS:
        return not (left_out or setting.follows_devices)  # and then it refuses so many channels
    if procedure.COVERAGE.gaps(setting):
        # A receiver decides the capacity, so it matters more than how devices retry. But barring
        # changes what p means, and only sampled laws show what deaf counts mean.
        is_misread = setting.collisions_as_idle and not (setting.receiver or setting.cancellation)
        return not (setting.barring_slots or is_misread)
    # The counting model plans for the backlog alone, and between rare announcements a bold choice
    # lets many short lives end.
    is_slow = setting.feedback_interval > 1
    return not (left_out or (is_slow and (setting.lifetime or math.inf) <= _SHORT_LIFETIME))
