"""What a controller is, and what it is told."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mcra_gym.scenario import Scenario
from mcra_gym.scenario.classes import CLASS_KEYWORDS, ByClass, own_keywords
from mcra_gym.scenario.options import PublicOptions


@dataclass(frozen=True, kw_only=True)
class Setting(PublicOptions):
    """What a base station knows of its system. `load` and `error_prob` are None where hidden.

    `classes` has the setting of each traffic class. The other fields then sum them up, as those of
    a `Scenario` do.
    """

    channel_range: tuple[int, int] = field()  # (M, M) if M stays
    load_memory: float | None = None  # slots for which a hidden load stays, if that is declared
    classes: ByClass["Setting"] | None = field(default=None, hash=False)
    weight: float = 1.0  # of a class, in the cost

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        told = {item.name: getattr(scenario, item.name) for item in fields(PublicOptions)}
        told["channel_range"] = scenario.channel_range or (scenario.channels,) * 2
        memory = scenario.redraw_slots if scenario.utilization_range else scenario.traffic_memory
        told["load"] = None if scenario.schedule else scenario.load
        if scenario.classes:
            told["classes"] = ByClass({k: cls.of(each) for k, each in scenario.classes.items()})
        return cls(**told, load_memory=memory or None, weight=scenario.weight)

    def _as_scenario(self) -> Scenario:
        """The scenario that has these keywords, and the defaults of the hidden ones."""
        told = {item.name: getattr(self, item.name) for item in fields(PublicOptions)}
        if self.classes:
            told = {name: value for name, value in told.items() if name not in CLASS_KEYWORDS}
            told["classes"] = {name: own_keywords(each) for name, each in self.classes.items()}
        return Scenario(**told | ({} if self.channels_vary else {"channel_range": None}))

    @property
    def channels_vary(self) -> bool:
        return self.channel_range[0] < self.channel_range[1]


class View:
    """What a controller sees before a slot. Every attribute is an array with one entry a lane.

    `classes` has a view for each traffic class, with its own deliveries, announcement and arrival
    rate, and the channels that it may use as `open_channels`.
    """

    slot: NDArray[np.int64]  # the coming slot; at 0 the counts are (M, 0, 0, 0)
    channels: NDArray[np.int32]  # M of the coming slot
    idle: NDArray[np.int32]  # i, s, c and N_s of the last slot
    single: NDArray[np.int32]
    collided: NDArray[np.int32]
    delivered: NDArray[np.int32]
    p: NDArray[np.float64]  # applied in the last slot
    replicas: NDArray[np.int32]  # under a law of K, its mean, rounded
    open_channels: NDArray[np.int32]  # i + s + c
    backoff: NDArray[np.int32]  # its upper end, or 0
    announced_p: NDArray[np.float64]  # the latest announcement, perhaps not yet in force
    announced_replicas: NDArray[np.int32]
    announced_channels: NDArray[np.int32]
    announced_backoff: NDArray[np.int32]
    arrival_rate: NDArray[np.float64]  # λM; NaN where hidden, except for an oracle
    error_prob: NDArray[np.float64]  # γ; likewise

    def __init__(
        self,
        records: NDArray[np.void],
        queue: NDArray[np.void],
        active: NDArray[np.int64] | None = None,
        classes: dict[str, "View"] | None = None,
    ) -> None:
        self.classes = ByClass(classes or ())
        self.records = records  # the same fields as one structured array, for compiled code
        self.queue = queue  # [lane, slot modulo the delay], for `under_way`; it is no copy
        self._active = active

    @property
    def active(self) -> NDArray[np.int64]:
        """N of the coming slot, for oracles only."""
        if self._active is None:
            raise PermissionError("view.active is hidden; only a class with oracle = True sees it")
        return self._active

    def class_records(self) -> NDArray[np.void]:
        """`records` by [lane, class]. A system without classes has one."""
        members = self.classes.values() or [self]
        records = np.empty((len(self), len(members)), (np.void, self.records.itemsize))
        for place, each in enumerate(members):  # as bytes, which copy ten times faster
            records[:, place] = each.records.view(records.dtype)
        return records.view(self.records.dtype)

    def of_lanes(self, lanes: Any, delay: int | None = None) -> "View":
        """That of some of the lanes, whose `feedback_delay` may be less than the longest."""
        return View(
            self.records[lanes],
            self.queue[lanes, :delay],
            None if self._active is None else self._active[lanes],
            {name: each.of_lanes(lanes, delay) for name, each in self.classes.items()},
        )

    def __getattr__(self, name: str) -> Any:
        if name not in View.__annotations__:
            raise AttributeError(f"a view has no {name!r}, only {', '.join(View.__annotations__)}")
        return self.records[name]

    def __len__(self) -> int:
        return len(self.records)


class Range(NamedTuple):
    """Where `tune` looks for an argument. Two whole numbers make it a whole number."""

    low: float
    high: float
    log: bool = False  # whether equal ratios count as equal steps
    times: str | None = None  # the ends are multiples of this other argument


class Controller:
    """Announces for a batch of lanes. Any object with such an `act` method will do."""

    oracle = False  # True asks for hidden state, and marks the results

    def reset(self, setting: Setting, lanes: int) -> None:
        """Forget everything, and prepare for `lanes` independent systems."""

    def act(self, view: View) -> Any:
        """Return an `Announcement`, or the pair (p, K): numbers, or arrays with one entry a lane.

        K may also be a law: a dict from each K to its chance, which is again a number or an array.
        With traffic classes, a dict from their names gives each an announcement of its own.
        """
        raise NotImplementedError(f"{type(self).__name__} must define act(view)")
