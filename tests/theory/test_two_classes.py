import numpy as np
import pytest
from agreement import assert_mean

from mcra_gym import Controller, InputError, evaluate, make_scenario, theory
from mcra_gym.theory import two_classes
from mcra_gym.theory.bound import is_bound_loose, scenario_bound, why_no_bound
from mcra_gym.theory.two_classes import Class

LIGHT = Class(0.2, 20, True, True), Class(0.8, 1, True, True)


@pytest.mark.slow
def test_the_bound_of_priority_agrees_with_an_independent_one():
    assert scenario_bound(make_scenario("priority")) == pytest.approx(0.359, rel=0.015)


def test_the_light_bound_agrees_with_an_independent_one_if_k_stops_at_four(monkeypatch):
    """That one is 0.0371, good to 1.5%. A fifth replica of the urgent class lowers it by 4%."""
    assert two_classes.least_cost(10, 0.2, LIGHT) < 0.0371 / 1.03
    monkeypatch.setattr(two_classes, "_REPLICAS", (2, 3, 4))
    assert two_classes.least_cost(10, 0.2, LIGHT) == pytest.approx(0.0371, rel=0.015)


def test_the_simulator_gives_the_bound_to_its_policy():
    """The policy is told both backlogs, but not the coming arrivals."""
    sizes = [20, 30]
    problem = two_classes._Problem(10, 0.2, LIGHT, sizes)
    cost, _, values = problem.solved(np.zeros((1, 1)))
    choices = problem._greedy(values)
    tables = [
        np.array([(p, np.full(size, k)) for p, k in two_classes._actions(10, own, size)])
        for own, size in zip(LIGHT, sizes, strict=True)
    ]

    class Told(Controller):
        oracle = True

        def reset(self, setting, lanes):
            self.active = np.zeros((2, lanes), int)

        def act(self, view):
            members = view.classes.values()
            backlogs = np.minimum(
                (self.active - [m.delivered for m in members]).T, np.subtract(sizes, 1)
            ).T
            self.active = np.array([m.active for m in members])
            own = zip(view.classes, tables, choices, backlogs, strict=True)
            return {name: tuple(table[choice[*backlogs], :, b].T) for name, table, choice, b in own}

    assert_mean(evaluate(Told, scenario="priority-light", slots=2_000_000).run_costs, cost / 10)


def test_a_class_without_traffic_leaves_the_bound_of_one_class():
    classes = {"only": {"load": 0.1, "weight": 3}, "none": {"load": 0}}
    bound = theory.feasible_bound(channels=6, error_prob=0.2, classes=classes)
    assert bound == pytest.approx(3 * theory.feasible_bound(6, 0.1, 0.2), rel=0.002)


def test_a_class_without_replicas_has_a_higher_bound_and_a_delay_a_loose_one():
    light = make_scenario("priority-light", channels=5)
    assert scenario_bound(light.changed(**{"urgent.controls": ("p",)})) > 1.5 * scenario_bound(
        light
    )
    assert not is_bound_loose(light)
    assert is_bound_loose(light.changed(feedback_delay=2))


@pytest.mark.parametrize(
    ("keywords", "reason"),
    [
        ({"channels": 17}, "up to 16 channels"),
        ({"classes": {name: {"load": 0.01} for name in "abc"}}, "two classes"),
        ({"urgent.lifetime": 3}, "does not cover lifetime"),
        ({"cancellation": True}, "does not cover cancellation"),
        ({"bulk.controls": ("p", "channels")}, "channels as a control"),
        ({"bulk.load": 0.25}, "0.9 of the capacity"),
    ],
)
def test_what_the_bound_leaves_out_is_named(keywords, reason):
    assert reason in why_no_bound(make_scenario("priority", **keywords))


def test_the_public_bound_refuses_with_the_reason():
    with pytest.raises(InputError, match="two classes on up to 16"):
        theory.feasible_bound(20, error_prob=0.2, classes={"a": {}, "b": {}})
