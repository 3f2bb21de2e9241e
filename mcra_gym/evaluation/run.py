"""A controller driving a batch of independent runs."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.simulator import Simulator
from mcra_gym.control import Controller, Setting
from mcra_gym.control.loading import fitted_to, is_oracle
from mcra_gym.evaluation.delays import DeviceDelays
from mcra_gym.scenario import Scenario
from mcra_gym.support.checks import InputError


class Request(NamedTuple):
    """The checked arguments of `evaluate`."""

    scenario: Scenario
    slots: int
    seed: int
    warmup: int | None = None
    device_delays: bool = False
    deadline: int | None = None


class Run:
    """Independent runs, one in each lane of a simulator, that advance together."""

    def __init__(
        self,
        controller: Controller,
        request: Request,
        lanes: int,
        record_outcomes: bool = False,
        distinct_lanes: int | None = None,
    ) -> None:
        """Past `distinct_lanes`, the lanes repeat the seeds of the first ones."""
        self.controller, self.request = fitted_to(request.scenario, controller), request
        # Hashed, so that neighbouring seeds, and environments seeded by hand, share no lane.
        seeds: NDArray[Any] = np.random.SeedSequence(request.seed).generate_state(
            2 * lanes, np.uint64
        )
        self.simulator = Simulator(request.scenario, lanes, record_outcomes)
        self.simulator.seed(np.resize(seeds[: distinct_lanes or lanes], lanes).tolist())
        self.simulator.start()
        self.hidden = self.simulator.state.hidden
        self.delays = (
            DeviceDelays(seeds[lanes:], request.deadline) if request.device_delays else None
        )
        self.slot = 0
        if hasattr(self.controller, "reset"):
            self.controller.reset(Setting.of(request.scenario), lanes)
        self.begin_measuring()

    def play(self, slots: int) -> None:
        simulator, act, oracle = self.simulator, self.controller.act, is_oracle(self.controller)
        for slot in range(self.slot, self.slot + slots):
            control = act(simulator.view(oracle))
            if not isinstance(control, tuple | list) or len(control) != 2:
                raise InputError(f"act(view) must return the pair (p, K), got {control!r}")
            simulator.step(*control)
            if self.delays:
                self.delays.update(simulator.state, slot)
        self.slot += slots

    def begin_measuring(self) -> None:
        self._before, self.warmup = self.hidden.copy(), self.slot
        if self.delays:
            self.delays.forget()

    def total(self, name: str) -> NDArray[np.float64]:
        """Each lane's sum of `name` over the measured slots."""
        totals: NDArray[Any] = self.hidden[f"total_{name}"] - self._before[f"total_{name}"]
        return totals.astype(float)

    def total_cost(self) -> NDArray[np.float64]:
        """Each lane's cost on all channels: what the reward `backlog` takes off, times M."""
        scenario = self.request.scenario
        drops = scenario.drop_penalty * self.total("dropped")
        return self.total("backlog") + drops + scenario.energy_price * self.total("replicas")
