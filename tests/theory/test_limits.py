import math

import numpy as np
import pytest
from reference_tables import table

from mcra_gym import theory


def scan_backlogs(load: float, error_prob: float, most_replicas: int) -> np.ndarray:
    """h(K) − λ for K = 1, 2, …. From h = λ, the iteration climbs to the smallest root."""
    replicas, backlog = np.arange(1, most_replicas + 1), np.zeros(most_replicas)
    for _ in range(6000):
        active = load + backlog
        backlog = active * (1 - (1 - error_prob) * np.exp(-replicas * active)) ** replicas
    return backlog


def test_the_limits_match_the_reference() -> None:
    for row in table("limits"):
        point = row["load"], row["error_prob"]
        assert theory.h1_limit(*point) == pytest.approx(row["h1_limit"], rel=1e-8, abs=0), row
        assert theory.hk_limit(*point) == pytest.approx(row["hk_limit"], rel=1e-8, abs=0), row
        assert theory.hk_limit_replicas(*point) == row["hk_replicas"], row


@pytest.mark.parametrize("error_prob", [0, 0.2, 0.6, 0.9])
@pytest.mark.parametrize("utilization", [0.02, 0.1, 0.3, 0.5, 0.7, 0.8, 0.87, 0.99])
def test_the_limits_match_a_scan_over_replicas(error_prob: float, utilization: float) -> None:
    load = utilization * (1 - error_prob) / math.e
    backlogs = scan_backlogs(load, error_prob, math.ceil(1.5 / load))
    assert theory.hk_limit_replicas(load, error_prob) == backlogs.argmin() + 1
    assert theory.hk_limit(load, error_prob) == pytest.approx(backlogs.min(), rel=1e-7, abs=0)
    assert theory.h1_limit(load, error_prob) == pytest.approx(backlogs[0], rel=1e-7, abs=0)


def test_no_load_leaves_no_backlog() -> None:
    assert theory.h1_limit(0, 0.2) == theory.hk_limit(0, 0.2) == 0


def test_the_best_replicas_are_found_where_the_backlog_underflows() -> None:
    # With no backlog to speak of, (1 − e^(−Kλ))^K is least at K = ln 2 / λ.
    assert theory.hk_limit(1e-4, 0) == 0
    assert theory.hk_limit_replicas(1e-4, 0) == pytest.approx(math.log(2) / 1e-4, abs=1)


@pytest.mark.parametrize("name", ["h1", "hk"])
def test_the_limits_are_approached_as_channels_are_added(name: str) -> None:
    backlog, limit = getattr(theory, f"{name}_backlog"), getattr(theory, f"{name}_limit")
    gaps = np.array([backlog(channels, 0.2, 0.2) - limit(0.2, 0.2) for channels in (8, 16, 32)])
    assert gaps.min() > 0
    assert (gaps[1:] < 0.6 * gaps[:-1]).all()  # the gap shrinks as 1/M
