"""What an evaluation reports."""

import math
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from mcra_gym.evaluation.intervals import Interval

UNBOUNDED = (math.inf, math.inf)
UNKNOWN: dict[str, Any] = dict.fromkeys(["backlog", "delay", "cost"], math.nan)
UNKNOWN |= dict.fromkeys(["backlog_ci", "delay_ci", "cost_ci"], (math.nan, math.nan))


class UndecidedWarning(UserWarning):
    """The runs were too short to tell whether the backlog settles."""


@dataclass(frozen=True, kw_only=True)
class Result:
    """Means with 95% intervals (low, high).

    Backlog, delay and cost are infinite if `stable` is False, and NaN if it is None, for undecided.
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
    cost: float = math.inf  # the backlog, plus `drop_penalty` times the drops per channel and slot
    cost_ci: Interval = UNBOUNDED
    success: float | None = None  # the share of devices that is delivered
    success_ci: Interval | None = None
    attempts: float | None = None  # of a delivered device, as is `delay`
    attempts_ci: Interval | None = None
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
    run_costs: tuple[float, ...] = field(default=(), repr=False)

    @property
    def status(self) -> str:
        return {True: "ok", False: "unstable", None: "undecided"}[self.stable]

    def to_dict(self, with_runs: bool = False) -> dict[str, Any]:
        values = {k: v for k, v in asdict(self).items() if with_runs or not k.startswith("run_")}
        return values | {"status": self.status}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Self:
        """Undo `to_dict` and JSON, which stores infinities as null and tuples as lists."""
        known = {item.name: values[item.name] for item in fields(cls) if item.name in values}
        for name in ("cost", "cost_ci", "run_costs"):  # before there were drops, it was the backlog
            if (older := name.replace("cost", "backlog")) in known:
                known.setdefault(name, known[older])
        if not known["stable"]:
            known = {k: v for k, v in known.items() if k not in UNKNOWN}
            known |= UNKNOWN if known["stable"] is None else {}
        return cls(**{k: tuple(v) if isinstance(v, list) else v for k, v in known.items()})  # type: ignore[arg-type]
