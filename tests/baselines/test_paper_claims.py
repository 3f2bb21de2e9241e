import math

import numpy as np
import pytest
from agreement import ERRORS, assert_mean, assert_positive_mean, backlog_error
from simulations import drive, started

from mcra_gym import evaluate, load_controller, theory
from mcra_gym.baselines import AK


def backlogs(controller: object, **keywords: float) -> np.ndarray:
    result = evaluate(controller, **{"slots": 200_000} | keywords)
    assert result.stable
    return np.array(result.run_backlogs)


@pytest.mark.parametrize("error_prob", [0.2, 0.4])
def test_ak_is_over_ten_times_below_a1_at_low_load_with_errors(error_prob: float) -> None:
    point = {"error_prob": error_prob, "utilization": 0.1, "slots": 2_000_000}
    assert_positive_mean(backlogs("A1", **point) - 10 * backlogs("AK", **point))


@pytest.mark.parametrize("error_prob", [0, 0.4])
@pytest.mark.parametrize("utilization", [0.1, 0.4, 0.7])
def test_hk_is_below_h1(error_prob: float, utilization: float) -> None:
    point = {"error_prob": error_prob, "utilization": utilization}
    assert_positive_mean(backlogs("H1", **point) - backlogs("HK", **point))


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("H1", theory.h1_limit),
        ("A1", theory.h1_limit),
        ("HK", theory.hk_limit),
        ("AK", theory.hk_limit),
    ],
)
def test_the_limits_are_approached_as_channels_are_added(name: str, limit: object) -> None:
    few, many = (
        evaluate(name, channels=channels, load=0.2, error_prob=0.2, slots=slots)
        for channels, slots in [(8, 200_000), (256, 8000)]
    )
    few_gap, many_gap = few.backlog - limit(0.2, 0.2), many.backlog - limit(0.2, 0.2)
    assert few_gap > ERRORS * backlog_error(few)
    assert abs(many_gap) < few_gap / 8 + ERRORS * backlog_error(many)


@pytest.mark.parametrize("name", ["H1", "HK", "A1", "Rivest", "AK", "Bayes"])
def test_a_backlog_of_5000_is_drained(name: str) -> None:
    simulator = started(20, initial_backlog=5000)
    slots_at_capacity = 5000 / (10 * (0.8 / math.e - 0.1))
    drive(simulator, load_controller(name), round(1.4 * slots_at_capacity))
    assert simulator.state.hidden["backlog"].max() < 20


def test_an_oracle_drains_at_capacity() -> None:
    simulator = started(200, initial_backlog=5000)
    drive(simulator, load_controller("H1"), 500)
    assert_mean(simulator.state.hidden["total_delivered"], 500 * 10 * 0.8 / math.e)


def test_ak_needs_its_floor_of_two() -> None:
    assert_positive_mean(backlogs(AK(floor=1)) - backlogs(AK()))
