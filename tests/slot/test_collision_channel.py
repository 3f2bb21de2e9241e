from collections import defaultdict

import numpy as np
import pytest
from agreement import assert_frequencies, assert_mean
from enumeration import TINY_SLOTS, slot_law
from scipy import stats
from simulations import started

from mcra_gym import theory
from mcra_gym.channel.simulator import Simulator
from mcra_gym.control import View
from mcra_gym.scenario import Scenario
from mcra_gym.slot.reception import COLLIDED, CORRUPTED, DELIVERED, IDLE

Slot = tuple[int, int, float, int]


def play(slot: Slot, lanes: int, p: float = 1.0, **keywords: bool) -> View:
    devices, channels, error_prob, replicas = slot
    simulator = started(
        lanes, channels=channels, load=0, error_prob=error_prob, initial_backlog=devices, **keywords
    )
    simulator.step(p, replicas)
    view = simulator.view()
    assert (view.idle + view.single + view.collided == channels).all()
    return view


@pytest.mark.parametrize("errors_as_collisions", [False, True])
@pytest.mark.parametrize("p", [1.0, 0.6])
@pytest.mark.parametrize("slot", TINY_SLOTS, ids=str)
def test_the_joint_law_matches_enumeration(
    slot: Slot, p: float, errors_as_collisions: bool
) -> None:
    law: dict[int, float] = defaultdict(float)  # keyed by the digits of (s, c, N_s)
    for senders in range(slot[0] + 1):
        weight = stats.binom.pmf(senders, slot[0], p)
        for outcome, chance in slot_law(senders, *slot[1:]).items():
            moved = outcome.corrupted * errors_as_collisions
            key = 100 * (outcome.single - moved) + 10 * (outcome.collided + moved)
            law[key + outcome.delivered] += weight * chance
    view = play(slot, 40_000, p, errors_as_collisions=errors_as_collisions)
    counts = np.bincount(100 * view.single + 10 * view.collided + view.delivered, minlength=1000)
    assert_frequencies(counts, [law[key] for key in range(1000)])


@pytest.mark.parametrize(
    "slot",
    [
        (1, 1, 0.3, 1),
        (2, 10, 0.2, 5),
        (2, 10, 0.4, 9),
        (7, 10, 0.2, 2),
        (10, 10, 0.0, 1),
        (60, 10, 0.0, 1),
        (9, 33, 0.4, 4),
        (64, 64, 0.2, 1),
    ],
    ids=str,
)
def test_deliveries_follow_the_exact_law(slot: Slot) -> None:
    law = theory.delivered_law(*slot)
    assert_frequencies(np.bincount(play(slot, 40_000).delivered, minlength=len(law)), law)


@pytest.mark.parametrize(
    "slot",
    [(40, 65, 0.2, 2), (1024, 1024, 0.2, 1), (300, 1024, 0.4, 4), (8, 1024, 0.9, 400)],
    ids=str,
)
def test_wide_slots_have_the_exact_means(slot: Slot) -> None:
    devices, channels, _, replicas = slot
    view, share = play(slot, 2000), replicas / channels
    assert_mean(view.delivered, devices * theory.success_probability(*slot))
    assert_mean(view.idle, channels * (1 - share) ** devices)
    assert_mean(view.single, devices * replicas * (1 - share) ** (devices - 1))


@pytest.mark.parametrize("channels", [1, 10, 64, 65, 1024])
def test_replicas_take_distinct_channels(channels: int) -> None:
    alone, pair = (play((devices, channels, 0.0, channels), 20) for devices in (1, 2))
    assert (alone.single == channels).all()
    assert (alone.delivered == 1).all()
    assert (pair.collided == channels).all()
    assert not pair.delivered.any()


@pytest.mark.parametrize("channels", [1, 10, 1024])
def test_a_million_devices_jam_every_channel(channels: int) -> None:
    view = play((10**6, channels, 0.0, 1), 50)
    assert (view.collided == channels).all()
    assert not view.delivered.any()


@pytest.mark.parametrize("channels", [1, 10, 1024])
def test_a_million_devices_at_the_best_p_reach_capacity(channels: int) -> None:
    view = play((10**6, channels, 0.2, 1), 4000, p=channels / 10**6)
    assert_mean(view.delivered, channels * 0.8 * (1 - 1e-6) ** (10**6 - 1))


def test_recorded_outcomes_match_the_counts_and_favour_no_channel() -> None:
    simulator = Simulator(Scenario(load=0, initial_backlog=3), 20_000, record_outcomes=True)
    simulator.seed(range(20_000))
    simulator.start()
    simulator.step(1, 3)
    outcomes, view = simulator.state.outcomes, simulator.view()
    assert np.array_equal((outcomes == IDLE).sum(axis=1), view.idle)
    assert np.array_equal(np.isin(outcomes, [DELIVERED, CORRUPTED]).sum(axis=1), view.single)
    assert np.array_equal((outcomes == COLLIDED).sum(axis=1), view.collided)
    for channel in outcomes.T:
        assert_mean(channel == CORRUPTED, 3 * 0.3 * 0.7**2 * 0.2)
