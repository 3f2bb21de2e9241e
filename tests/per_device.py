"""A slow and plain simulation that follows every device. It shares no code with the package."""

import math
import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mcra_gym.traces import Trace

ACTIVATION_LAWS = {"uniform": (1, 1), "beta": (3, 4)}


@dataclass(eq=False)
class Device:
    arrived: int
    was_delivered: bool = False


@dataclass
class PerDeviceSystem:
    rng: random.Random
    channels: int
    load: float = 0.0
    error_prob: float = 0.0
    initial_backlog: tuple[int, int] = (0, 0)
    feedback_delay: int = 0
    feedback_interval: int = 1
    feedback_loss: float = 0.0
    errors_as_collisions: bool = False
    channel_range: tuple[int, int] | None = None
    channel_change_prob: float = 0.0
    utilization_range: tuple[float, float] | None = None
    error_prob_range: tuple[float, float] | None = None
    redraw_slots: float = math.inf
    traffic: str | list[int] | Trace | Callable[[int], float] = "poisson"
    devices: int = 0
    duration: int = 0
    energy_price: float = 0.0

    def __post_init__(self) -> None:
        self.slot = 0
        self.rate = self.load * self.channels
        self.active = [Device(0) for _ in range(self.rng.randint(*self.initial_backlog))]
        self.announcements: list[tuple[float, int]] = []
        self.delays: list[int] = []
        self.channel_range = self.channel_range or (self.channels, self.channels)
        self.usable = self.rng.randint(*self.channel_range)
        self.activations = Counter(
            int(self.duration * self.rng.betavariate(*ACTIVATION_LAWS[self.traffic]))
            for _ in range(self.devices)
        )
        self._redraw()

    def step(self, p: float, replicas: int) -> dict[str, Any]:
        rng, channels = self.rng, self.usable
        arrivals = self._arrivals()
        self.active += [Device(self.slot) for _ in range(arrivals)]
        p, replicas = self._control_in_force(p, replicas)
        replicas = min(replicas, channels)

        users: list[list[Device]] = [[] for _ in range(channels)]
        for device in self.active:
            if rng.random() < p:
                for channel in rng.sample(range(channels), replicas):
                    users[channel].append(device)
        alone = [devices[0] for devices in users if len(devices) == 1]
        intact = [device for device in alone if rng.random() >= self.error_prob]
        heard = list(dict.fromkeys(intact))

        first_time = [device for device in heard if not device.was_delivered]
        self.delays += [self.slot - device.arrived + 1 for device in first_time]
        for device in heard:
            device.was_delivered = True
            if rng.random() >= self.feedback_loss:
                self.active.remove(device)

        backlog = sum(not device.was_delivered for device in self.active)
        idle, sent = users.count([]), sum(map(len, users))
        single = len(intact if self.errors_as_collisions else alone)
        self._move_on()
        return {
            "idle": idle,
            "single": single,
            "collided": channels - idle - single,
            "heard": len(heard),
            "delivered": len(first_time),
            "backlog": backlog,
            "arrivals": arrivals,
            "replicas_sent": sent,
            "p": p,
            "replicas": replicas,
            "reward": -(backlog + self.energy_price * sent) / self.channels,
        }

    def _control_in_force(self, p: float, replicas: int) -> tuple[float, int]:
        self.announcements.append((p, replicas))
        made = self.slot - self.feedback_delay
        return (1.0, 1) if made < 0 else self.announcements[made - made % self.feedback_interval]

    def _arrivals(self) -> int:
        if isinstance(self.traffic, Trace):
            return int(self.traffic.counts[self.traffic.slots == self.slot].sum())
        if isinstance(self.traffic, list):
            return self.traffic[self.slot] if self.slot < len(self.traffic) else 0
        if callable(self.traffic):
            return self._poisson(self.traffic(self.slot)) if self.slot < self.duration else 0
        if self.traffic == "poisson":
            return self._poisson(self.rate)
        return self.activations[self.slot]

    def _poisson(self, mean: float) -> int:
        count, clock = 0, self.rng.expovariate(1)
        while clock < mean:
            count, clock = count + 1, clock + self.rng.expovariate(1)
        return count

    def _move_on(self) -> None:
        self.slot += 1
        if self.rng.random() < self.channel_change_prob:
            proposal = self.usable + self.rng.choice([-1, 1])
            if self.channel_range[0] <= proposal <= self.channel_range[1]:
                self.usable = proposal
        if self.rng.random() < 1 / self.redraw_slots:
            self._redraw()

    def _redraw(self) -> None:
        if self.error_prob_range:
            self.error_prob = self.rng.uniform(*self.error_prob_range)
        if self.utilization_range:
            capacity = sum(self.channel_range) / 2 * (1 - self.error_prob) / math.e
            self.rate = self.rng.uniform(*self.utilization_range) * capacity
