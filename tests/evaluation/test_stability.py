import math
from typing import Any

import numpy as np
import pytest
from simulations import Constant

from mcra_gym import Result, View, evaluate
from mcra_gym.baselines import H1
from mcra_gym.scenario import NAMED_SCENARIOS, OverloadWarning, make_scenario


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


@pytest.mark.parametrize("name", [n for n in NAMED_SCENARIOS if not make_scenario(n).schedule])
def test_a_sound_controller_is_stable_in_every_steady_scenario(name: str) -> None:
    assert evaluate("Rivest", scenario=name, slots=20_000).stable


def test_a_burst_that_is_never_drained_is_unstable() -> None:
    result = evaluate(Constant(1, 10), traffic=[2], slots=100)
    assert_unstable(result)
    assert result.arrivals == 2
