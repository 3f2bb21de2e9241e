import math

import numpy as np
import pytest
from agreement import ERRORS, assert_law, assert_mean
from scipy import stats
from simulations import started

from mcra_gym.slot.streams import STREAM, binomial, poisson, seed_streams, uniform

DRAWS = 100_000


def test_the_generator_is_numpys_sfc64() -> None:
    bits = np.random.SFC64(7)
    streams = np.array(bits.state["state"]["state"], np.uint64).view(STREAM)
    drawn = [uniform(streams[0]) for _ in range(500)]
    assert drawn == np.random.Generator(bits).random(500).tolist()


def test_neighbouring_seeds_and_purposes_start_unrelated_streams() -> None:
    def first_draws(purpose: int) -> np.ndarray:
        streams = np.zeros(5000, STREAM)
        seed_streams(streams, np.arange(5000, dtype=np.uint64), purpose)
        return np.array([uniform(stream) for stream in streams]) - 0.5

    traffic, channel = first_draws(0), first_draws(1)
    assert_law(np.floor(20 * traffic), stats.randint(-10, 10))
    assert_mean(traffic[1:] * traffic[:-1], 0)
    assert_mean(traffic * channel, 0)


@pytest.mark.parametrize(
    ("draw", "arguments", "law"),
    [
        *(
            (poisson, (mean, math.exp(-mean)), stats.poisson(mean))
            for mean in (1.0, 5.0, 11.0, 20.0)
        ),
        *((binomial, (n, p), stats.binom(n, p)) for n in (1, 3, 4, 5, 40) for p in (0.1, 0.5)),
    ],
)
def test_a_small_count_is_the_quantile_of_one_uniform_draw(draw, arguments, law) -> None:
    streams = np.zeros(2, STREAM)
    seed_streams(streams, np.zeros(2, np.uint64), 0)
    counts = [draw(streams[0], *arguments) for _ in range(2000)]
    assert counts == law.ppf([uniform(streams[1]) for _ in range(2000)]).tolist()


# Both samplers invert the law up to a mean of 20, and reject above it.
@pytest.mark.parametrize("mean", [0.002, 0.4, 2, 7, 19.9, 20.1, 35, 800, 1e6])
def test_arrivals_are_poisson(mean: float) -> None:
    channels = 1000 if mean > 1000 else 1
    arrivals = started(DRAWS, channels=channels, load=mean / channels).state.hidden["arrivals"]
    assert_law(arrivals, stats.poisson(mean))
    assert_mean(arrivals, mean)


@pytest.mark.parametrize(
    ("devices", "p"),
    [
        (1, 0.3),
        (7, 0.5),
        (12, 0.9),
        (39, 0.5),
        (41, 0.5),
        (100, 0.79),
        (1000, 0.0199),
        (1000, 0.0201),
        (20_000, 0.5),
        (10**6, 1e-5),
        (10**6, 0.9999),
        (10**9, 2e-9),
        (10**9, 3e-8),
        (10**9, 0.3),
    ],
)
def test_transmitters_are_binomial(devices: int, p: float) -> None:
    simulator = started(DRAWS, channels=1, load=0, initial_backlog=devices)
    simulator.step(p, 1)
    transmitters = simulator.state.hidden["replicas_sent"]
    assert_law(transmitters, stats.binom(devices, p))
    assert_mean(transmitters, devices * p)


def test_the_binomial_keeps_its_shape_at_a_quadrillion_trials() -> None:
    simulator = started(DRAWS, channels=1, load=0)
    simulator.state.hidden["backlog"] = 10**15
    simulator.step(0.25, 1)
    standard = (simulator.state.hidden["replicas_sent"] - 0.25e15) / np.sqrt(0.25e15 * 0.75)
    assert stats.kstest(standard, "norm").pvalue > 2 * stats.norm.sf(ERRORS)


@pytest.mark.parametrize("p", [0, 1])
def test_a_certain_probability_leaves_nothing_to_chance(p: int) -> None:
    simulator = started(100, load=0, initial_backlog=10**9)
    simulator.step(p, 3)
    assert (simulator.state.hidden["replicas_sent"] == p * 3 * 10**9).all()


def test_the_initial_backlog_is_uniform_with_both_ends() -> None:
    backlogs = started(DRAWS, initial_backlog=(3, 9)).state.hidden["backlog"]
    assert (backlogs.min(), backlogs.max()) == (3, 9)
    assert_law(backlogs, stats.randint(3, 10))
