"""What the runs counted in their measured slots, from which every metric is computed."""

import numpy as np

from mcra_gym.evaluation.delays import MAX_WAITING
from mcra_gym.evaluation.intervals import PerRun, mean_interval
from mcra_gym.evaluation.run import Run
from mcra_gym.scenario.random_traffic import RandomTraffic
from mcra_gym.support.checks import warn


class Measurement:
    """A copy of the counts so far, which stays as it is while `run` plays on.

    Args:
        run: the runs, at the end of their measured slots.
        length: the slots of one run over which a backlog or cost is averaged.
        drain_times: for traffic that ends, the slot by which each run's last message had left.
    """

    def __init__(self, run: Run, length: int, drain_times: PerRun | None = None) -> None:
        self.scenario, self.deadline = run.request.scenario, run.request.deadline
        self.runs, self.warmup = len(run.hidden), run.warmup
        self.slots = (run.slot - run.warmup) * self.runs
        self.channel_slots = length * self.scenario.channels  # of one run
        self.device_slots = length * (self.scenario.population or 0)  # likewise
        self.deliveries = run.measured_deliveries()  # [run, device] of a population
        self.drain_times = drain_times
        self.cost = run.total_cost()
        self.delays = run.delays.counts() if run.delays else None
        if run.delays and self.delays is None:
            warn(f"no device delays: over {MAX_WAITING:,} devices waited")
        fields = run.hidden.dtype.names or ()
        counted = [name.removeprefix("total_") for name in fields if name.startswith("total_")]
        self._totals = {name: run.total(name) for name in counted}
        self.load = self._load()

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
