import math
from typing import Any

import numpy as np
import pytest
from agreement import assert_positive_mean
from simulations import CLASSICAL, EVERY_OPTION, drive, started

from mcra_gym import evaluate, load_controller
from mcra_gym.scenario import make_scenario
from mcra_gym.scenario.named import REALISTIC

every_controller = pytest.mark.parametrize("name", CLASSICAL)

STEADY: dict[str, dict[str, Any]] = {
    name: {"scenario": name} for name in REALISTIC if not make_scenario(name).schedule
} | {"every option": EVERY_OPTION}
BURSTS = [name for name in REALISTIC if name not in STEADY]


@every_controller
@pytest.mark.parametrize("scenario", STEADY)
@pytest.mark.slow
def test_a_controller_keeps_up_with_steady_traffic(scenario: str, name: str) -> None:
    simulator = started(10, **STEADY[scenario])
    drive(simulator, load_controller(name), 1500)
    hidden = simulator.state.hidden
    # AK-plain has no safeguard, and the paper warns that it can be unstable.
    share = 0.1 if name == "AK-plain" else 0.9
    assert hidden["total_delivered"].sum() > share * hidden["total_arrivals"].sum()


@every_controller
@pytest.mark.parametrize("scenario", BURSTS)
def test_a_controller_drains_a_burst(scenario: str, name: str) -> None:
    simulator = started(2, scenario)
    drive(simulator, load_controller(name), 3500)
    delivered, devices = simulator.state.hidden["total_delivered"], simulator.scenario.devices
    assert delivered.min() >= (0.1 if name == "AK-plain" else 1) * devices


@every_controller
def test_a_controller_forgets_at_reset_and_keeps_its_lanes_apart(name: str) -> None:
    used, wide, narrow = (
        load_controller(name),
        started(5, **EVERY_OPTION),
        started(2, **EVERY_OPTION),
    )
    drive(started(3, channels=4, initial_backlog=900), used, 50)
    drive(wide, used, 100)
    drive(narrow, load_controller(name), 100)
    assert wide.state.hidden[:2].tolist() == narrow.state.hidden.tolist()


@every_controller
def test_only_h1_and_hk_are_oracles(name: str) -> None:
    assert load_controller(name).oracle is (name in ("H1", "HK"))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CLASSICAL if name not in ("Bayes", "Planner")])
@pytest.mark.parametrize("channels", [1, 1024])
def test_a_controller_works_at_both_ends_of_the_channel_range(name: str, channels: int) -> None:
    simulator = started(20 if channels == 1 else 2, channels=channels, load=0.05)
    drive(simulator, load_controller(name), 300)
    hidden = simulator.state.hidden
    assert hidden["total_delivered"].sum() > 0.9 * hidden["total_arrivals"].sum()


@pytest.mark.parametrize("name", ["AK", "Bayes", "Planner"])
def test_replicas_still_pay_when_load_and_errors_must_be_estimated(name: str) -> None:
    hidden = {"utilization_range": (0.1, 0.5), "error_prob_range": (0.1, 0.4)}
    ours, rivest = (evaluate(each, **hidden, warmup=200, slots=50_000) for each in (name, "Rivest"))
    assert math.isfinite(ours.backlog)
    assert_positive_mean(np.divide(rivest.run_backlogs, 2) - ours.run_backlogs)
