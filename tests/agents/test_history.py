"""The running sums that a universal network reads."""

import numpy as np
import pytest
from simulations import started

from mcra_gym.agents.history import USUAL_DELIVERIES, History

LANES = 200


def play(history, simulator, slots, p, replicas, backlog):
    """`p` is a function of the slot."""
    for slot in range(slots):
        simulator.state.hidden["backlog"] = backlog
        simulator.step(p(slot), replicas)
        history.inputs(simulator.view(), np.zeros(LANES), np.ones(LANES))


@pytest.mark.parametrize(("replicas", "receiver"), [(1, None), (3, None), (1, "PowerLevels(3)")])
def test_the_idle_channels_give_the_crowd_whatever_the_receiver(replicas, receiver):
    history = History(LANES)
    simulator = started(LANES, channels=40, load=0, receiver=receiver)
    play(history, simulator, 60, lambda _: 0.08 / replicas, replicas, backlog=400)
    assert 40 * history.crowds.mean(axis=1) == pytest.approx([400] * 3, rel=0.05)


def test_what_one_replica_showed_is_kept_while_two_are_sent():
    history, simulator = History(LANES), started(LANES, load=0, error_prob=0.3)
    play(history, simulator, 50, lambda _: 0.1, 1, backlog=100)
    play(history, simulator, 1000, lambda _: 0.05, 2, backlog=100)
    singles, _, delivered, _ = history.tallies[0].mean(axis=1)
    assert singles > 50
    assert delivered / singles == pytest.approx(0.7, abs=0.01)


def test_in_a_deaf_cell_the_answer_to_a_move_tells_which_side_of_the_peak_p_is_on():
    deliveries, answers = [], []
    for offered in (0.41, 2.0):
        history, simulator = History(LANES), started(LANES, load=0, collisions_as_idle=True)
        p = offered / 10 * np.exp([-0.2, 0.2])
        play(history, simulator, 200, lambda slot, p=p: p[slot % 2], 1, backlog=100)
        deliveries.append(history.averages[USUAL_DELIVERIES].mean())
        answers.append(history.averages[1, -2])
    assert deliveries[0] == pytest.approx(deliveries[1], rel=0.03)
    assert (answers[0] > 0).mean() > 0.95 < (answers[1] < 0).mean()


def lasting_signs(replicas=3, **system):
    history, simulator = History(LANES), started(LANES, **system)
    play(history, simulator, 600, lambda _: 1, replicas, backlog=0)
    return history.signs[-1].mean(axis=1)


def test_only_errors_lose_a_device_in_a_slot_without_collisions():
    _, _, without_errors, *_ = lasting_signs(load=0.002, error_prob=0)
    likely, surely, alone, *_ = lasting_signs(load=0.002, error_prob=0.5)
    assert without_errors == 0
    assert [likely, surely, alone] == pytest.approx([0.02 * 0.5**3] * 3, rel=0.2)


def test_only_a_strong_receiver_hears_more_devices_than_single_channels():
    assert lasting_signs(load=0.2)[-2] == 0 < lasting_signs(load=0.2, receiver="PowerLevels(3)")[-2]


def test_a_load_that_changes_shows_as_a_swing():
    steady = lasting_signs(1, channels=40, utilization=0.3)[-1]
    changing = lasting_signs(1, channels=40, utilization_range=(0.05, 0.55), redraw_slots=100)[-1]
    assert steady < 0.04 < 0.1 < changing  # the variance of an average over 16 slots is 1/31
