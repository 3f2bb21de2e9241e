"""The shipped receivers, laws of K, and what follows from them, against independent values."""

import math

import numpy as np
import pytest
from agreement import ERRORS, assert_mean, backlog_error
from own_receivers import multipacket
from reference_tables import table
from simulations import started

from mcra_gym import InputError, Scenario, evaluate, make_scenario, theory
from mcra_gym.baselines import Fixed
from mcra_gym.receivers import Capture, Jammer, PowerLevels
from mcra_gym.theory.bound import scenario_bound, why_no_bound

pytestmark = pytest.mark.slow

LIVA, OTHER = {2: 0.5, 3: 0.28, 8: 0.22}, {2: 0.25, 3: 0.6, 8: 0.15}


@pytest.mark.parametrize("row", table("frames"), ids=lambda row: str(row["loss"]))
def test_the_loss_of_one_attempt_is_the_reference(row):
    system = {name: row[name] for name in list(row)[:5]}
    result = evaluate(Fixed(1, row["replicas"]), **system, max_attempts=1, slots=40_000, warmup=0)
    error = math.hypot(np.ptp(result.loss_ci) / 3.92, row["loss_se"])
    assert abs(result.loss - row["loss"]) < ERRORS * error


@pytest.mark.parametrize("row", table("receivers"), ids=lambda row: str(row["bound"]))
def test_capacity_and_bound_are_the_reference(row):
    channels, error_prob, receiver = row["channels"], row["error_prob"], row["receiver"]
    capacity = theory.capacity(error_prob, channels, receiver=receiver)
    bound = theory.feasible_bound(channels, row["load"], error_prob, receiver=receiver)
    assert capacity == pytest.approx(row["capacity"], rel=0.01)
    assert bound == pytest.approx(row["bound"], rel=0.02)


@pytest.mark.parametrize("devices", [1, 2, 4])
def test_capture_has_its_closed_form(devices):
    simulator = started(
        20_000, channels=1, load=0, error_prob=0, initial_backlog=devices, receiver=Capture(10, 3)
    )
    simulator.step(1, 1)
    z = 10**0.3
    assert_mean(simulator.view().delivered, devices * math.exp(-z / 10) / (1 + z) ** (devices - 1))


@pytest.mark.parametrize(("levels", "capacity"), [(2, 0.651), (4, 1.100)])
def test_power_levels_have_their_closed_form(levels, capacity):
    a = np.linspace(0, 2, 2001)
    throughput = sum(a * np.exp(-a) * ((1 + a) * np.exp(-a)) ** i for i in range(levels))
    assert throughput.max() == pytest.approx(capacity, abs=5e-4)
    assert theory.capacity(0, 10, receiver=PowerLevels(levels)) == pytest.approx(
        capacity, rel=0.005
    )


def test_a_jammer_takes_its_channels_and_starts_off():
    simulator = started(50, load=0, error_prob=0, initial_backlog=9, receiver=Jammer(4, 1.0))
    for collided in (0, 4, 0, 4):
        simulator.step(0, 1)
        assert (simulator.view().collided == collided).all()
    lost = theory.frame_loss(1, 10, 0.0, 1, receiver=Jammer(4, 1.0))
    assert lost == pytest.approx(0.2, abs=ERRORS * math.sqrt(0.12 / 50_000))


def test_one_power_level_with_cancellation_is_the_cancelling_receiver():
    frames = {"cancellation": True, "frames": 3000}
    own = theory.frame_loss(12, 20, 0.2, 2, receiver=PowerLevels(1), **frames)
    assert own == pytest.approx(theory.frame_loss(12, 20, 0.2, 2, **frames), abs=1e-3)


# From mvilgelm/irsa_python, tests/pkt_loss.json. It stops after 20 rounds, so from 160 devices on
# the values are those of an independent simulation without that limit. The tolerances allow for
# both samples: few frames lose anybody at a light load, and those few lose many.
@pytest.mark.parametrize(
    ("law", "devices", "loss", "tolerance"),
    [
        (LIVA, 100, 0.00268, 0.1),
        (LIVA, 120, 0.00447, 0.1),
        (LIVA, 140, 0.00914, 0.1),
        (LIVA, 160, 0.038, 0.1),
        (LIVA, 180, 0.454, 0.03),
        (OTHER, 100, 0.000565, 0.2),
        (OTHER, 120, 0.000845, 0.2),
        (OTHER, 140, 0.00173, 0.2),
    ],
)
def test_the_loss_in_a_frame_is_the_published_one(law, devices, loss, tolerance):
    ours = theory.frame_loss(devices, 200, 0.0, law, cancellation=True, frames=20_000)
    assert ours == pytest.approx(loss, rel=tolerance)


@pytest.mark.parametrize(("devices", "limited"), [(160, 0.0672), (180, 0.623)])
def test_unlimited_rounds_lose_somewhat_less_than_twenty(devices, limited):
    ours = theory.frame_loss(devices, 200, 0.0, OTHER, cancellation=True, frames=20_000)
    assert 0.8 * limited < ours < limited


@pytest.mark.parametrize(
    ("law", "threshold"),
    [(1, 0), (2, 0.5), (3, 0.8185), (4, 0.7723), (5, 0.7018), (LIVA, 0.9386)],
)
def test_density_evolution_gives_the_known_thresholds(law, threshold):
    assert theory.cancellation_threshold(law) == pytest.approx(threshold, abs=1e-4)


def test_a_law_can_get_past_the_capacity_of_a_common_k():
    class Crowd:
        oracle = True

        def act(self, view):
            return np.minimum(245 / np.maximum(view.active, 1), 1), LIVA

    load = 1.005 * theory.capacity(0.0, 300, cancellation=True)
    with pytest.warns(UserWarning, match="common K"):
        result = evaluate(
            Crowd(), channels=300, error_prob=0, load=load, cancellation=True, slots=100
        )
    assert result.stable


@pytest.mark.parametrize("name", ["capture", "noma"])
def test_planner_is_within_4_percent_of_the_bound_and_the_oracle_below_it(name):
    bound = scenario_bound(make_scenario(name))
    planner, oracle = (
        evaluate(each, scenario=name, slots=300_000) for each in ("Planner", "HK-coded")
    )
    margin = ERRORS * backlog_error(planner)
    assert bound - margin < planner.backlog < 1.04 * bound + margin
    assert oracle.backlog < bound


@pytest.mark.parametrize("crowd", [0, 2000])
def test_planner_reads_counts_that_a_jammer_distorts(crowd):
    result = evaluate("Planner", scenario="jammed", slots=300_000, initial_backlog=crowd)
    assert result.backlog < 0.083 + ERRORS * backlog_error(result)


def test_the_bound_of_the_collision_channel_as_a_function_is_the_exact_one():
    sampled = theory.feasible_bound(10, 0.18, 0.2, receiver=multipacket)
    assert sampled == pytest.approx(theory.feasible_bound(10, 0.18, 0.2), rel=0.02)


def test_a_receiver_with_memory_has_no_bound():
    with pytest.raises(InputError, match="has memory"):
        theory.feasible_bound(10, 0.1, 0.2, receiver="Jammer(4, 0.02)")
    assert scenario_bound(Scenario(receiver="Jammer(4, 0.02)")) is None
    assert "memory" in why_no_bound(make_scenario("jammed"))
