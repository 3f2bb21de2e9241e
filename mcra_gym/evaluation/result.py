"""What an evaluation reports."""

import math
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from mcra_gym.evaluation.intervals import Interval

UNBOUNDED = (math.inf, math.inf)
UNKNOWN: dict[str, Any] = dict.fromkeys(["backlog", "delay"], math.nan)
UNKNOWN |= dict.fromkeys(["backlog_ci", "delay_ci"], (math.nan, math.nan))


class UndecidedWarning(UserWarning):
    """The runs were too short to tell whether the backlog settles."""


@dataclass(frozen=True, kw_only=True)
class Result:
    """Means with 95% intervals (low, high).

    Backlog and delay are infinite if `stable` is False, and NaN if it is None, for undecided.
    """

    controller: str
    oracle: bool
    scenario: dict[str, Any]
    seed: int
    stable: bool | None
    backlog: float = math.inf  # per channel
    backlog_ci: Interval = UNBOUNDED
    delay: float = math.inf  # in slots, counting the delivering one
    delay_ci: Interval = UNBOUNDED
    throughput: float  # messages per channel and slot
    throughput_ci: Interval
    replicas_per_message: float | None
    arrivals: float  # in all measured slots, or in one pass of traffic that ends
    slots: int
    runs: int
    warmup: int  # slots of each run
    drain_time: float | None = None  # traffic that ends: slots from its start to the last delivery
    drain_time_ci: Interval | None = None
    device_delay_mean: float | None = None
    delay_p50: int | None = None
    delay_p99: int | None = None
    delay_p999: int | None = None
    deadline: int | None = None
    deadline_miss: float | None = None
    warmup_to_try: int | None = None  # if undecided
    tuned: dict[str, Any] | None = None  # the arguments that tuning found
    trace: dict[str, Any] | None = None  # what was read from a recorded log
    run_backlogs: tuple[float, ...] = field(default=(), repr=False)  # for paired comparisons

    @property
    def status(self) -> str:
        return {True: "ok", False: "unstable", None: "undecided"}[self.stable]

    def to_dict(self, with_runs: bool = False) -> dict[str, Any]:
        values = {k: v for k, v in asdict(self).items() if with_runs or k != "run_backlogs"}
        return values | {"status": self.status}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Self:
        """Undo `to_dict` and JSON, which stores infinities as null and tuples as lists."""
        known = {item.name: values[item.name] for item in fields(cls) if item.name in values}
        if not known["stable"]:
            known = {k: v for k, v in known.items() if not k.startswith(("backlog", "delay"))}
            known |= UNKNOWN if known["stable"] is None else {}
        return cls(**{k: tuple(v) if isinstance(v, list) else v for k, v in known.items()})  # type: ignore[arg-type]
