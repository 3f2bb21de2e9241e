import math

import numpy as np
import pytest
from scipy import stats

from mcra_gym.theory import estimate_devices
from mcra_gym.theory.estimator import collision_moments, likeliest_replicas


@pytest.mark.parametrize("channels", [2, 10, 54, 1024])
def test_the_root_solves_the_papers_equation(channels: int) -> None:
    counts = np.unique(np.linspace(0, channels - 1, 12, dtype=int)).tolist()
    for single, collided in ((s, c) for s in counts for c in counts[1:] if s + c <= channels):
        mu = likeliest_replicas(single, collided, channels, 0.0) / channels
        gain = collided * mu * math.expm1(mu)
        assert mu * channels >= single + 2 * collided
        assert gain == pytest.approx((mu * channels - single) * (math.expm1(mu) - mu), rel=1e-8)


@pytest.mark.parametrize("false_collision_prob", [0.0, 0.3])
@pytest.mark.parametrize(("single", "collided"), [(0, 1), (3, 2), (1, 9), (0, 9)])
def test_the_root_maximizes_the_likelihood(
    single: int, collided: int, false_collision_prob: float
) -> None:
    mu = np.arange(1, 80_000) * 1e-4
    as_collided = np.expm1(mu) - (1 - false_collision_prob) * mu
    log_likelihood = single * np.log(mu) - 10 * mu + collided * np.log(as_collided)
    root = likeliest_replicas(single, collided, 10, false_collision_prob) / 10
    assert root == pytest.approx(mu[log_likelihood.argmax()], abs=1e-4)


@pytest.mark.parametrize("false_collision_prob", [0.0, 0.3])
@pytest.mark.parametrize("intensity", [0.01, 1.0, 9.0])
def test_collision_moments_match_a_direct_sum(
    intensity: float, false_collision_prob: float
) -> None:
    sizes = np.arange(1, 80)
    weights = stats.poisson.pmf(sizes, intensity) * np.where(sizes == 1, false_collision_prob, 1)
    mean = np.average(sizes, weights=weights)
    variance = np.average((sizes - mean) ** 2, weights=weights)
    assert collision_moments(intensity, false_collision_prob) == pytest.approx((mean, variance))


def test_a_slot_of_collisions_counts_as_one_with_a_single() -> None:
    assert likeliest_replicas(0, 10, 10, 0.0) == likeliest_replicas(1, 9, 10, 0.0)
    assert 2 <= likeliest_replicas(0, 1, 1, 0.0) < math.inf


def test_the_estimate_undoes_p_and_k_then_adds_arrivals_and_removes_deliveries() -> None:
    assert estimate_devices(4, 6, 0, 3, p=0.25, replicas=2, load=0.2) == 12 + 2 - 3
    sent = likeliest_replicas(3, 4, 10, 0.0)
    assert estimate_devices(3, 3, 4, 2, p=0.1, replicas=1, load=0.1) == round(sent * 10 + 1 - 2)


def test_the_estimate_rounds_half_up() -> None:
    assert estimate_devices(10, 0, 0, 0, p=1, replicas=1, load=0.25) == 3


def test_the_estimate_has_a_floor() -> None:
    assert estimate_devices(10, 0, 0, 0, p=1, replicas=1, load=0) == 2
    assert estimate_devices(10, 0, 0, 0, p=1, replicas=1, load=0, floor=1) == 1
