"""A benchmark's results as tidy rows, and each controller's standing over the suite."""

import math
from typing import Any, NamedTuple

import numpy as np

from mcra_gym.evaluation import Result
from mcra_gym.evaluation.intervals import Interval, mean_interval, ratio_interval

Row = dict[str, Any]
Estimate = tuple[float | None, Interval | None]

_COLUMNS = """scenario controller group oracle status channels load error_prob
    backlog backlog_low backlog_high delay delay_low delay_high
    minus_ak minus_ak_low minus_ak_high over_ak bound over_bound
    throughput throughput_low throughput_high replicas_per_message
    device_delay_mean delay_p50 delay_p99 delay_p999 deadline deadline_miss
    drain_time drain_time_low drain_time_high arrivals slots runs warmup seed note
    reference over_reference over_reference_low over_reference_high over_ak_low over_ak_high
    bound_is_loose tuned warmup_to_try trace cost cost_low cost_high
    success success_low success_high attempts attempts_low attempts_high""".split()  # noqa: SIM905


class Outcome(NamedTuple):
    scenario: str
    controller: str
    group: str
    result: Result | None  # None if the controller raised
    bound: float | None
    note: str
    bound_is_loose: bool = False


class Standing(NamedTuple):
    """A controller's score over the reference's, in the scenarios where both have one."""

    mean: float | None  # geometric
    interval: Interval | None
    worst: float | None
    counted: int
    unstable: int  # scenarios, which the mean leaves out


def scored_column(outcomes: list[Outcome]) -> str:
    """The field of a `Result` that rankings, tables and figures go by; `run_…s` has its runs."""
    systems = (outcome.result.scenario for outcome in outcomes if outcome.result)
    return (
        "cost" if any({"lifetime", "max_attempts"} & set(each) for each in systems) else "backlog"
    )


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
            values[name], values[f"{name}_ci"] = compare(result, _stable(other), score)
        for name in [column.removesuffix("_low") for column in _COLUMNS if "_low" in column]:
            values[f"{name}_low"], values[f"{name}_high"] = values[f"{name}_ci"] or (None, None)
    return {column: _known(values.get(column)) for column in _COLUMNS}


def standing(
    outcomes: list[Outcome], references: dict[str, Outcome | None], score: str
) -> Standing:
    pairs = [(_stable(outcome), _stable(references[outcome.scenario])) for outcome in outcomes]
    runs = [(_runs(a, score), _runs(b, score)) for a, b in pairs if a and b]
    runs = [(top, bottom) for top, bottom in runs if any(top) and any(bottom)]
    mean, interval = (ratio_interval(runs) if runs else None) or (None, None)
    worst = max((sum(top) / sum(bottom) for top, bottom in runs), default=None)
    unstable = sum(bool(o.result and o.result.stable is False) for o in outcomes)
    return Standing(mean, interval, worst, len(runs), unstable)


def interval(row: Row, column: str) -> tuple[float, float, float]:
    """The low end, the value and the high end. They are alike where there is no interval."""
    low, high = row.get(f"{column}_low"), row.get(f"{column}_high")
    return (row[column],) * 3 if low is None or high is None else (low, row[column], high)


def marked_name(row: Row) -> str:
    return f"{row['controller']} (oracle)" if row["oracle"] else str(row["controller"])


def _in_words(values: dict[str, Any] | None) -> str | None:
    return ", ".join(f"{k}={v!r}" for k, v in (values or {}).items() if v is not None) or None


def _stable(outcome: Outcome | None) -> Result | None:
    return outcome.result if outcome and outcome.result and outcome.result.stable else None


def _runs(result: Result, score: str) -> tuple[float, ...]:
    return tuple(getattr(result, f"run_{score}s"))


def _difference(result: Result, other: Result | None, score: str) -> Estimate:
    """Run r of both met the same arrivals, so their difference is less noisy than either."""
    if other is None or not result.stable:
        return getattr(result, score) if other else None, None
    return mean_interval(np.subtract(_runs(result, score), _runs(other, score)))


def _ratio(result: Result, other: Result | None, score: str) -> Estimate:
    if other is None or getattr(other, score) == 0:
        return None, None
    if not result.stable or getattr(result, score) == 0:
        return getattr(result, score), None
    found = ratio_interval([(_runs(result, score), _runs(other, score))])
    return getattr(result, score) / getattr(other, score), found and found[1]


def _known(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else value
