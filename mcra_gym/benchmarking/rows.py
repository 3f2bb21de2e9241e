"""A benchmark's results as tidy rows, and each controller's standing over the suite."""

import math
from dataclasses import fields
from typing import Any, NamedTuple

from mcra_gym.evaluation import Result
from mcra_gym.evaluation.intervals import Interval
from mcra_gym.evaluation.paired import paired_difference, paired_ratio

Row = dict[str, Any]
Estimate = tuple[float | None, Interval | None]

# Shares that may be tiny, or zero with only an upper limit.
RARE_SHARES = ("loss", "deadline_miss")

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
        elif name != "stable" and not name.startswith("run_"):
            columns.append(name)
    return list(dict.fromkeys(columns))


COLUMNS = _columns()
_WITH_INTERVALS = [column.removesuffix("_low") for column in COLUMNS if column.endswith("_low")]


class Outcome(NamedTuple):
    """What became of one controller in one scenario."""

    scenario: str
    controller: str
    group: str
    result: Result | None  # None if the controller raised
    bound: float | None
    note: str
    bound_is_loose: bool = False
    why_no_bound: str | None = None


class Standing(NamedTuple):
    """A controller's score over the reference's, in the scenarios where both have one."""

    mean: float | None  # geometric
    interval: Interval | None
    worst: float | None
    counted: int  # the scenarios in the mean
    unstable: int  # the number of such scenarios, which the mean leaves out


def scored_column(outcomes: list[Outcome], counts_energy: bool) -> str:
    """The field of a `Result` to rank by: the cost, called backlog or age if it is no more."""
    results = [outcome.result for outcome in outcomes if outcome.result]
    if results and all("population" in each.scenario for each in results):
        return "cost" if any("energy_price" in each.scenario for each in results) else "age"
    priced = {"population", "lifetime", "max_attempts", *["energy_price"] * counts_energy}
    is_cost = any(priced & each.scenario.keys() or each.loss is not None for each in results)
    return "cost" if is_cost else "backlog"


def score_in_words(rows: list[Row], score: str) -> str:
    if score == "age":
        return "mean age in slots"
    in_population = {row["age"] is not None for row in rows if row["status"] == "ok"}
    if True not in in_population:
        return f"{score} per channel"
    return f"{score} per device" + " in a population, else per channel" * (False in in_population)


def make_row(
    outcome: Outcome,
    scenario: dict[str, Any],
    ak: Outcome | None,
    reference: Outcome | None,
    score: str,
) -> Row:
    values: Row = scenario | outcome._asdict() | {"status": "error"}
    values["reference"] = reference and reference.controller
    values["bound_is_loose"] = None if outcome.bound is None else outcome.bound_is_loose
    if result := outcome.result:
        values = result.to_dict() | values | {"status": result.status}
        values["tuned"], values["trace"] = _in_words(result.tuned), _in_words(result.trace)
        if outcome.bound:
            values["over_bound"] = values[score] / outcome.bound
        for name, compare, other in (
            ("minus_ak", _difference, ak),
            ("over_ak", _ratio, ak),
            ("over_reference", _ratio, reference),
        ):
            values[name], values[f"{name}_ci"] = compare(result, stable_result(other), score)
        for name in _WITH_INTERVALS:
            values[f"{name}_low"], values[f"{name}_high"] = values[f"{name}_ci"] or (None, None)
    return {column: _none_if_nan(values.get(column)) for column in COLUMNS}


def standing(
    outcomes: list[Outcome], references: dict[str, Outcome | None], score: str
) -> Standing:
    pairs = [
        (stable_result(outcome), stable_result(references[outcome.scenario]))
        for outcome in outcomes
    ]
    usable = [(a, b) for a, b in pairs if a and b and getattr(a, score) and getattr(b, score)]
    mean, interval = (paired_ratio(usable, score) if usable else None) or (None, None)
    worst = max((getattr(a, score) / getattr(b, score) for a, b in usable), default=None)
    unstable = sum(bool(o.result and o.result.stable is False) for o in outcomes)
    return Standing(mean, interval, worst, len(usable), unstable)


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


def stable_result(outcome: Outcome | None) -> Result | None:
    return outcome.result if outcome and outcome.result and outcome.result.stable else None


def _difference(result: Result, other: Result | None, score: str) -> Estimate:
    """Run r of both met the same arrivals, so their difference is less noisy than either."""
    if other is None or not result.stable:
        return getattr(result, score) if other else None, None
    return paired_difference(result, other, score)


def _ratio(result: Result, other: Result | None, score: str) -> Estimate:
    if other is None or getattr(other, score) == 0:
        return None, None
    if not result.stable or getattr(result, score) == 0:
        return getattr(result, score), None
    found = paired_ratio([(result, other)], score)
    return getattr(result, score) / getattr(other, score), found and found[1]


def _none_if_nan(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else value
