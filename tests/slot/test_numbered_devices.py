"""A receiver that tells a population's devices apart is sampled on those devices."""

import numpy as np
import pytest

import mcra_gym
from mcra_gym import InputError, Scenario, theory
from mcra_gym.receivers import Capture

GAIN = np.linspace(0.1, 1.2, 12)  # nine of the twelve are above 0.35
SYSTEM = {"channels": 4, "error_prob": 0, "load": 0.1}


@mcra_gym.receiver
def near_and_far(slot, memory, random):
    load = np.bincount(slot.channel, minlength=slot.channels)
    return load, slot.intact & (load[slot.channel] == 1) & (GAIN[slot.device] > 0.35)


CELL = Scenario(receiver=near_and_far, population=12, **SYSTEM)


def test_the_sampled_slots_meet_every_device_equally_often():
    lone = theory.frame_loss(1, 4, 0, 1, receiver=CELL.receiver, frames=40_000)
    assert lone == pytest.approx(3 / 12, abs=4 * np.sqrt(0.25 * 0.75 / 40_000))
    assert theory.capacity(0, 4, receiver=CELL.receiver) == pytest.approx(0.75 / np.e, rel=0.01)
    assert CELL.service_load == theory.capacity(0, 4, receiver=CELL.receiver)


def test_no_device_is_drawn_twice_for_one_slot():
    def hear_the_near(slot, memory, random):
        return np.zeros(slot.channels, np.int64), GAIN[slot.device] > 0.35

    receiver = CELL.changed(receiver=hear_the_near).receiver
    assert theory.frame_loss(12, 4, 0, 1, receiver=receiver, frames=101) == 3 / 12


@pytest.mark.slow
def test_planner_the_oracle_and_the_bound_give_numbers():
    names = ["A1", "Planner", "HK-coded"]
    a1, planner, oracle = (mcra_gym.evaluate(name, scenario=CELL, slots=20_000) for name in names)
    assert 0 < a1.throughput < 0.075 * 1.05  # a quarter of the messages can never be heard
    assert planner.throughput == pytest.approx(a1.throughput, rel=0.1)
    assert oracle.throughput == pytest.approx(a1.throughput, rel=0.1)
    bound = theory.feasible_bound(4, 0.1, 0, receiver=CELL.receiver)
    assert bound > theory.feasible_bound(4, 0.1, 0)


def test_without_a_population_the_error_says_what_the_numbers_are():
    with pytest.raises(InputError, match=r"IndexError.*scenario with a population"):
        theory.capacity(0, 4, receiver=near_and_far)
    assert CELL.changed(population=None) == Scenario(receiver=near_and_far, **SYSTEM)
    assert CELL.changed(population=10).receiver != CELL.receiver


def test_shipped_receivers_are_sampled_once_for_all_populations():
    assert CELL.changed(receiver=Capture(10, 3)).receiver == Capture(10, 3)
