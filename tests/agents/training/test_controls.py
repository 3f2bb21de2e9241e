"""Training, where the controls are not (p, K)."""

import numpy as np
import pytest
from agreement import assert_positive_mean
from trainings import TINY

import mcra_gym
from mcra_gym import InputError, evaluate
from mcra_gym.agents.training.recipes import make_recipe

pytest.importorskip("stable_baselines3")


@pytest.mark.slow
def test_a_short_training_beats_every_fixed_number_of_channels(tmp_path):
    mcra_gym.agents.train(
        tmp_path,
        scenario="elastic",
        steps=300_000,
        evaluations=1,
        evaluation_slots=1000,
        benchmark=False,
        progress=False,
    )
    # The bound of the best fixed number, from the reference table.
    assert_positive_mean(0.17411 - np.array(evaluate(tmp_path, slots=100_000).run_costs))


@pytest.mark.slow
@pytest.mark.parametrize("action_mode", ["normalized", "literal"])
def test_an_sb3_agent_keeps_its_controls(tmp_path, action_mode):
    system = {"controls": ("backoff", "p"), "backoff": (1, 6)}
    mcra_gym.agents.train(tmp_path, action_mode=action_mode, benchmark=False, **system | TINY)
    model, file = (
        mcra_gym.record(tmp_path / name, slots=50, runs=2) for name in ("model.zip", "agent.json")
    )
    assert (model.backoff == file.backoff).all()
    assert model.p == pytest.approx(file.p, rel=1e-4)
    assert (file.replicas == 1).all()
    with pytest.raises(InputError, match=r"only with backoff=\(1, 6\)"):
        evaluate(tmp_path, backoff=(1, 9), slots=100)


@pytest.mark.parametrize(
    ("algorithm", "changes"),
    [
        ("evolution", {"scenario": "elastic"}),
        ("counterfactual", {"controls": ("replicas",)}),
        ("counterfactual", {"controls": ("p",), "start_from": "Universal"}),
    ],
)
def test_a_learner_refuses_the_controls_that_it_does_not_cover(algorithm, changes):
    with pytest.raises(InputError, match="needs controls"):
        make_recipe(algorithm, **changes)
