"""What the runs have counted since their measuring began: of all devices, or of one class."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.evaluation.delays import DelayCounts, DeviceDelays, pooled_counts
from mcra_gym.scenario import Scenario


class Tally:
    """`hidden` has a record for each run, which the simulator keeps up to date."""

    def __init__(self, scenario: Scenario, hidden: NDArray[np.void]) -> None:
        self.scenario, self.hidden = scenario, hidden
        self.classes: dict[str, Tally] = {}
        self.delays: DeviceDelays | None = None  # only a tally without classes has its own

    @property
    def members(self) -> list["Tally"]:
        return list(self.classes.values()) or [self]

    def begin_measuring(self) -> None:
        self._before = self.hidden.copy()
        if self.delays:
            self.delays.forget()

    def delay_counts(self) -> DelayCounts | None:
        """A copy, or None if the delays are not followed, or too many devices waited."""
        return pooled_counts([m.delays.counts() if m.delays else None for m in self.members])

    def total(self, name: str) -> NDArray[np.float64]:
        """Each lane's sum of `name` over the measured slots."""
        totals: NDArray[Any] = self.hidden[f"total_{name}"] - self._before[f"total_{name}"]
        return totals.astype(float)

    def weighted(self, name: str) -> NDArray[Any]:
        """Each lane's present count of `name`, with every device counted by its class's weight."""
        return np.asarray(sum(each.scenario.weight * each.hidden[name] for each in self.members))

    def total_cost(self) -> NDArray[np.float64]:
        """Each lane's cost on all channels: what the reward `backlog` takes off, times M.

        In a population it is that of all devices: what the reward `age` takes off, times N.
        """
        scenario = self.scenario
        prices = scenario.energy_price * self.total("replicas")
        prices += scenario.channel_price * self.total("open")
        if scenario.population:
            return self.total("age") + prices
        return sum(each._devices_cost() for each in self.members) + prices

    def _devices_cost(self) -> NDArray[np.float64]:
        dropped = self.scenario.drop_penalty * self.total("dropped")
        return self.scenario.weight * (self.total("backlog") + dropped)
