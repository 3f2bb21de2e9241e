import numpy as np
import pytest
from enumeration import TINY_SLOTS, slot_law
from reference_tables import table

from mcra_gym import theory


def test_the_law_matches_the_reference() -> None:
    for row in table("delivered_law"):
        slot = row["transmitters"], row["channels"], row["error_prob"], row["replicas"]
        chance = theory.delivered_law(*slot)[row["delivered"]]
        assert chance == pytest.approx(row["probability"], rel=1e-10, abs=0), row


@pytest.mark.parametrize("slot", TINY_SLOTS, ids=str)
def test_the_law_matches_enumeration(slot: tuple[int, int, float, int]) -> None:
    expected = np.zeros(min(slot[:2]) + 1)
    for outcome, chance in slot_law(*slot).items():
        expected[outcome.delivered] += chance
    assert theory.delivered_law(*slot) == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("slot", [(64, 64, 0.2, 1), (12, 64, 0.4, 5), (300, 30, 0.0, 2)], ids=str)
def test_a_large_law_has_the_mean_of_the_exact_formula(slot: tuple[int, int, float, int]) -> None:
    law = theory.delivered_law(*slot)
    assert law.min() >= 0
    assert law.sum() == pytest.approx(1, abs=1e-12)
    mean = slot[0] * theory.success_probability(*slot)
    assert law @ np.arange(len(law)) == pytest.approx(mean, rel=1e-10, abs=0)


def test_without_transmitters_nothing_is_delivered() -> None:
    assert theory.delivered_law(0, 10, 0.2, 3).tolist() == [1.0]
