from fractions import Fraction
from functools import cache
from math import comb

import pytest
from enumeration import TINY_SLOTS, slot_law
from reference_tables import table

from mcra_gym import theory

FORMULAS = ("exact", "appendix")


def exact_loss(devices: int, channels: int, error_prob: Fraction, replicas: int) -> Fraction:
    """Inclusion and exclusion over the device's own channels."""
    intact, whole = (1 - error_prob).as_integer_ratio()
    ways = sum(
        comb(replicas, j)
        * (-intact) ** j
        * whole ** (replicas - j)
        * comb(channels - j, replicas) ** (devices - 1)
        for j in range(replicas + 1)
    )
    return Fraction(ways, whole**replicas * comb(channels, replicas) ** (devices - 1))


def appendix_loss(devices: int, channels: int, error_prob: Fraction, replicas: int) -> Fraction:
    """The appendix's Σ p_lost|n · p_n(N − 1), term by term."""
    if devices == 1:
        return error_prob**replicas
    ways = sum(
        _ways_to_leave_free(free, devices - 1, channels, replicas)
        * _ways_to_lose(free, channels, replicas, *error_prob.as_integer_ratio())
        for free in range(max(0, channels - replicas * (devices - 1)), channels - replicas + 1)
    )
    own_ways = (channels * error_prob.denominator) ** replicas
    return Fraction(ways, own_ways * comb(channels, replicas) ** (devices - 1))


@cache
def _ways_to_leave_free(free: int, others: int, channels: int, replicas: int) -> int:
    busy = channels - free
    return comb(channels, free) * sum(
        (-1) ** v * comb(busy, v) * comb(busy - v, replicas) ** others
        for v in range(busy - replicas + 1)
    )


@cache
def _ways_to_lose(free: int, channels: int, replicas: int, corrupt: int, whole: int) -> int:
    return sum(
        comb(replicas, k) * (whole * (channels - free)) ** k * (corrupt * free) ** (replicas - k)
        for k in range(max(0, replicas - free), replicas + 1)
    )


LOSSES = {"exact": exact_loss, "appendix": appendix_loss}


@pytest.mark.parametrize("formula", FORMULAS)
def test_success_probability_matches_the_reference(formula: str) -> None:
    for row in table("success_probability"):
        arguments = row["devices"], row["channels"], row["error_prob"], row["replicas"], formula
        assert theory.success_probability(*arguments) == pytest.approx(row[formula], abs=1e-13), row
        assert theory.loss_probability(*arguments) == pytest.approx(1 - row[formula], abs=1e-13)


@pytest.mark.parametrize("formula", FORMULAS)
def test_optimal_replicas_match_the_reference(formula: str) -> None:
    for row in table("optimal_replicas"):
        arguments = row["devices"], row["channels"], row["error_prob"], formula
        assert theory.optimal_replicas(*arguments) == row[formula], row


@pytest.mark.parametrize("slot", TINY_SLOTS, ids=str)
def test_success_probability_matches_enumeration(slot: tuple[int, int, float, int]) -> None:
    delivered = sum(chance * outcome.delivered for outcome, chance in slot_law(*slot).items())
    assert theory.success_probability(*slot) == pytest.approx(delivered / slot[0], rel=1e-12)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("channels", [1, 2, 3, 7, 16, 25, 40])
@pytest.mark.parametrize("error_prob", ["0", "0.05", "0.4", "0.8", "0.95", "0.999"])
def test_the_table_equals_an_exhaustive_search(
    formula: str, channels: int, error_prob: str
) -> None:
    def best(devices: int) -> int:
        losses = [
            LOSSES[formula](devices, channels, Fraction(error_prob), replicas)
            for replicas in range(1, channels + 1)
        ]
        return losses.index(min(losses)) + 1

    expected = [best(1), *map(best, range(1, channels + 1)), 1]
    assert theory.replica_table(channels, float(error_prob), formula).tolist() == expected


@pytest.mark.parametrize(
    ("formula", "devices", "error_prob", "replicas"),
    [
        ("exact", 2, "0", 512),
        ("exact", 2, "0.2", 512),
        ("exact", 3, "0.4", 300),
        ("exact", 10, "0.9", 1000),
        ("exact", 20, "0.2", 36),
        ("exact", 1000, "0.2", 1),
        ("exact", 3000, "0", 5),
        ("appendix", 2, "0.2", 400),
        ("appendix", 2, "0.5", 900),
        ("appendix", 3, "0", 100),
        ("appendix", 12, "0.4", 12),
        ("appendix", 100, "0.2", 2),
    ],
)
def test_both_formulas_are_accurate_at_1024_channels(
    formula: str, devices: int, error_prob: str, replicas: int
) -> None:
    loss = LOSSES[formula](devices, 1024, Fraction(error_prob), replicas)
    arguments = devices, 1024, float(error_prob), replicas, formula
    assert theory.loss_probability(*arguments) == pytest.approx(float(loss), rel=1e-9, abs=0)
    assert theory.success_probability(*arguments) == pytest.approx(float(1 - loss), rel=1e-9, abs=0)


def test_the_table_is_optimal_where_success_rounds_to_one() -> None:
    replicas = theory.replica_table(1024, 0.2)
    assert theory.success_probability(3, 1024, 0.2, replicas[3]) == pytest.approx(1, abs=1e-12)
    for devices in (2, 3, 10, 100):
        best = int(replicas[devices])
        losses = [exact_loss(devices, 1024, Fraction(1, 5), best + step) for step in (-1, 0, 1)]
        assert losses[0] > losses[1] <= losses[2]


def test_no_device_counts_as_one_and_a_crowd_sends_one_replica() -> None:
    assert theory.optimal_replicas(0, 10, 0.2) == 10
    assert theory.optimal_replicas(10**12, 10, 0.2) == 1
    assert theory.success_probability(10**12, 10, 0.2, 1) == pytest.approx(0, abs=1e-300)


def test_editing_a_table_does_not_change_the_next() -> None:
    theory.replica_table(10, 0.2)[:] = 0
    assert theory.optimal_replicas(2, 10, 0.2) == 5
