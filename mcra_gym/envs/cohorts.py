"""Runs a controller on lanes that start their episodes at different times, in different systems.

A controller resets all its lanes at once, to one setting. So lanes that start together in one
scenario form a cohort, and each cohort has a controller of its own.
"""

import contextlib
import copy
import weakref
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.state import SEEN, widened
from mcra_gym.control import Controller, Setting, View
from mcra_gym.control.announcement import CONTROL, Limits
from mcra_gym.control.devices import DevicePolicy
from mcra_gym.control.loading import fitted_to, is_oracle, sees_scenario
from mcra_gym.control.model_based import warn_of_hidden_gaps
from mcra_gym.envs.engine import Engine
from mcra_gym.modes.actions import MOST_LAW_REPLICAS, LiteralActions
from mcra_gym.scenario import Scenario
from mcra_gym.support.checks import InputError, whole_number

Integers = NDArray[np.int64]

_MOST_FITTED = 1024
_MISSED = (
    "the controller has missed a slot of this episode: call predict before every step from the "
    "reset on, even where you take another action, and use no wrapper that repeats steps"
)
# The cohort that uses each controller, by its id. Two policies made from one controller object
# must not both use it at once, or they would share its memory.
_IN_USE: weakref.WeakValueDictionary[int, "Cohort"] = weakref.WeakValueDictionary()


class Cohort:
    """Lanes that began an episode together in one scenario, and their controller."""

    def __init__(
        self, controller: Controller, setting: Setting, lanes: Integers, starts: Integers
    ) -> None:
        if isinstance(controller, DevicePolicy):
            raise InputError(
                "a device policy announces no (p, K): pass it DeviceVectorEnv.view() instead"
            )
        self.controller, self.lanes, self.starts = controller, lanes, starts[lanes]
        self.present = np.ones(len(lanes), bool)  # still in the episode that they began together
        self._literal = LiteralActions(Limits.of(setting))
        # A number for each control, and then under a law the chance of each K from 1 on.
        self.controls = np.zeros(
            (len(lanes), len(self._literal.limits.columns) + MOST_LAW_REPLICAS)
        )
        self.slot, self._delay = -1, setting.feedback_delay
        if hasattr(controller, "reset"):
            controller.reset(setting, len(lanes))
        _IN_USE[id(controller)] = self

    def release_restarted(self, slots: Integers, starts: Integers) -> None:
        self.present &= starts[self.lanes] == self.starts
        if self.slot > 0:
            self.present &= slots[self.lanes] > 0

    def act(self, all_lanes: View) -> None:
        """Bring `controls` up to the coming slot, once."""
        # A controller cannot lose lanes, so each one that has left shows a copy of one that stays.
        rows = np.where(self.present, self.lanes, self.lanes[self.present.argmax()])
        view = all_lanes.of_lanes(rows, self._delay)
        slot = int(view.slot[0])
        if slot not in (self.slot, self.slot + 1) or (view.slot != slot).any():
            raise InputError(_MISSED)
        if slot > self.slot:
            self._keep(self.controller.act(view))
            self.slot = slot

    def _keep(self, returned: Any) -> None:
        numbers, law = np.hsplit(self.controls, [-MOST_LAW_REPLICAS])
        laws = self._literal.limits.write(returned, numbers)
        chances = next((each for each in laws if each is not None), None)
        self._literal.check(numbers[self.present])
        law[:] = 0
        if chances is not None:
            most = whole_number("each K of a law", chances.shape[1] - 1, 1, MOST_LAW_REPLICAS)
            law[:, :most] = chances[:, 1:]


class Cohorts:
    """All lanes of an environment. One cohort has the controller itself, and any others copies."""

    def __init__(self, controller: Controller, engines: list[Engine]) -> None:
        self._controller, self._engines, self._is_unused = controller, engines, True
        self._cohorts: list[Cohort] = []
        self._fitted: dict[Scenario, Controller] = {}
        self._checked_scenario: Scenario | None = None
        self._original: Controller | None = None
        with contextlib.suppress(Exception):  # it matters only once a copy is needed
            self._original = copy.deepcopy(controller)

    def controls(self, slots: Integers, starts: Integers) -> NDArray[np.float64]:
        """Each lane's control, given the number of its coming slot and how often it was started."""
        self._regroup(slots, starts)
        controls = np.empty((len(slots), self._cohorts[0].controls.shape[1]))
        kinds = {is_oracle(cohort.controller) for cohort in self._cohorts}
        views = {oracle: self._view(oracle) for oracle in kinds}
        for cohort in self._cohorts:
            cohort.act(views[is_oracle(cohort.controller)])
            controls[cohort.lanes[cohort.present]] = cohort.controls[cohort.present]
        return controls

    def _regroup(self, slots: Integers, starts: Integers) -> None:
        is_new = np.ones(len(slots), bool)
        for cohort in self._cohorts:
            cohort.release_restarted(slots, starts)
            is_new[cohort.lanes[cohort.present]] = False
        if not is_new.any():
            return
        if slots[is_new].any():
            raise InputError(_MISSED)
        self._cohorts = [cohort for cohort in self._cohorts if cohort.present.any()]
        scenarios = [each for engine in self._engines for each in engine.simulator.scenarios]
        groups = defaultdict(list)
        for lane in np.flatnonzero(is_new).tolist():
            groups[scenarios[lane]].append(lane)
        for scenario, lanes in groups.items():
            controller, setting = self._free_controller(scenario), Setting.of(scenario)
            self._cohorts.append(Cohort(controller, setting, np.array(lanes), starts))

    def _free_controller(self, scenario: Scenario) -> Controller:
        controller = self._controller
        if sees_scenario(controller):
            if scenario not in self._fitted:
                if len(self._fitted) == _MOST_FITTED:
                    self._fitted.clear()
                self._fitted[scenario] = fitted_to(scenario, controller)
            return copy.deepcopy(self._fitted[scenario])
        if scenario != self._checked_scenario:  # or each episode would repeat the warning
            warn_of_hidden_gaps(controller, scenario)
            self._checked_scenario = scenario
        holder = _IN_USE.get(id(controller))
        has_reset = getattr(type(controller), "reset", Controller.reset) is not Controller.reset
        if not (holder and holder.present.any()) and (has_reset or self._is_unused):
            self._is_unused = False
            return controller
        if self._original is None:
            raise InputError(
                f"cannot copy this {type(controller).__name__}. Lanes that start apart or differ "
                "in their scenario need a copy each, and so does each episode if it has no reset"
            )
        return copy.deepcopy(self._original)

    def _view(self, oracle: bool) -> View:
        return _joined([engine.simulator.view(oracle) for engine in self._engines], oracle)


def _joined(views: list[View], oracle: bool) -> View:
    if len(views) == 1:
        return views[0]
    records = np.concatenate([view.records for view in views], dtype=SEEN)
    longest_delay = max(view.queue.shape[1] for view in views)
    queue = np.concatenate([widened(view.queue, longest_delay) for view in views], dtype=CONTROL)
    active = np.concatenate([view.active for view in views]) if oracle else None
    classes = {name: _joined([v.classes[name] for v in views], oracle) for name in views[0].classes}
    return View(records, queue, active, classes)
