"""A controller driving a batch of independent runs."""

from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.simulator import Simulator
from mcra_gym.control import Controller, Setting
from mcra_gym.control.devices import DevicePolicy, as_choices, population_of, warn_of_announcements
from mcra_gym.control.loading import fitted_to, is_oracle
from mcra_gym.evaluation.delays import DeviceDelays
from mcra_gym.evaluation.tally import Tally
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


class Run(Tally):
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
        streams = (1 + len(request.scenario.members)) * lanes
        seeds: NDArray[Any] = np.random.SeedSequence(request.seed).generate_state(
            streams, np.uint64
        )
        self.simulator = Simulator(request.scenario, lanes, record_outcomes)
        self.simulator.seed(np.resize(seeds[: distinct_lanes or lanes], lanes).tolist())
        self.simulator.start()
        super().__init__(request.scenario, self.simulator.state.hidden)
        of_classes = self.simulator.by_class(self.simulator.members.state.hidden)
        for name, system in (request.scenario.classes or {}).items():
            self.classes[name] = Tally(system, of_classes[name])
        for each, own in zip(self.members, seeds[lanes:].reshape(-1, lanes), strict=True):
            if request.device_delays:
                each.delays = DeviceDelays(own, each.scenario.follows_devices, request.deadline)
        self.slot, self._random = 0, np.random.default_rng([request.seed, 1])  # for device policies
        if hasattr(self.controller, "reset"):
            self.controller.reset(Setting.of(request.scenario), lanes)
        self.begin_measuring()

    def play(self, slots: int) -> None:
        simulator, act, oracle = self.simulator, self.controller.act, is_oracle(self.controller)
        policy = self.controller if isinstance(self.controller, DevicePolicy) else None
        if policy is not None:
            self._check_device_steps(slots)
        members = self.members
        timed = [(place, each) for place, each in enumerate(members) if each.delays]
        for slot in range(self.slot, self.slot + slots):
            if policy is not None:
                view, channels = simulator.device_view(self._random), simulator.scenario.channels
                simulator.step_devices(as_choices(policy.act(view), view.shape, channels))
            else:
                simulator.play(act(simulator.view(oracle)))
            for place, each in timed:
                devices = simulator.members.state.devices[place :: len(members)]
                cast(DeviceDelays, each.delays).update(each.hidden, devices, slot)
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
        for_good = [
            m for m in self.members if m.scenario.follows_devices and not m.scenario.can_drop
        ]
        replicas = sum(each.hidden["replicas_sent"] for each in for_good)
        return np.asarray(is_silent & (replicas > _JAM_LOAD * scenario.max_channels))

    def begin_measuring(self) -> None:
        for tally in self.classes.values():
            tally.begin_measuring()
        super().begin_measuring()
        self.warmup, self._deliveries_before = self.slot, self.deliveries()

    def deliveries(self) -> NDArray[np.int64]:
        """Those of each device of a population since slot 0, by lane."""
        population = self.request.scenario.population or 0
        return self.simulator.state.devices["deliveries"][:, :population].copy()

    def measured_deliveries(self) -> NDArray[np.int64]:
        return self.deliveries() - self._deliveries_before
