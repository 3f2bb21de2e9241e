"""Scores one controller in one scenario."""

from typing import Any

from mcra_gym.control.loading import (
    controller_label,
    fitted_to,
    load_controller,
    sees_scenario,
    tuned_values,
)
from mcra_gym.control.trained_system import system_for
from mcra_gym.evaluation.finite import measure_passes
from mcra_gym.evaluation.peeking import sees_hidden_state
from mcra_gym.evaluation.result import Result
from mcra_gym.evaluation.run import Request
from mcra_gym.evaluation.steady import measure_steady_state
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.classes import ByClass
from mcra_gym.scenario.keywords import check_keywords
from mcra_gym.support import checks
from mcra_gym.support.waiting import waiting

__all__ = ["Result", "evaluate"]

MIN_SLOTS, MAX_SLOTS = 100, 10**11


def evaluate(
    controller: Any,
    *,
    scenario: str | Scenario | None = None,
    slots: int = 1_000_000,
    seed: int = 0,
    warmup: int | None = None,
    device_delays: bool = False,
    deadline: int | None = None,
    **keywords: Any,
) -> Result:
    """Measure cost, backlog, delay, loss and throughput, with 95% intervals.

    Args:
        controller: anything that `load_controller` takes.
        scenario: a name, a `Scenario` or a dict of keywords. By default it is the system of a
            training folder, or else the paper's.
        slots: the measured slots of all runs together.
        seed: with one seed, every controller meets the same arrivals.
        warmup: the slots that each run plays first; by default they follow from the load.
        device_delays: whether to add percentiles of the delay of delivered messages.
        deadline: adds those, and the share of messages dropped or delayed by more slots than this.
        **keywords: those of `Scenario`, which change `scenario`.

    Examples:
        >>> result = mcra_gym.evaluate("AK", utilization=0.5, slots=200_000)
        >>> result.status, round(result.backlog, 2)
        ('ok', 0.05)
    """
    check_keywords(keywords, evaluate.__kwdefaults__ or ())
    request = Request(
        system_for(controller, scenario, keywords),
        checks.whole_number("slots", slots, MIN_SLOTS, MAX_SLOTS),
        checks.whole_number("seed", seed, 0),
        None if warmup is None else checks.whole_number("warmup", warmup, 0, MAX_SLOTS),
        bool(device_delays) or deadline is not None,
        None if deadline is None else checks.whole_number("deadline", deadline, 1),
    )
    given = load_controller(controller)
    loaded = fitted_to(request.scenario, given)
    request.scenario.warn_if_overloaded()
    oracle = sees_hidden_state(loaded, request.scenario)
    measure = measure_passes if request.scenario.schedule else measure_steady_state
    with waiting(f"evaluating {controller_label(controller)[:40]!a}"):
        scores = measure(loaded, request)
    shared: dict[str, Any] = {
        "controller": controller_label(controller),
        "oracle": oracle,
        "tuned_on_scenario": sees_scenario(given),
        "seed": request.seed,
        "tuned": tuned_values(loaded),
        "clears_crowd": scores.pop("clears_crowd", None),
    }
    return _result(request.scenario, scores, shared)


def _result(scenario: Scenario, scores: dict[str, Any], shared: dict[str, Any]) -> Result:
    systems, of_classes = (scenario.classes or {}).items(), scores.pop("classes")
    classes = ByClass({name: _result(each, of_classes[name], shared) for name, each in systems})
    described: dict[str, Any] = {"scenario": scenario.describe(), "trace": scenario.trace_summary()}
    return Result(**scores | shared | described, classes=classes)
