"""A controller driving a batch of independent runs."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.simulator import Simulator
from mcra_gym.control import Controller, Setting
from mcra_gym.control.loading import fitted_to, is_oracle
from mcra_gym.evaluation.delays import DeviceDelays
from mcra_gym.evaluation.intervals import mean_interval, positive_interval, ratio_interval
from mcra_gym.evaluation.result import UNKNOWN
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.random_traffic import RandomTraffic
from mcra_gym.support.checks import InputError, warn


class Request(NamedTuple):
    scenario: Scenario
    slots: int
    seed: int
    warmup: int | None = None
    device_delays: bool = False
    deadline: int | None = None


class Run:
    def __init__(
        self, controller: Controller, request: Request, lanes: int, record_outcomes: bool = False
    ) -> None:
        self.controller, self.request = fitted_to(request.scenario, controller), request
        # Hashed, so that neighbouring seeds, and environments seeded by hand, share no lane.
        seeds: NDArray[Any] = np.random.SeedSequence(request.seed).generate_state(
            2 * lanes, np.uint64
        )
        self.simulator = Simulator(request.scenario, lanes, record_outcomes)
        self.simulator.seed(seeds[:lanes].tolist())
        self.simulator.start()
        self.hidden = self.simulator.state.hidden
        self.delays = DeviceDelays(seeds[lanes:]) if request.device_delays else None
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
        return self.total("backlog") + self.request.scenario.drop_penalty * self.total("dropped")

    def _confirmed_load(self, load: float, length: int) -> float:
        """`load`, or the measured one if it belies the rate that endless traffic declares."""
        scenario = self.request.scenario
        if scenario.schedule or not isinstance(scenario.traffic, RandomTraffic):
            return load
        measured, (_, high) = mean_interval(self.total("arrivals") / (length * scenario.channels))
        if abs(measured - load) <= 2.5 * (high - measured) + 0.01 * load:
            return load
        warn(
            f"the traffic declares rate={load * scenario.channels:.4g}, but brought "
            f"{measured * scenario.channels:.4g} arrivals per slot: correct its rate or memory, "
            "or run more slots. The delay is computed from what arrived"
        )
        return measured

    def summary(self, stable: bool | None, length: int, load: float) -> dict[str, Any]:
        """The fields of a `Result`. Backlog is spread over `length` slots with `load` arriving."""
        lanes, channels = self.simulator.lanes, self.request.scenario.channels
        load = self._confirmed_load(load, length)
        delivered = self.total("delivered")
        throughput, (low, high) = mean_interval(delivered / (length * channels))
        replicas = self.total("replicas").sum()
        fields: dict[str, Any] = {
            "stable": stable,
            "throughput": throughput,
            "throughput_ci": (max(low, 0.0), high),
            "replicas_per_message": float(replicas / delivered.sum()) if delivered.any() else None,
            "slots": (self.slot - self.warmup) * lanes,
            "runs": lanes,
            "warmup": self.warmup,
            "deadline": self.request.deadline,
        }
        if stable:
            for name, totals in (("backlog", self.total("backlog")), ("cost", self.total_cost())):
                runs, smallest = totals / (length * channels), 1 / (lanes * length * channels)
                fields[name], fields[f"{name}_ci"] = positive_interval(runs, smallest)
                fields[f"run_{name}s"] = tuple(runs.tolist())
            backlogs = fields["backlog"], *fields["backlog_ci"]
            delay, *delay_ci = (1 + b / load if load else 1.0 for b in backlogs)  # Little's law
            fields |= {"delay": delay, "delay_ci": tuple(delay_ci)} | self._of_devices()
            fields |= self.delays.summary(self.request.deadline) if self.delays else {}
        return fields | UNKNOWN if stable is None else fields

    def _of_devices(self) -> dict[str, Any]:
        scenario, delivered = self.request.scenario, self.total("delivered")
        left, fields = delivered + self.total("dropped"), dict[str, Any]()
        for name in ("attempts", "delay") if scenario.follows_devices else ("attempts",):
            found = ratio_interval([(self.total(name), delivered)])
            unknown = (None, None) if name == "attempts" else (math.nan, (math.nan, math.nan))
            fields[name], fields[f"{name}_ci"] = found or unknown
        if left.any():
            hidden = (
                -math.log(0.025) / left.sum() * scenario.can_drop
            )  # if none or all were dropped
            share, (low, high) = ratio_interval([(delivered, left)]) or (0.0, (0.0, hidden))
            interval = max(low - hidden * (share == 1), 0.0), min(high, 1.0)
            fields |= {"success": share, "success_ci": interval}
        return fields
