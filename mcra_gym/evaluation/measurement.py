"""What the runs counted in their measured slots, from which every metric is computed."""

from collections.abc import Callable

import numpy as np

from mcra_gym.evaluation.delays import MAX_WAITING
from mcra_gym.evaluation.intervals import PerRun, mean_interval
from mcra_gym.evaluation.run import Run
from mcra_gym.evaluation.tally import Tally
from mcra_gym.scenario.random_traffic import RandomTraffic
from mcra_gym.support.checks import warn


class Measurement:
    """A copy of the counts so far, which stays as it is while `run` plays on.

    Args:
        run: the runs, at the end of their measured slots.
        length: the slots of one run over which a backlog or cost is averaged.
        drain_times: for traffic that ends, gives the slot by which each run's last message left.
        tally: that of the class to measure; by default that of all devices.
    """

    def __init__(
        self,
        run: Run,
        length: int,
        drain_times: Callable[[Tally], PerRun] | None = None,
        tally: Tally | None = None,
    ) -> None:
        tally = tally or run
        self.scenario, self.deadline = tally.scenario, run.request.deadline
        self.classes = {
            name: Measurement(run, length, drain_times, each)
            for name, each in tally.classes.items()
        }
        self.runs, self.warmup = len(run.hidden), run.warmup
        self.slots = (run.slot - run.warmup) * self.runs
        self.channel_slots = length * self.scenario.channels  # of one run
        self.device_slots = length * (self.scenario.population or 0)  # likewise
        self.deliveries = run.measured_deliveries()  # [run, device] of a population
        self.drain_times = drain_times(tally) if drain_times else None
        self.cost = tally.total_cost()
        self.delays = tally.delay_counts()
        if tally.delays and self.delays is None:
            warn(f"no device delays: over {MAX_WAITING:,} devices waited")
        fields = tally.hidden.dtype.names or ()
        counted = [name.removeprefix("total_") for name in fields if name.startswith("total_")]
        self._totals = {name: tally.total(name) for name in counted}
        self.load = self._load()

    @property
    def members(self) -> list["Measurement"]:
        return list(self.classes.values()) or [self]

    @property
    def arrivals(self) -> float:
        """In all measured slots, or in one pass of traffic that ends."""
        total = self.total("arrivals")
        arrivals = float(total.mean() if self.scenario.schedule else total.sum())
        return int(arrivals) if arrivals.is_integer() else arrivals

    def total(self, name: str) -> PerRun:
        """Each run's sum of the simulator's counter `total_<name>`."""
        return self._totals[name]

    @property
    def run_costs(self) -> PerRun:
        """Per channel and slot, and in a population per device and slot."""
        return self.cost / (self.device_slots or self.channel_slots)

    @property
    def messages(self) -> PerRun:
        """Those whose fate is known: the delivered, and the dropped or replaced."""
        return np.add(self.total("delivered"), self.total("dropped"))

    def _load(self) -> float:
        """The messages per channel and slot that Little's law divides the backlog by."""
        if self.classes:
            return sum(each.load for each in self.members)
        if self.scenario.schedule:  # whole passes, with their initial backlog
            return float(self.messages.mean() / self.channel_slots)
        declared, channels = self.scenario.mean_load, self.scenario.channels
        if not isinstance(self.scenario.traffic, RandomTraffic):
            return declared
        brought, (_, high) = mean_interval(self.total("arrivals") / self.channel_slots)
        if abs(brought - declared) <= 2.5 * (high - brought) + 0.01 * declared:
            return declared
        warn(
            f"the traffic declares rate={declared * channels:.4g}, but brought "
            f"{brought * channels:.4g} arrivals per slot: correct its rate or memory, "
            "or run more slots. The delay is computed from what arrived"
        )
        return brought
