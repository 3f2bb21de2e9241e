"""What one choice of arguments costs in a scenario, on common random numbers."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.benchmarking.metrics import COST
from mcra_gym.benchmarking.trial_costs import group_costs
from mcra_gym.control import Controller
from mcra_gym.evaluation.recovery import CROWDED_RUNS, clears_crowd
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.evaluation.settling import settling_time
from mcra_gym.scenario import Scenario

# A choice that does not clear a crowd wins only if all that do cost so many times as much.
METASTABLE_HANDICAP = 2

_WORK = 1_500_000  # lanes × slots × (channels + 10 + population) of the shortest trial
_CHECKS = 16  # how often a trial looks whether it can stop
_HOPELESS = 2  # a trial stops early at this multiple of the best cost
_FURTHER_STRETCHES = 5  # each as long as the trial, in which a population must not jam
_ERRORS = 4  # standard errors by which its cost may rise meanwhile


class Trial(NamedTuple):
    """Runs of a fixed length. Their cost is always finite, so it ranks unstable choices too.

    Under another metric, the cost here is that metric, or the inverse of the throughput.
    """

    scenario: Scenario
    seed: int
    lanes: int
    slots: int
    metric: str
    deadline: int | None

    def cost(self, controller: Controller, best: float = math.inf) -> float:
        """The cost per channel and slot. It is extrapolated once it cannot beat `best`."""
        return float(self.costs(controller, 1, best)[0])

    def costs(self, controller: Controller, groups: int, best: float) -> NDArray[np.float64]:
        """That of each of `groups` equal stretches of lanes, which all meet the same numbers."""
        run = self._start(controller, self.lanes * groups)
        if self.scenario.population or self.metric != COST:
            return self._settled_costs(run, groups)
        costs = np.full(groups, np.nan)
        scale, stretch = self.slots * self.scenario.channels, math.ceil(self.slots / _CHECKS)
        longest = self._longest
        # A device that still waits at the end is charged the replicas and channels that it would
        # need at capacity. Otherwise, under a high price, never sending would be cheapest.
        prices = self.scenario.energy_price + self.scenario.channel_price
        unsent_cost = prices * math.e / (1 - self.scenario.mean_error_prob)
        while np.isnan(costs).any():
            run.play(stretch)
            is_jammed = run.is_jammed_for_good().reshape(groups, -1).any(axis=1)
            waiting, to_come = (
                run.weighted(name).reshape(groups, -1).mean(axis=1)
                for name in ("backlog", "devices_to_come")
            )
            waiting = waiting + is_jammed * to_come
            spent = run.total_cost().reshape(groups, -1).mean(axis=1) + waiting * unsent_cost
            # The last few barred devices take long to come back, and add next to nothing.
            remainder = waiting * self.scenario.longest_sleep
            is_over = (waiting == 0) | (self.scenario.has_barring & (remainder < 0.003 * spent))
            ends = np.isnan(costs) & is_over & (run.slot >= self.slots)
            costs[ends] = (spent + remainder)[ends] / scale
            best = np.nanmin([best, *costs])
            is_hopeless = is_jammed | (spent > _HOPELESS * best * scale)
            stops = np.isnan(costs) & ((run.slot >= longest) | is_hopeless)
            costs[stops] = (spent + waiting * max(longest - run.slot, 0))[stops] / scale
        return costs

    def recovers(self, controller: Controller) -> bool:
        """Whether it clears a crowd. A burst is one already, and an overload leaves no hope."""
        if self.scenario.schedule or self.scenario.overloaded:
            return True
        run = self._start(controller, CROWDED_RUNS)
        run.play(self.slots // 2)
        return not run.is_jammed_for_good().any() and clears_crowd(run) is not False

    def lasting_cost(self, controller: Controller) -> float:
        """A population's `cost`, or that of its worst run if the cost rises as the runs go on.

        A jam of an endless crowd soon outweighs all other runs. That of a population may only
        treble the age, so it hardly shows in a mean, although in time every run would meet it.
        """
        run = self._start(controller, self.lanes)
        first = self._settled_costs(run, self.lanes)
        margin = _ERRORS * math.sqrt(2 / self.lanes) * first.std(ddof=1)
        for _ in range(_FURTHER_STRETCHES):
            later = self._play_on(run, self.slots, self.lanes)
            if later.mean() > first.mean() + margin:
                return float(later.max())
        return float(first.mean())

    @property
    def _longest(self) -> int:
        """The slots for which a run is played at most."""
        if not self.scenario.schedule:
            return self.slots
        return 4 * self.slots + 2000 + 4 * (self.scenario.longest_sleep - 1)

    def _start(self, controller: Controller, lanes: int) -> Run:
        request = Request(self.scenario, self.slots, self.seed)
        if self.metric == "deadline_miss":
            request = request._replace(device_delays=True, deadline=self.deadline)
        return Run(controller, request, lanes, distinct_lanes=self.lanes)

    def _settled_costs(self, run: Run, groups: int) -> NDArray[np.float64]:
        """Those of the later half of steady runs, since ages start low and devices learn."""
        if not self.scenario.schedule:
            run.play(self.slots // 2)
        return self._play_on(run, self._longest - run.slot, groups)

    def _play_on(self, run: Run, slots: int, groups: int) -> NDArray[np.float64]:
        """Each group's cost in the next `slots`, or until traffic that ends has left."""
        run.begin_measuring()
        before, stop = run.hidden["backlog"].copy(), run.slot + slots
        while run.slot < stop and not self._is_over(run, groups):
            run.play(min(math.ceil(self.slots / _CHECKS), stop - run.slot))
        growth = (run.hidden["backlog"] - before).reshape(groups, -1)
        return group_costs(self.metric, run, slots, growth)

    def _is_over(self, run: Run, groups: int) -> bool:
        """Whether every group has jammed for good, or is through with its traffic that ends."""
        if self.scenario.population:
            return False
        is_jammed = run.is_jammed_for_good().reshape(groups, -1).any(axis=1)
        is_empty = ~run.hidden["backlog"].reshape(groups, -1).any(axis=1)
        has_ended = bool(self.scenario.schedule) and run.slot >= self.slots
        return bool((is_jammed | (is_empty & has_ended)).all())


def make_trial(
    scenario: Scenario, seed: int, effort: float, metric: str, deadline: int | None
) -> Trial:
    """More effort buys longer runs and more of them; traffic that ends is always played whole."""
    if scenario.schedule:
        slots, fewest_lanes = scenario.schedule.duration, 2
    else:
        slots = math.ceil(min(max(settling_time(scenario) / 2, 400), 2500) * effort**0.6)
        fewest_lanes = 8
    if scenario.population:  # however brief the search, the ages must leave their start
        slots = max(slots, settling_time(scenario) // 2)
    size = scenario.max_channels + 10 + (scenario.population or 0)
    lanes = _WORK * effort / (slots * size)
    return Trial(
        scenario, seed, min(max(round(lanes), fewest_lanes), 2000), slots, metric, deadline
    )
