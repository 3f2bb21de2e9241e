"""What an evaluation reports.

A metric is declared once, as a field of `Result` with its formula, meaning and unit. If it has an
interval, the field `<name>_ci` follows it. Computing, storing and reading it follow from that.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import MISSING, asdict, dataclass, field, fields
from functools import partial
from typing import Any, Literal, NamedTuple, Self

from mcra_gym.evaluation import formulas
from mcra_gym.evaluation.intervals import Interval
from mcra_gym.evaluation.measurement import Measurement
from mcra_gym.scenario.classes import ByClass

UNBOUNDED = (math.inf, math.inf)

Formula = Callable[[Measurement], Any]
# What a metric is unless the backlog settles: None, infinite (NaN if undecided), or as measured.
IfUnstable = Literal["none", "infinite", "measured"]


class UndecidedWarning(UserWarning):
    """The runs were too short to tell whether the backlog settles."""


class Metric(NamedTuple):
    formula: Formula  # gives (value, interval) if the metric has an interval, and else the value
    meaning: str
    unit: str
    if_unstable: IfUnstable
    has_interval: bool


def metric(formula: Formula, meaning: str, unit: str, if_unstable: IfUnstable = "none") -> Any:
    default = {"none": None, "infinite": math.inf, "measured": MISSING}[if_unstable]
    return field(default=default, metadata={"metric": (formula, meaning, unit, if_unstable)})


def _percentile(share: float) -> Any:
    meaning = f"the delay that {100 * share:g}% of the delivered messages do not exceed"
    return metric(partial(formulas.delay_quantile, share=share), meaning, "slots")


# fmt: off
@dataclass(frozen=True, kw_only=True)
class Result:
    """Means with 95% intervals (low, high).

    Backlog, delay and cost are infinite if `stable` is False, and NaN if it is None, for undecided.
    A `status` of "metastable" is stable from an empty backlog, but does not clear a crowd.
    `loss`, `success`, `deadline_miss` and `replicas_per_message` count dropped messages too.
    Delays, their percentiles and `attempts` are those of the delivered messages. `loss` is None
    where nothing can be dropped.

    In a population, the cost is `age` plus the prices per device and slot, and a
    replaced message counts as dropped. There `stable` is False if devices starve, which makes only
    the age and the cost infinite.

    `classes` has the result of each traffic class. Its cost is its part of the whole, without the
    price of the channels. In an unstable system, a class whose own backlog held is undecided.
    """

    controller: str
    oracle: bool
    tuned_on_scenario: bool = False  # whether it was handed the whole scenario, hidden parts too
    scenario: dict[str, Any]
    seed: int
    stable: bool | None
    clears_crowd: bool | None = None  # tried on steady traffic, if the runs were stable

    backlog: float = metric(
        formulas.backlog, "the devices that wait after a slot", "per channel", "infinite")
    backlog_ci: Interval = UNBOUNDED
    delay: float = metric(
        formulas.delay, "the mean delay of a delivered message, its last slot included", "slots",
        "infinite")
    delay_ci: Interval = UNBOUNDED
    cost: float = metric(
        formulas.cost,
        "backlog + drop_penalty × drops + energy_price × replicas + channel_price × open channels",
        "per channel and slot", "infinite")
    cost_ci: Interval = UNBOUNDED
    success: float | None = metric(formulas.success, "the messages that are delivered", "share")
    success_ci: Interval | None = None
    loss: float | None = metric(formulas.loss, "the messages that are dropped", "share")
    loss_ci: Interval | None = None
    attempts: float | None = metric(
        formulas.attempts, "the attempts of a delivered message", "per message")
    attempts_ci: Interval | None = None
    throughput: float = metric(
        formulas.throughput, "the delivered messages", "per channel and slot", "measured")
    throughput_ci: Interval
    replicas_per_message: float | None = metric(
        formulas.replicas_per_message, "the replicas sent for a message, delivered or dropped",
        "per message", "measured")
    replicas_per_message_ci: Interval | None = None
    open_channels: float | None = metric(
        formulas.open_channels, "the channels that are open, where they are a control and the "
        "traffic is steady", "per slot")
    open_channels_ci: Interval | None = None
    age: float | None = metric(
        formulas.age, "in a population, the mean time since a device made the newest message that "
        "it delivered", "slots")
    age_ci: Interval | None = None
    fairness: float | None = metric(
        formulas.fairness, "in a population, Jain's index of the devices' deliveries in one run",
        "1/N to 1")
    fairness_ci: Interval | None = None

    arrivals: float  # in all measured slots, or in one pass of traffic that ends
    slots: int
    runs: int
    warmup: int  # slots of each run

    drain_time: float | None = metric(
        formulas.drain_time, "the time until the last message is delivered or dropped", "slots")
    drain_time_ci: Interval | None = None
    device_delay_mean: float | None = metric(
        formulas.device_delay_mean, "the mean delay, timed for each delivered message", "slots")
    delay_p50: int | None = _percentile(0.5)
    delay_p99: int | None = _percentile(0.99)
    delay_p999: int | None = _percentile(0.999)
    deadline: int | None = None
    deadline_miss: float | None = metric(
        formulas.deadline_miss, "the messages that are dropped, or delayed beyond the deadline",
        "share")
    deadline_miss_ci: Interval | None = None

    warmup_to_try: int | None = None  # if undecided
    tuned: dict[str, Any] | None = None  # the arguments that tuning found
    trace: dict[str, Any] | None = None  # what was read from a recorded log
    classes: ByClass["Result"] = field(default_factory=ByClass, repr=False)
    run_backlogs: tuple[float, ...] = field(default=(), repr=False)  # for paired comparisons
    run_costs: tuple[float, ...] = field(default=(), repr=False)
    run_ages: tuple[float, ...] = field(default=(), repr=False)
    run_delays: tuple[float, ...] = field(default=(), repr=False)
    run_throughputs: tuple[float, ...] = field(default=(), repr=False)
    run_losses: tuple[float, ...] = field(default=(), repr=False)
    run_deadline_misses: tuple[float, ...] = field(default=(), repr=False)

    @property
    def status(self) -> str:
        if self.clears_crowd is False:
            return "metastable"
        return {True: "ok", False: "unstable", None: "undecided"}[self.stable]

    def to_dict(self, with_runs: bool = False) -> dict[str, Any]:
        values = {k: v for k, v in asdict(self).items() if with_runs or not k.startswith("run_")}
        classes = {name: each.to_dict(with_runs) for name, each in self.classes.items()}
        del values["classes"]
        return values | {"status": self.status} | ({"classes": classes} if classes else {})

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Self:
        """Undo `to_dict` and JSON, which stores infinity and NaN as null, and tuples as lists."""
        values = _upgraded(values)
        known = {item.name: values[item.name] for item in fields(cls) if item.name in values}
        for name, unknown in _filled(_DIVERGING, math.nan).items():
            if known.get(name) in (None, [None, None]):
                known[name] = unknown
        of_classes = known.get("classes", {}).items()
        known["classes"] = ByClass({name: cls.from_dict(each) for name, each in of_classes})
        known |= _unsettled(known["stable"], "population" in known["scenario"])
        return cls(**{k: tuple(v) if isinstance(v, list) else v for k, v in known.items()})  # type: ignore[arg-type]
# fmt: on


def _declared_metrics() -> dict[str, Metric]:
    declared = {item.name: item.metadata.get("metric") for item in fields(Result)}
    return {
        name: Metric._make((*declaration, f"{name}_ci" in declared))
        for name, declaration in declared.items()
        if declaration
    }


METRICS = _declared_metrics()

_DIVERGING = [name for name, each in METRICS.items() if each.if_unstable == "infinite"]
_DIVERGING_IN_POPULATION = ["age", "cost"]  # all else stays finite there


def runs_field(name: str) -> str:
    """The field of a `Result` that has each run's value of a metric."""
    return f"run_{name}es" if name.endswith("s") else f"run_{name}s"


def _filled(names: list[str], value: float) -> dict[str, Any]:
    return dict.fromkeys(names, value) | {f"{name}_ci": (value, value) for name in names}


def _unsettled(stable: bool | None, has_population: bool) -> dict[str, Any]:
    """The fields that are infinite in an unstable result, or NaN in an undecided one."""
    names = _DIVERGING_IN_POPULATION if has_population else _DIVERGING
    return {} if stable else _filled(names, math.nan if stable is None else math.inf)


def measured_fields(
    measured: Measurement, stable: bool | None, has_grown: Sequence[bool] = ()
) -> dict[str, Any]:
    """The fields of a `Result` that come from the runs. Those of each class are in `classes`.

    `has_grown` tells for each class whether its own backlog did.
    """
    classes = {
        name: measured_fields(each, None if stable is False and not has_grown[place] else stable)
        for place, (name, each) in enumerate(measured.classes.items())
    }
    values: dict[str, Any] = {
        "classes": classes,
        "stable": stable,
        "arrivals": measured.arrivals,
        "slots": measured.slots,
        "runs": measured.runs,
        "warmup": measured.warmup,
        "deadline": measured.deadline,
    }
    has_population = bool(measured.scenario.population)
    for name, each in METRICS.items():
        if not (stable or has_population or each.if_unstable == "measured"):
            continue
        if each.has_interval:
            values[name], values[f"{name}_ci"] = each.formula(measured) or (None, None)
        else:
            values[name] = each.formula(measured)
    for name, runs in formulas.run_values(measured).items():
        if stable or METRICS[name].if_unstable == "measured":
            values[runs_field(name)] = tuple(runs.tolist())
    return values | _unsettled(stable, has_population)


def _upgraded(values: dict[str, Any]) -> dict[str, Any]:
    """The fields of a stored result, and those that the version which stored it did not have."""
    values = dict(values)
    for name in ("cost", "cost_ci", "run_costs"):  # before there were drops, it was the backlog
        if (older := name.replace("cost", "backlog")) in values:
            values.setdefault(name, values[older])
    values.setdefault("tuned_on_scenario", bool(values.get("tuned")))
    could_drop = {"lifetime", "max_attempts"} & set(values["scenario"])
    if "loss" not in values and could_drop and (success := values.get("success")) is not None:
        low, high = values["success_ci"]
        values |= {"loss": 1 - success, "loss_ci": (1 - high, 1 - low)}
    return values
