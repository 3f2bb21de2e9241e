"""What `benchmark` and `tune` rank by."""

from collections.abc import Iterable
from typing import Any

from mcra_gym.evaluation.result import Result, runs_field
from mcra_gym.scenario import Scenario
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

COST = "cost"
METRICS = (COST, "throughput", "loss", "delay", "deadline_miss", "age")


def checked_metric(metric: Any, deadline: int | None, scenarios: Iterable[Scenario]) -> str:
    """`metric`, if every scenario has it."""
    metric = checks.one_of("metric", metric, METRICS)
    if metric == "deadline_miss" and deadline is None:
        raise InputError("the metric deadline_miss needs --deadline (deadline= in Python)")
    for scenario in scenarios:
        if metric == "loss" and not scenario.can_lose:
            raise InputError(
                f"the metric loss needs lifetime, max_attempts or a population, since nothing is "
                f"lost in {scenario.label()}"
            )
        if metric == "age" and not scenario.population:
            raise InputError(f"the metric age needs a population, and {scenario.label()} has none")
    return str(metric)


def has_score(result: Result | None, metric: str) -> bool:
    """An unstable result has none, except for its throughput."""
    if result is None or not (result.stable or metric == "throughput"):
        return False
    return bool(getattr(result, runs_field(metric)))


def sense(metric: str) -> int:
    """The sign under which a lower value is the better one."""
    return -1 if metric == "throughput" else 1
