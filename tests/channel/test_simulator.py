import math
from typing import Any

import numpy as np
import pytest
from simulations import EVERY_OPTION, started

from mcra_gym.channel.simulator import Simulator
from mcra_gym.scenario import Scenario
from mcra_gym.support.checks import InputError


def snapshot(simulator: Simulator) -> list[bytes]:
    return [array.view(np.uint8).tobytes() for array in simulator.state if array is not None]


@pytest.mark.parametrize(
    ("p", "replicas", "message"),
    [
        ([1, 1, 1.01], 1, r"p must be in \[0, 1\], got 1.01"),
        ([1, 1, math.nan], 1, "p must be in .* got nan"),
        (-0.1, 1, "p must be in"),
        (1, [1, 1, 10], r"replicas \(K\) must be from 1 to 9, got 10"),
        (1, 0, "replicas"),
        (1, math.inf, "replicas"),
        ([1, 1], 1, r"p must be one number or have shape \(3,\)"),
        (1, "many", "replicas must be numbers"),
    ],
)
def test_a_bad_control_moves_no_lane(p: Any, replicas: Any, message: str) -> None:
    simulator = started(3, **EVERY_OPTION)
    simulator.step(0.5, 2)
    before = snapshot(simulator)
    with pytest.raises(InputError, match=message):
        simulator.step(p, replicas)
    assert snapshot(simulator) == before


def test_each_lane_takes_its_own_control_and_rounding_is_forgiven() -> None:
    simulator = started(4)
    simulator.step([1 + 1e-7, -1e-7, 0.25, 0.5], [10 + 1e-6, 1 - 1e-7, 2.5, 2.49])
    assert simulator.view().p.tolist() == [1, 0, 0.25, 0.5]
    assert simulator.view().replicas.tolist() == [10, 1, 3, 2]


def test_a_lane_does_not_depend_on_its_neighbours() -> None:
    calm, jammed = started(2, utilization=0.7), started(2, utilization=0.7)
    for _ in range(50):
        calm.step([0, 0.8], [1, 2])
        jammed.step([1, 0.8], [10, 2])
        assert calm.view().records[1] == jammed.view().records[1]


@pytest.mark.parametrize("oracle", [False, True])
def test_a_view_is_a_copy(oracle: bool) -> None:
    simulator = started(3, "blind")
    before = snapshot(simulator)
    simulator.view(oracle).idle[:] = -1
    assert snapshot(simulator) == before


def test_a_view_names_its_attributes_when_asked_for_another() -> None:
    with pytest.raises(AttributeError, match=r"no 'backlog', only .* collided"):
        _ = started(1).view().backlog


def test_too_many_announcements_in_flight_are_refused() -> None:
    with pytest.raises(InputError, match="feedback_delay must be at most 50,000,000"):
        Simulator(Scenario(feedback_delay=1000), 100_000)
