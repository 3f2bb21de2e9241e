import numpy as np
import pytest
from agreement import assert_positive_mean

from mcra_gym import Setting, evaluate, load_controller, make_scenario
from mcra_gym.agents import OutsideTrainingWarning, load_agent
from mcra_gym.agents.shipped import WEIGHTS
from mcra_gym.agents.training.recipes import make_recipe, stored_recipe
from mcra_gym.benchmarking.suites import SUITES

pytestmark = pytest.mark.filterwarnings("error::mcra_gym.agents.OutsideTrainingWarning")

BOTH = pytest.mark.parametrize("name", ["Learned", "PPO"])


def network(name, scenario):
    agent = load_controller(name)
    agent.reset(Setting.of(scenario), 1)
    return agent.name


@pytest.mark.parametrize("path", sorted(WEIGHTS.glob("*.json")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_network_is_small_blind_to_hidden_state_and_made_by_its_recipe(path):
    agent = load_agent(path)
    assert not agent.oracle
    assert path.with_suffix(".npz").stat().st_size < 200_000
    recipe = stored_recipe(agent.description["recipe"])
    assert recipe.describe() == make_recipe(*path.stem.split("-", 1)).describe()


@BOTH
@pytest.mark.slow
def test_one_network_serves_every_suite_without_a_warning(name):
    suites = [SUITES[suite] for suite in ("paper", "wide", "realistic", "anywhere")]
    scenarios = [make_scenario("urgent"), *(s for suite in suites for s in suite.values())]
    assert {network(name, scenario) for scenario in scenarios} == {"ppo-anywhere"}
    assert network(name, make_scenario("coded")) == "ppo-cancellation"


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("lte", "evolution-lte-cells"),
        ("lte-deaf", "evolution-deaf-lte-cells"),
        ("lte-3gpp", "evolution-standard-cells"),
        ("lte-3gpp-deaf", "evolution-deaf-standard-cells"),
    ],
)
def test_a_cell_gets_the_network_that_was_trained_in_it(cell, expected):
    assert network("Learned", make_scenario(cell)) == expected


@pytest.mark.parametrize("deafness", ["collisions_as_idle", "errors_as_collisions"])
def test_the_deaf_cells_network_serves_a_cell_that_is_half_deaf(deafness):
    with pytest.warns(OutsideTrainingWarning):
        assert evaluate("Learned", scenario="lte", slots=32_000, **{deafness: True}).cost < 131


@pytest.mark.slow
def test_learned_serves_any_procedure_without_a_warning():
    networks = {network("Learned", scenario) for scenario in SUITES["any-procedure"].values()}
    assert networks == {"imitation-any-procedure"}


@BOTH
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"channels": 100}, "channels 4 to 64, not 100"),
        ({"error_prob": 0.6}, "error_prob 0 to 0.5, not 0.6"),
        ({"utilization": 0.98}, "utilization 0 to 0.95, not 0.98"),
        ({"feedback_delay": 20}, "feedback_delay 0 to 16, not 20"),
        ({"max_attempts": 30}, "max_attempts .*, not 30"),
        ({"scenario": "coded", "feedback_delay": 9}, "feedback_delay 0.*, not 9"),
        ({"scenario": "lte", "channels": 100}, "channels .*, not 100"),
    ],
)
def test_an_agent_says_when_it_was_not_trained_for_a_system(name, keywords, message):
    with pytest.warns(OutsideTrainingWarning, match=message):
        network(name, make_scenario(**keywords))


@pytest.mark.parametrize(
    ("rival", "keywords"),
    [
        ("AK", {"utilization": 0.7}),
        ("AK", {"utilization": 0.5, "channels": 4, "error_prob": 0.5}),
        ("AK", {"scenario": "burst"}),
        ("AK", {"scenario": "blind", "slots": 1_500_000}),
        ("A1", {"scenario": "delayed", "slots": 800_000}),
        ("Bayes", {"scenario": "periodic"}),
        ("AK", {"scenario": "lossy"}),
        ("Bayes", {"scenario": "varying", "feedback_delay": 6, "feedback_interval": 9}),
        ("AK", {"scenario": "urgent"}),
    ],
)
@pytest.mark.slow
def test_learned_beats_an_untuned_rule(rival, keywords):
    theirs, ours = (evaluate(each, **{"slots": 400_000} | keywords) for each in (rival, "Learned"))
    assert_positive_mean(np.subtract(theirs.run_costs, ours.run_costs))


@BOTH
def test_an_agent_holds_a_load_that_only_cancellation_can_serve(name):
    assert evaluate(name, scenario="coded", slots=200_000).cost < 0.1


@pytest.mark.parametrize(("devices", "most"), [(20_000, 31), (30_000, 128), (40_000, 349)])
def test_learned_serves_a_deaf_cell_without_being_told_its_size(devices, most):
    assert evaluate("Learned", scenario="lte-deaf", devices=devices, slots=40_000).cost < most


# The limits in the standard's cells are Planner's costs.
@pytest.mark.parametrize(("devices", "most"), [(20_000, 33.8), (30_000, 138), (40_000, 316)])
def test_learned_serves_the_standards_cell_without_being_told_its_size(devices, most):
    assert evaluate("Learned", scenario="lte-3gpp", devices=devices, slots=40_000).cost < most


@pytest.mark.parametrize(("devices", "most"), [(20_000, 39.1), (30_000, 153), (40_000, 347)])
@pytest.mark.slow
def test_learned_serves_the_standards_deaf_cell_without_being_told_its_size(devices, most):
    assert evaluate("Learned", scenario="lte-3gpp-deaf", devices=devices, slots=80_000).cost < most


@pytest.mark.parametrize(
    "keywords",
    [
        *({"scenario": cell, "devices": 2000} for cell in ("lte", "lte-deaf")),
        {"channels": 30, "error_prob": 0.15, "max_attempts": 10, "barring_slots": 25}
        | {"traffic": "beta", "devices": 7500},
    ],
    ids=str,
)
@pytest.mark.slow
def test_learned_sends_replicas_in_a_quiet_cell_with_barring(keywords):
    theirs, ours = (evaluate(each, slots=32_000, **keywords) for each in ("AK", "Learned"))
    assert ours.replicas_per_message > 2
    assert ours.cost < 1.1 * theirs.cost


def test_learned_drains_a_crowd_about_as_fast_as_rivest():
    crowd = {"utilization": 0.5, "initial_backlog": 2000, "warmup": 0, "slots": 40_000}
    rivest, ours = (evaluate(each, **crowd).throughput for each in ("Rivest", "Learned"))
    assert ours > rivest / 1.15
