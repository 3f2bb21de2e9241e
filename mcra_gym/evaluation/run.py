"""A controller driving a batch of independent runs."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.simulator import Simulator
from mcra_gym.control import Controller, Setting
from mcra_gym.control.announcement import as_announcement
from mcra_gym.control.devices import DevicePolicy, as_choices, population_of, warn_of_announcements
from mcra_gym.control.loading import fitted_to, is_oracle
from mcra_gym.evaluation.delays import DeviceDelays
from mcra_gym.scenario import Scenario
from mcra_gym.support.checks import InputError

MAX_DEVICE_STEPS = 5 * 10**10  # in one stretch of a device policy: about twenty minutes
_JAM_SLOTS, _JAM_LOAD = 500, 30  # without a delivery, and replicas on a channel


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
        is_fitted: bool = False,
    ) -> None:
        """Past `distinct_lanes`, the lanes repeat the seeds of the first ones.

        `is_fitted` says that the controller came from `fitted_to`, and must not be fitted again.
        """
        self.controller = controller if is_fitted else fitted_to(request.scenario, controller)
        self.request = request
        if isinstance(self.controller, DevicePolicy):
            population_of(request.scenario)
            warn_of_announcements(request.scenario)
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
        self.slot, self._random = 0, np.random.default_rng([request.seed, 1])  # for device policies
        if hasattr(self.controller, "reset"):
            self.controller.reset(Setting.of(request.scenario), lanes)
        self.begin_measuring()

    def play(self, slots: int) -> None:
        simulator, act, oracle = self.simulator, self.controller.act, is_oracle(self.controller)
        policy = self.controller if isinstance(self.controller, DevicePolicy) else None
        if policy is not None:
            self._check_device_steps(slots)
        for slot in range(self.slot, self.slot + slots):
            if policy is not None:
                view, channels = simulator.device_view(self._random), simulator.scenario.channels
                simulator.step_devices(as_choices(policy.act(view), view.shape, channels))
            else:
                simulator.play(as_announcement(act(simulator.view(oracle))))
            if self.delays:
                self.delays.update(simulator.state, slot)
        self.slot += slots

    def _check_device_steps(self, slots: int) -> None:
        lanes, devices = self.simulator.lanes, population_of(self.request.scenario)
        if lanes * slots * devices > MAX_DEVICE_STEPS:
            raise InputError(
                f"{lanes:,} runs of {slots:,} slots are too many for {devices:,} devices that "
                f"choose, since the limit of their product is {MAX_DEVICE_STEPS:,}: lower the "
                "population, slots or warmup"
            )

    def is_jammed_for_good(self) -> NDArray[np.bool_]:
        """Which runs have long delivered nothing, on crowded channels that no drop will clear.

        Where devices are simulated one by one, each slot of a jam takes longer than the last. So
        such a run is not played to its end.
        """
        scenario, hidden = self.request.scenario, self.hidden
        patience = _JAM_SLOTS + 10 * (scenario.feedback_delay + scenario.feedback_interval)
        is_silent = self.slot - hidden["last_delivery"] > patience
        is_crowded = hidden["replicas_sent"] > _JAM_LOAD * scenario.max_channels
        can_jam = scenario.follows_devices and not scenario.can_drop
        return np.asarray(can_jam & is_silent & is_crowded)

    def begin_measuring(self) -> None:
        self._before, self.warmup = self.hidden.copy(), self.slot
        self._deliveries_before = self.deliveries()
        if self.delays:
            self.delays.forget()

    def deliveries(self) -> NDArray[np.int64]:
        """Those of each device of a population since slot 0, by lane."""
        population = self.request.scenario.population or 0
        return self.simulator.state.devices["deliveries"][:, :population].copy()

    def measured_deliveries(self) -> NDArray[np.int64]:
        return self.deliveries() - self._deliveries_before

    def total(self, name: str) -> NDArray[np.float64]:
        """Each lane's sum of `name` over the measured slots."""
        totals: NDArray[Any] = self.hidden[f"total_{name}"] - self._before[f"total_{name}"]
        return totals.astype(float)

    def total_cost(self) -> NDArray[np.float64]:
        """Each lane's cost on all channels: what the reward `backlog` takes off, times M.

        In a population it is that of all devices: what the reward `age` takes off, times N.
        """
        scenario = self.request.scenario
        prices = scenario.energy_price * self.total("replicas")
        prices += scenario.channel_price * self.total("open")
        if scenario.population:
            return self.total("age") + prices
        return self.total("backlog") + scenario.drop_penalty * self.total("dropped") + prices
