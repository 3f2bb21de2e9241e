"""Training with traffic classes."""

import numpy as np
import pytest
from agreement import assert_positive_mean

import mcra_gym
from mcra_gym import BaseStation, InputError, evaluate
from mcra_gym.agents.training.recipes import make_recipe

pytest.importorskip("stable_baselines3")

BRIEF = {"evaluations": 1, "evaluation_slots": 500, "benchmark": False, "progress": False}


def test_counterfactual_is_the_default_unless_a_class_has_the_access_procedure():
    assert make_recipe(scenario="priority").algorithm == "counterfactual"
    assert make_recipe(scenario="priority", **{"urgent.controls": ()}).algorithm == "counterfactual"
    assert make_recipe(scenario="priority", **{"urgent.lifetime": 3}).algorithm == "ppo"
    assert make_recipe(scenario="nr").obs_mode == "history"


@pytest.mark.parametrize(
    ("algorithm", "changes", "message"),
    [
        ("counterfactual", {"urgent.lifetime": 3}, "lifetime off, not 3"),
        ("counterfactual", {"start_from": "Universal"}, "classes off, not urgent, bulk"),
        ("evolution", {}, "classes off"),
        ("ppo", {"over_error_prob": (0, 0.3)}, "classes cannot be combined"),
    ],
)
def test_a_learner_refuses_by_name_what_it_does_not_cover(algorithm, changes, message):
    with pytest.raises(InputError, match=message):
        make_recipe(algorithm, scenario="priority", **changes)


@pytest.mark.slow
def test_a_short_training_beats_the_bound_of_one_announcement_for_all(tmp_path):
    mcra_gym.agents.train(tmp_path, scenario="priority", steps=500_000, **BRIEF)
    # That bound is from an independent policy iteration.
    assert_positive_mean(0.745 - np.array(evaluate(tmp_path, slots=100_000).run_costs))
    BaseStation(tmp_path).save(tmp_path / "station.json")
    assert list(BaseStation.load(tmp_path / "station.json").announcement) == ["urgent", "bulk"]
    with pytest.raises(InputError, match="trained with the classes 'urgent'"):
        evaluate(tmp_path, scenario="paper")
    with pytest.raises(InputError, match="no ONNX graph"):
        mcra_gym.agents.export_agent(tmp_path, tmp_path / "agent.onnx")


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "scenario"), [("ppo", "nr"), ("dqn", "priority")])
def test_an_sb3_agent_keeps_its_classes(tmp_path, algorithm, scenario):
    small = {"devices": 500, "alarms.duration": 200, "duration": 200, "meters.barring_slots": 9}
    system = {"scenario": scenario} | (small if scenario == "nr" else {})
    mcra_gym.agents.train(tmp_path, algorithm, steps=128, lanes=4, **system, **BRIEF)
    model, file = (
        mcra_gym.record(tmp_path / name, slots=150, runs=2) for name in ("model.zip", "agent.json")
    )
    for name, own in model.classes.items():
        assert own.p == pytest.approx(file.classes[name].p, rel=1e-4)
    with pytest.raises(InputError, match="trained with the classes"):
        evaluate(tmp_path / "model.zip", scenario="paper", classes={"a": {}, "b": {}})
