"""A benchmark's results as tidy rows, and each controller's standing over the suite."""

import math
import re
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from mcra_gym.benchmarking.metrics import has_score, sense
from mcra_gym.evaluation import Result
from mcra_gym.evaluation.intervals import Interval
from mcra_gym.evaluation.paired import paired_difference, paired_ratio
from mcra_gym.evaluation.result import METRICS

Row = dict[str, Any]
Estimate = tuple[float | None, Interval | None]

# Shares that may be tiny, or zero with only an upper limit.
RARE_SHARES = ("loss", "deadline_miss")
NOT_COVERED = "not covered"  # the status of a default reference that did not play

_SKEW = 1.25  # the wider side of an interval over the narrower, above which ± would mislead
_IN_WORDS = {
    "age": "mean age in slots",
    "fairness": "fairness (Jain's index)",
    "delay": "mean delay (slots)",
    "drain_time": "drain time (slots)",
    "throughput": "throughput per channel",
    "loss": "share of messages lost",
    "deadline_miss": "share of messages late",
}

_FIRST_COLUMNS = """scenario controller group oracle status channels load error_prob
    backlog backlog_low backlog_high delay delay_low delay_high
    minus_ak minus_ak_low minus_ak_high over_ak bound over_bound
    throughput throughput_low throughput_high replicas_per_message
    device_delay_mean delay_p50 delay_p99 delay_p999 deadline deadline_miss
    drain_time drain_time_low drain_time_high arrivals slots runs warmup seed note
    reference over_reference over_reference_low over_reference_high over_ak_low over_ak_high
    bound_is_loose tuned warmup_to_try trace cost cost_low cost_high
    success success_low success_high attempts attempts_low attempts_high""".split()  # noqa: SIM905


def _columns() -> list[str]:
    """Any other field of `Result` comes after those, so that released columns keep their places."""
    columns = list(_FIRST_COLUMNS)
    for name in (item.name for item in fields(Result)):
        if name.endswith("_ci"):
            columns += [f"{name.removesuffix('_ci')}_{end}" for end in ("low", "high")]
        elif name not in ("stable", "clears_crowd", "classes") and not name.startswith("run_"):
            columns.append(name)
    return list(dict.fromkeys(columns))


COLUMNS = _columns()
_WITH_INTERVALS = [column.removesuffix("_low") for column in COLUMNS if column.endswith("_low")]
_CLASS_COLUMNS = ["status", *(c for c in COLUMNS if re.sub("_(low|high)$", "", c) in METRICS)]


class Outcome(NamedTuple):
    """What became of one controller in one scenario."""

    scenario: str
    controller: str
    group: str
    result: Result | None  # None if the controller did not play, or raised what `note` says
    bound: float | None
    note: str
    bound_is_loose: bool = False
    why_no_bound: str | None = None

    @property
    def status(self) -> str:
        if self.result:
            return self.result.status
        return "error" if self.note else NOT_COVERED


class Standing(NamedTuple):
    """A controller's score over the reference's, in the scenarios where both have one."""

    mean: float | None  # geometric
    interval: Interval | None
    worst: float | None
    counted: int  # the scenarios in the mean
    unstable: int  # the number of such scenarios, which only a mean of throughputs counts
    metastable: int  # likewise, and the mean counts them


def cost_column(outcomes: list[Outcome], counts_energy: bool) -> str:
    """The cost, or the backlog or age if the cost is no more than that."""
    results = [outcome.result for outcome in outcomes if outcome.result]
    if results and all("population" in each.scenario for each in results):
        has_price = any(
            {"energy_price", "channel_price"} & each.scenario.keys() for each in results
        )
        return "cost" if has_price else "age"
    priced = {
        "classes",
        "population",
        "lifetime",
        "max_attempts",
        "channel_price",
        *["energy_price"] * counts_energy,
    }
    is_cost = any(priced & each.scenario.keys() or each.loss is not None for each in results)
    return "cost" if is_cost else "backlog"


def column_in_words(rows: list[Row], column: str) -> str:
    if "." in column:
        name, _, metric = column.rpartition(".")
        return f"{name}: {column_in_words([], metric)}"
    if column not in ("cost", "backlog"):
        return _IN_WORDS.get(column, column.replace("_", " "))
    in_population = {row["age"] is not None for row in rows if has_value(row, column)}
    if column == "backlog" or True not in in_population:
        return f"{column} per channel"
    return f"{column} per device" + " in a population, else per channel" * (False in in_population)


def make_row(
    outcome: Outcome,
    scenario: dict[str, Any],
    ak: Outcome | None,
    reference: Outcome | None,
    score: str,
) -> Row:
    values: Row = scenario | outcome._asdict() | {"status": outcome.status}
    values["reference"] = reference and reference.controller
    values["bound_is_loose"] = None if outcome.bound is None else outcome.bound_is_loose
    if result := outcome.result:
        values = result.to_dict() | values
        values["tuned"], values["trace"] = _in_words(result.tuned), _in_words(result.trace)
        if outcome.bound:
            values["over_bound"] = values[score] / outcome.bound
        for name, compare, other in (
            ("minus_ak", _difference, ak),
            ("over_ak", _ratio, ak),
            ("over_reference", _ratio, reference),
        ):
            values[name], values[f"{name}_ci"] = compare(result, scored_result(other, score), score)
    row = _flat(values, COLUMNS)
    for name, own in result.classes.items() if result else ():
        row |= {f"{name}.{k}": value for k, value in _flat(own.to_dict(), _CLASS_COLUMNS).items()}
    return row


def _flat(values: Row, columns: list[str]) -> Row:
    """These columns, with each interval as its two ends."""
    ends: Row = {}
    for name in _WITH_INTERVALS:
        ends[f"{name}_low"], ends[f"{name}_high"] = values.get(f"{name}_ci") or (None, None)
    values = values | ends
    return {column: _none_if_nan(values.get(column)) for column in columns}


def class_rows(rows: list[Row]) -> list[Row]:
    """Each row once for each of its classes, with that `class` and its metrics as the row's."""
    names = [key.removesuffix(".status") for key in rows[0] if key.endswith(".status")]
    return [
        row | {"class": name} | {column: row[f"{name}.{column}"] for column in _CLASS_COLUMNS}
        for row in rows
        for name in names
        if row[f"{name}.status"]
    ]


def standing(
    outcomes: list[Outcome], references: dict[str, Outcome | None], score: str
) -> Standing:
    pairs = [
        (scored_result(outcome, score), scored_result(references[outcome.scenario], score))
        for outcome in outcomes
    ]
    usable = [(a, b) for a, b in pairs if a and b and getattr(a, score) and getattr(b, score)]
    mean, interval = (paired_ratio(usable, score) if usable else None) or (None, None)
    ratios = [
        getattr(a, score) / getattr(b, score) for a, b in pairs if a and b and getattr(b, score)
    ]
    worst = max(ratios, key=lambda ratio: sense(score) * ratio, default=None)
    statuses = [outcome.status for outcome in outcomes]
    counts = len(usable), statuses.count("unstable"), statuses.count("metastable")
    return Standing(mean, interval, worst, *counts)


def has_value(row: Row, column: str) -> bool:
    """Whether there is a number to show. Unless the status is ok, it needs a mark."""
    return row[column] is not None and math.isfinite(row[column])


def is_skewed(low: float, value: float, high: float) -> bool:
    """Whether an interval must be printed as its two ends."""
    narrower, wider = sorted([value - low, high - value])
    return wider > _SKEW * narrower + 1e-9 * abs(value)


def printed_ends(low: float, value: float, high: float) -> list[str]:
    """The three numbers, with digits enough to give the interval's width to about two."""
    digits = 2 + max(round(math.log10(max(abs(low), abs(high)) / (high - low))), 0)
    return [significant(each, digits) for each in (low, value, high)]


def significant(value: float, digits: int) -> str:
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def interval(row: Row, column: str) -> tuple[float, float, float]:
    """The low end, the value and the high end. Without an interval, all three are the value."""
    low, high = row.get(f"{column}_low"), row.get(f"{column}_high")
    return (row[column],) * 3 if low is None or high is None else (low, row[column], high)


def marked_names(rows: list[Row], key: str = "controller") -> dict[str, str]:
    """For each controller or group, its name with a mark if it knows more than a real one."""
    marks = {"oracle": "oracle", "tuned_on_scenario": "tuned on scenario"}
    marked = {(row[key], column) for row in rows for column in marks if row[column]}
    names = {}
    for name in dict.fromkeys(row[key] for row in rows):
        words = ", ".join(word for column, word in marks.items() if (name, column) in marked)
        names[name] = f"{name} ({words})" if words else name
    return names


def _in_words(values: dict[str, Any] | None) -> str | None:
    return ", ".join(f"{k}={v!r}" for k, v in (values or {}).items() if v is not None) or None


def scored_result(outcome: Outcome | None, score: str) -> Result | None:
    return outcome.result if outcome and has_score(outcome.result, score) else None


def _difference(result: Result, other: Result | None, score: str) -> Estimate:
    """Run r of both met the same arrivals, so their difference is less noisy than either."""
    if other is None or not has_score(result, score):
        return _unscored(result) if other else None, None
    return paired_difference(result, other, score)


def _ratio(result: Result, other: Result | None, score: str) -> Estimate:
    if other is None or getattr(other, score) == 0:
        return None, None
    if not has_score(result, score):
        return _unscored(result), None
    found = paired_ratio([(result, other)], score)
    return getattr(result, score) / getattr(other, score), found and found[1]


def _unscored(result: Result) -> float | None:
    return math.inf if result.stable is False else None


def _none_if_nan(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else value
