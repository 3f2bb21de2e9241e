import numpy as np
import pytest
from agreement import assert_positive_mean

from mcra_gym import Setting, evaluate, make_scenario
from mcra_gym.agents import Agent, OutsideTrainingWarning, ShippedAgent
from mcra_gym.agents.shipped import WEIGHTS
from mcra_gym.agents.training.figures import save_policy_figure
from mcra_gym.agents.training.recipes import make_recipe, stored_recipe
from mcra_gym.benchmarking.suites import SUITES

pytestmark = pytest.mark.filterwarnings("error::mcra_gym.agents.OutsideTrainingWarning")


def chosen(scenario):
    agent = ShippedAgent()
    agent.reset(Setting.of(scenario), 1)
    return agent


@pytest.mark.parametrize("path", sorted(WEIGHTS.glob("*.json")), ids=lambda path: path.stem)
def test_an_agent_is_small_blind_to_hidden_state_and_made_by_its_recipe(path):
    agent = Agent(path)
    assert not agent.oracle
    assert path.with_suffix(".npz").stat().st_size < 100_000
    recipe = stored_recipe(agent.description["recipe"])
    assert recipe.describe() == make_recipe("ppo", path.stem).describe()


def test_ppo_covers_every_suite_with_the_fitting_agent():
    for scenario in (*SUITES["paper"].values(), *SUITES["wide"].values()):
        assert chosen(scenario).name == "generalist"
    for name, scenario in SUITES["realistic"].items():
        assert chosen(scenario).name == name.removesuffix("-overload")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"channels": 100}, "channels 4 to 64, not 100"),
        ({"error_prob": 0.6}, "error_prob 0 to 0.5, not 0.6"),
        ({"utilization": 0.98}, "utilization 0 to 0.95, not 0.98"),
        ({"scenario": "delayed", "feedback_delay": 9}, "feedback_delay 4, not 9"),
        ({"scenario": "periodic", "feedback_loss": 0.1}, "feedback_loss 0, not 0.1"),
    ],
)
def test_ppo_says_when_it_was_not_trained_for_a_system(keywords, message):
    with pytest.warns(OutsideTrainingWarning, match=message):
        chosen(make_scenario(**keywords))


@pytest.mark.parametrize(
    ("rival", "keywords"),
    [
        ("AK", {"utilization": 0.7}),
        ("AK", {"utilization": 0.5, "channels": 4, "error_prob": 0.5}),
        ("AK", {"utilization": 0.6, "channels": 40, "error_prob": 0, "slots": 3_000_000}),
        ("AK", {"scenario": "burst"}),
        ("AK", {"scenario": "blind"}),
        ("A1", {"scenario": "delayed"}),
        ("A1", {"scenario": "periodic"}),
        ("AK", {"scenario": "lossy"}),
        ("Rivest", {"scenario": "varying", "slots": 4_000_000}),
    ],
)
@pytest.mark.slow
def test_ppo_beats_the_best_classical_controller(rival, keywords):
    theirs, ours = (evaluate(name, **{"slots": 600_000} | keywords) for name in (rival, "PPO"))
    assert_positive_mean(np.subtract(theirs.run_backlogs, ours.run_backlogs))


def test_the_generalist_drains_a_crowd_about_as_fast_as_rivest():
    crowd = {"utilization": 0.5, "initial_backlog": 2000, "warmup": 0, "slots": 40_000}
    rivest, ppo = (evaluate(name, **crowd).throughput for name in ("Rivest", "PPO"))
    assert ppo > rivest / 1.15


def test_the_policy_figure_is_drawn(tmp_path):
    save_policy_figure(tmp_path / "policy.png", ("AK", "PPO"), channels=4, utilization=0.7)
    assert (tmp_path / "policy.png").read_bytes().startswith(b"\x89PNG")
