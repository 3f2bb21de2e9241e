import json
import math
from typing import Any

import numpy as np
import pytest
from simulations import Constant

from mcra_gym import Result, View, evaluate
from mcra_gym.baselines import H1
from mcra_gym.evaluation.result import UndecidedWarning
from mcra_gym.scenario import OverloadWarning, make_scenario
from mcra_gym.scenario.named import REALISTIC
from mcra_gym.support import storage


class SilencesOneRun(H1):
    def act(self, view: View) -> tuple[Any, Any]:
        return super().act(view)[0] * (np.arange(len(view)) > 0), 1


class Timid(H1):
    """Aims at half a transmitter a channel, and so delivers at most 82% of capacity."""

    def act(self, view: View) -> tuple[Any, Any]:
        return 5 / np.maximum(view.active, 5), 1


def assert_unstable(result: Result) -> None:
    assert result.stable is False
    assert {result.backlog, *result.backlog_ci, result.delay, *result.delay_ci} == {math.inf}
    assert result.delay_p99 is result.drain_time is None


@pytest.mark.parametrize(
    "keywords",
    [{"utilization": 1}, {"utilization": 1.5}, {"utilization": 0.9, "feedback_loss": 0.2}],
    ids=str,
)
def test_an_overload_is_unstable(keywords: dict[str, float]) -> None:
    with pytest.warns(OverloadWarning):
        result = evaluate("H1", slots=20_000, **keywords)
    assert_unstable(result)
    assert result.throughput > 0.2


@pytest.mark.parametrize("slots", [100, 20_000])
@pytest.mark.parametrize("control", [(1, 10), (0, 1)], ids=["jamming", "silent"])
def test_a_useless_constant_is_unstable(control: tuple[int, int], slots: int) -> None:
    result = evaluate(Constant(*control), slots=slots, device_delays=True)
    assert_unstable(result)
    assert (result.throughput, result.replicas_per_message) == (0, None)


def test_a_constant_that_jams_only_now_and_then_is_unstable() -> None:
    assert_unstable(evaluate(Constant(1, 2), utilization=0.5, slots=100_000))


def test_one_diverging_run_makes_the_result_unstable() -> None:
    assert_unstable(evaluate(SilencesOneRun(), slots=20_000))


def test_a_controller_is_unstable_just_above_its_own_capacity_and_stable_below() -> None:
    assert_unstable(evaluate(Timid(), utilization=0.85, slots=20_000))
    assert evaluate(Timid(), utilization=0.75, slots=20_000).stable


@pytest.mark.parametrize("name", [n for n in REALISTIC if not make_scenario(n).schedule])
def test_a_sound_controller_is_stable_in_every_steady_scenario(name: str) -> None:
    assert evaluate("Rivest", scenario=name, slots=20_000).stable


def test_a_burst_that_is_never_drained_is_unstable() -> None:
    result = evaluate(Constant(1, 10), traffic=[2], slots=100)
    assert_unstable(result)
    assert result.arrivals == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keywords", "backlog"),
    [({"scenario": "varying", "utilization": 0.9}, 47), ({"utilization_range": (0.5, 1.3)}, 46)],
    ids=str,
)
def test_a_system_that_is_overloaded_only_at_times_is_stable(keywords, backlog) -> None:
    low, high = evaluate("H1", **keywords).backlog_ci
    assert low < backlog < high  # from runs of ten million slots


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("warmup", [0, 20, 500])
@pytest.mark.parametrize(
    "keywords",
    [
        {"utilization": 0.97},
        {"utilization_range": (0.3, 1.5)},
        {"initial_backlog": 3000},
        {"channels": 1, "utilization": 0.8, "feedback_loss": 0.1},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::mcra_gym.evaluation.result.UndecidedWarning")
def test_short_runs_never_call_a_stable_system_unstable(keywords, warmup, seed) -> None:
    assert evaluate("H1", slots=4000, warmup=warmup, seed=seed, **keywords).stable is not False


def test_a_run_that_is_too_short_says_what_length_would_do() -> None:
    system = {"initial_backlog": 3000, "slots": 4000}
    with pytest.warns(UndecidedWarning, match="try warmup=") as caught:
        short = evaluate("H1", warmup=100, **system)
    assert (short.stable, short.status) == (None, "undecided")
    assert np.isnan([short.backlog, short.delay, *short.backlog_ci]).all()
    assert str(short.warmup_to_try) in str(caught[0].message)
    assert evaluate("H1", warmup=short.warmup_to_try, **system).status == "ok"

    stored = Result.from_dict(json.loads(storage.to_json(short.to_dict())))
    assert stored.status == "undecided"
    assert math.isnan(stored.backlog)


def test_no_warm_up_is_no_sign_of_instability() -> None:
    assert evaluate("H1", utilization=0.7, warmup=0, slots=200_000).stable


class Naps(H1):
    """One run falls silent for a while, and then catches up."""

    def act(self, view: View) -> tuple[Any, Any]:
        is_asleep = (np.arange(len(view)) == 0) & (view.slot > 200) & (view.slot < 900)
        return super().act(view)[0] * ~is_asleep, 1


def test_a_long_jam_that_ends_is_counted_and_not_called_unstable() -> None:
    result, calm = (evaluate(controller, slots=20_000) for controller in (Naps(), H1()))
    assert result.stable
    assert result.backlog > 5 * calm.backlog


def test_a_burst_that_drains_slowly_is_played_to_its_end() -> None:
    result = evaluate(Constant(0.001, 1), traffic=[20], error_prob=0, slots=100)
    assert result.stable
    assert result.delay_ci[0] < 1000 < result.delay_ci[1]


def test_a_burst_that_outlasts_the_limit_is_undecided(monkeypatch) -> None:
    monkeypatch.setattr("mcra_gym.evaluation.finite.MAX_OVERTIME", 1000)
    with pytest.warns(UndecidedWarning, match="still draining"):
        assert evaluate(Constant(1e-4, 1), traffic=[200], slots=100).status == "undecided"
