"""Each controller, slot by slot, against its proposition written out plainly."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pytest
from simulations import started

from mcra_gym import theory
from mcra_gym.baselines import A1, AK, H1, HK, AKPlain, Bayes, Rivest
from mcra_gym.control import Controller, Setting, View
from mcra_gym.evaluation import evaluate
from mcra_gym.support.checks import InputError


def decisions(controller: Controller, **keywords: Any) -> Iterator[tuple[View, float, int]]:
    """A crowded start and a calm end, so that every branch of a rule is taken."""
    simulator = started(1, **{"load": 0.2, "initial_backlog": 60} | keywords)
    controller.reset(Setting.of(simulator.scenario), 1)
    for _ in range(400):
        view = simulator.view(controller.oracle)
        p, replicas = controller.act(view)
        yield view, np.ravel(p)[0], np.ravel(replicas)[0]
        simulator.step(p, replicas)


def moved(z: float, view: View, a: float, b: float) -> float:
    c = -(a + b) / (math.e - 2)
    return max(1, z + a * view.idle[0] + b * view.single[0] + c * view.collided[0])


def estimate(view: View, floor: int) -> int:
    counts = view.idle[0], view.single[0], view.collided[0], view.delivered[0]
    return theory.estimate_devices(
        *counts, p=view.p[0], replicas=view.replicas[0], load=0.2, floor=floor
    )


def test_h1_is_proposition_1() -> None:
    for view, p, replicas in decisions(H1()):
        assert (p, replicas) == (min(1, 10 / max(view.active[0], 1)), 1)


@pytest.mark.parametrize("formula", ["exact", "appendix"])
def test_hk_is_proposition_2_for_the_channels_of_the_slot(formula: str) -> None:
    for view, p, replicas in decisions(HK(formula), channel_range=(5, 15)):
        active, channels = view.active[0], view.channels[0]
        assert p == min(1, channels / max(active, 1))
        assert replicas == theory.optimal_replicas(active, channels, 0.2, formula)


@pytest.mark.parametrize(
    ("controller", "a", "b"),
    [(A1(), -1, 0.1), (A1(a=-0.5, b=-0.2), -0.5, -0.2), (Rivest(), 1 / math.e - 1, 1 / math.e - 1)],
)
def test_a1_is_proposition_3(controller: Controller, a: float, b: float) -> None:
    z = 1.0
    for view, p, replicas in decisions(controller):
        z = moved(z, view, a, b)
        assert (p, replicas) == pytest.approx((min(1, 10 / z), 1))


@pytest.mark.parametrize("keywords", [{}, {"formula": "exact", "floor": 3}], ids=str)
def test_ak_plain_is_proposition_4(keywords: dict[str, Any]) -> None:
    formula = keywords.get("formula", "appendix")
    for view, p, replicas in decisions(AKPlain(**keywords)):
        devices = estimate(view, keywords.get("floor", 2))
        assert p == min(1, 10 / devices)
        assert replicas == theory.optimal_replicas(devices, 10, 0.2, formula)


def test_ak_is_proposition_4a_and_moves_z_only_after_a1s_slots() -> None:
    z, as_a1 = 1.0, [False]
    for view, p, replicas in decisions(AK()):
        z = moved(z, view, -1, 0.1) if as_a1[-1] else z
        devices = estimate(view, 2)
        as_a1.append(devices >= 10)
        best = theory.optimal_replicas(devices, 10, 0.2, "appendix")
        assert (p, replicas) == pytest.approx((min(1, 10 / z), 1) if as_a1[-1] else (1, best))
    assert 20 < sum(as_a1) < 380


@pytest.mark.parametrize(
    ("kind", "keywords", "message"),
    [
        (A1, {"a": 0}, r"a must be a number in \[.*, 0\)"),
        (A1, {"a": -1, "b": 1}, r"a \+ b must be negative"),
        (AK, {"b": math.nan}, "b must be a number"),
        (AK, {"floor": 0}, "floor must be a whole number from 1"),
        (AKPlain, {"formula": "apendix"}, "Did you mean 'appendix'"),
        (HK, {"formula": "Exact"}, "Did you mean 'exact'"),
    ],
)
def test_bad_arguments_are_named(kind: type, keywords: dict[str, Any], message: str) -> None:
    with pytest.raises(InputError, match=message):
        kind(**keywords)


def test_bayes_refuses_more_than_64_channels() -> None:
    with pytest.raises(InputError, match=r"channels for Bayes .* from 1 to 64, got 65"):
        evaluate(Bayes(), channels=65)
