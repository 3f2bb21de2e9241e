import random
from typing import Any

import numpy as np
import pytest
from agreement import ERRORS, assert_mean, standard_error
from per_device import PerDeviceSystem
from simulations import Constant

from mcra_gym import evaluate


@pytest.mark.parametrize(
    "keywords", [{"utilization": 0.3}, {"utilization": 0.85}, {"scenario": "lossy"}], ids=str
)
def test_the_mean_device_delay_agrees_with_littles_law(keywords: dict[str, Any]) -> None:
    result = evaluate("Rivest", slots=200_000, device_delays=True, **keywords)
    error = (result.delay_ci[1] - result.delay_ci[0]) / 4
    assert result.device_delay_mean == pytest.approx(result.delay, abs=ERRORS * error)


def test_over_whole_bursts_littles_law_is_exact() -> None:
    result = evaluate("AK", traffic="beta", devices=900, duration=100, slots=100, deadline=9)
    assert result.delay > 20
    assert result.device_delay_mean == pytest.approx(result.delay, rel=1e-12)


def test_a_lone_device_waits_a_geometric_time() -> None:
    devices = 10 * 10_000
    lone = ([1] + [0] * 49) * 10
    result = evaluate(Constant(1, 1), traffic=lone, error_prob=0.35, slots=5 * 10**6, deadline=2)
    assert result.arrivals * result.runs == devices
    missed = 0.35**2
    error = np.sqrt(missed * (1 - missed) / devices)
    assert result.deadline_miss == pytest.approx(missed, abs=ERRORS * error)
    # 0.35^d falls below 0.5, 0.01 and 0.001 at these d, each by many standard errors.
    assert (result.delay_p50, result.delay_p99, result.delay_p999) == (1, 5, 7)


def test_missed_deadlines_agree_with_the_per_device_simulation() -> None:
    keywords = {"channels": 4, "error_prob": 0.2, "traffic": [6, 0, 3, 0, 0, 0, 4]}
    rng, missed = random.Random(0), []
    for _ in range(600):
        system = PerDeviceSystem(rng, **keywords)
        while len(system.delays) < 13:
            system.step(0.4, 1)
        missed.append(np.mean(np.array(system.delays) > 12))
    result = evaluate(Constant(0.4, 1), slots=7 * 6000, deadline=12, **keywords)
    assert_mean(missed, result.deadline_miss, standard_error(missed) * np.sqrt(600 / result.runs))


def test_following_devices_changes_no_other_number() -> None:
    plain, followed = (evaluate("AK", slots=5000, device_delays=flag) for flag in (False, True))
    assert plain.delay_p50 is None
    assert 1 == followed.delay_p50 < followed.delay_p999
    assert plain.run_backlogs == followed.run_backlogs
