"""What one choice of arguments costs in a scenario, on common random numbers."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Controller
from mcra_gym.control.devices import population_of
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.evaluation.settling import settling_time
from mcra_gym.scenario import Scenario

_WORK = 1_500_000  # lanes × slots × (channels + 10 + population) of the shortest trial
_CHECKS = 16  # how often a trial looks whether it can stop
_HOPELESS = 2  # a trial stops early at this multiple of the best cost
_FURTHER_STRETCHES = 5  # each as long as the trial, in which a population must not jam
_ERRORS = 4  # standard errors by which its cost may rise meanwhile


class Trial(NamedTuple):
    """Runs of a fixed length. Their cost is always finite, so it ranks unstable choices too."""

    scenario: Scenario
    seed: int
    lanes: int
    slots: int

    def cost(self, controller: Controller, best: float = math.inf) -> float:
        """The cost per channel and slot. It is extrapolated once it cannot beat `best`."""
        return float(self.costs(controller, 1, best)[0])

    def costs(self, controller: Controller, groups: int, best: float) -> NDArray[np.float64]:
        """That of each of `groups` equal stretches of lanes, which all meet the same numbers."""
        request = Request(self.scenario, self.slots, self.seed)
        run = Run(controller, request, self.lanes * groups, distinct_lanes=self.lanes)
        if self.scenario.population:
            return np.asarray(self._settled_costs(run).reshape(groups, -1).mean(axis=1))
        costs = np.full(groups, np.nan)
        scale, stretch = self.slots * self.scenario.channels, math.ceil(self.slots / _CHECKS)
        longest = (
            4 * self.slots + 2000 + 4 * (self.scenario.longest_sleep - 1)
            if self.scenario.schedule
            else self.slots
        )
        # A device that still waits at the end is charged the replicas that it would need at
        # capacity. Otherwise, under a high price, never sending would be the cheapest choice.
        unsent_cost = self.scenario.energy_price * math.e / (1 - self.scenario.mean_error_prob)
        while np.isnan(costs).any():
            run.play(stretch)
            is_jammed = run.is_jammed_for_good().reshape(groups, -1).any(axis=1)
            waiting, to_come = (
                run.hidden[name].reshape(groups, -1).mean(axis=1)
                for name in ("backlog", "devices_to_come")
            )
            waiting += is_jammed * to_come
            spent = run.total_cost().reshape(groups, -1).mean(axis=1) + waiting * unsent_cost
            # The last few barred devices take long to come back, and add next to nothing.
            remainder = waiting * self.scenario.longest_sleep
            is_over = (waiting == 0) | (
                bool(self.scenario.barring_slots) & (remainder < 0.003 * spent)
            )
            ends = np.isnan(costs) & is_over & (run.slot >= self.slots)
            costs[ends] = (spent + remainder)[ends] / scale
            best = np.nanmin([best, *costs])
            is_hopeless = is_jammed | (spent > _HOPELESS * best * scale)
            stops = np.isnan(costs) & ((run.slot >= longest) | is_hopeless)
            costs[stops] = (spent + waiting * max(longest - run.slot, 0))[stops] / scale
        return costs

    def lasting_cost(self, controller: Controller) -> float:
        """A population's `cost`, or that of its worst run if the cost rises as the runs go on.

        A jam of an endless crowd soon outweighs all other runs. That of a population may only
        treble the age, so it hardly shows in a mean, although in time every run would meet it.
        """
        run = Run(controller, Request(self.scenario, self.slots, self.seed), self.lanes)
        first = self._settled_costs(run)
        margin = _ERRORS * math.sqrt(2 / self.lanes) * first.std(ddof=1)
        for _ in range(_FURTHER_STRETCHES):
            later = _costs_per_device(run, self.slots)
            if later.mean() > first.mean() + margin:
                return float(later.max())
        return float(first.mean())

    def _settled_costs(self, run: Run) -> NDArray[np.float64]:
        """Those of the later half of each run, since ages start low and devices learn."""
        run.play(self.slots // 2)
        return _costs_per_device(run, self.slots - run.slot)


def _costs_per_device(run: Run, slots: int) -> NDArray[np.float64]:
    """Play on. Returns each run's cost in these slots, per device and slot."""
    run.begin_measuring()
    run.play(slots)
    return run.total_cost() / (slots * population_of(run.request.scenario))


def make_trial(scenario: Scenario, seed: int, effort: float) -> Trial:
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
    return Trial(scenario, seed, min(max(round(lanes), fewest_lanes), 2000), slots)
