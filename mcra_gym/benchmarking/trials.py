"""What one choice of arguments costs in a scenario, on common random numbers."""

import math
from typing import NamedTuple

from mcra_gym.control import Controller
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.evaluation.settling import settling_time
from mcra_gym.scenario import Scenario

_WORK = 1_500_000  # lanes × slots × (channels + 10) of the shortest trial
_CHECKS = 16  # how often a trial looks whether it can stop
_HOPELESS = 2  # a trial stops early at this multiple of the best cost


class Trial(NamedTuple):
    """Runs of a fixed length. Their cost is always finite, so it ranks unstable choices too."""

    scenario: Scenario
    seed: int
    lanes: int
    slots: int

    def cost(self, controller: Controller, best: float = math.inf) -> float:
        """The cost per channel and slot. It is extrapolated once it cannot beat `best`."""
        run = Run(controller, Request(self.scenario, self.slots, self.seed), self.lanes)
        scale, stretch = self.slots * self.scenario.channels, math.ceil(self.slots / _CHECKS)
        longest = (
            4 * self.slots + 2000 + 4 * (self.scenario.longest_sleep - 1)
            if self.scenario.schedule
            else self.slots
        )
        # A device that still waits at the end is charged the replicas that it would need at
        # capacity. Otherwise, under a high price, never sending would be the cheapest choice.
        unsent_cost = self.scenario.energy_price * math.e / (1 - self.scenario.mean_error_prob)
        while True:
            run.play(stretch)
            spent, waiting = run.total_cost().mean(), run.hidden["backlog"].mean()
            spent += waiting * unsent_cost
            # The last few barred devices take long to come back, and add next to nothing.
            remainder = waiting * self.scenario.longest_sleep
            is_over = waiting == 0 or (self.scenario.barring_slots and remainder < 0.003 * spent)
            if run.slot >= self.slots and is_over:
                return float(spent + remainder) / scale
            if run.slot >= longest or spent > _HOPELESS * best * scale:
                return float(spent + waiting * max(longest - run.slot, 0)) / scale


def make_trial(scenario: Scenario, seed: int, effort: float) -> Trial:
    """More effort buys longer runs and more of them; traffic that ends is always played whole."""
    if scenario.schedule:
        slots, fewest_lanes = scenario.schedule.duration, 2
    else:
        slots = math.ceil(min(max(settling_time(scenario) / 2, 400), 2500) * effort**0.6)
        fewest_lanes = 8
    lanes = _WORK * effort / (slots * (scenario.max_channels + 10))
    return Trial(scenario, seed, min(max(round(lanes), fewest_lanes), 2000), slots)
