"""A keyword that is declared later is a gap in every model, without any of them being edited."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mcra_gym
from mcra_gym import Scenario, Setting, evaluate, make_scenario, markov_traffic
from mcra_gym.agents import OutsideTrainingWarning
from mcra_gym.scenario.coverage import Coverage, Span

SOURCE = Path(mcra_gym.__file__).parent
DECLARATION = '    {}: bool = option(False, SWITCH, "", "made up")\n'
TRY_EVERY_MODEL = """
import json, warnings
import gymnasium, mcra_gym
from mcra_gym.agents.training.recipes import make_recipe
from mcra_gym.control.loading import fitted_to
from mcra_gym.theory.bound import scenario_bound, why_no_bound

def objections(attempt):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            said = [str(attempt())]
        except mcra_gym.InputError as error:
            said = [str(error)]
    messages = [str(each.message) for each in caught]
    return said + [each for each in messages if "overload" not in each or attempt == overload]

def make(**modes):
    gymnasium.make("MCRA-v0", scenario=scenario, **modes)

def controller(name):
    fitted = fitted_to(scenario, mcra_gym.load_controller(name))
    fitted.reset(mcra_gym.Setting.of(scenario), 1)

found = {}
for keyword in ("told", "untold"):
    scenario = mcra_gym.Scenario(**{keyword: True})
    overload = scenario.warn_if_overloaded
    assert scenario_bound(scenario) is None and not scenario.changed(load=5).overloaded
    attempts = {
        "bound": lambda: why_no_bound(scenario),
        "overload": overload,
        "regret": lambda: make(reward_mode="regret"),
        "features": lambda: make(obs_mode="features"),
        "training": lambda: make_recipe("ppo", reward="regret", **{keyword: True}) and None,
    }
    for name in ("Bayes", "Planner", "Learned", "PPO"):
        attempts[name] = lambda name=name: controller(name)
    found[keyword] = {name: " ".join(objections(each)) for name, each in attempts.items()}
print(json.dumps(found))
"""


@pytest.mark.slow
def test_no_model_accepts_a_made_up_keyword_in_silence(tmp_path):
    package = tmp_path / "mcra_gym"
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(SOURCE, package, ignore=skipped)
    for folder in ("agents", "baselines"):
        shutil.copytree(SOURCE.parent / folder, package / folder, ignore=skipped)
    options = package / "scenario" / "options.py"
    text = options.read_text("utf-8")
    for keyword, before in (("told", "    drop_penalty: "), ("untold", "    redraw_slots: ")):
        text = text.replace(before, DECLARATION.format(keyword) + before)
    options.write_text(text, "utf-8")
    output = subprocess.check_output([sys.executable, "-c", TRY_EVERY_MODEL], cwd=tmp_path)
    for keyword, objections in json.loads(output).items():
        assert [name for name, text in objections.items() if keyword not in text] == []


def test_a_coverage_holds_its_keywords_its_spans_and_the_defaults_of_the_rest():
    coverage = Coverage("load", "error_prob", channels=Span(4, 64))
    assert coverage.gaps(Scenario(load=0.2, channels=64)) == []
    assert coverage.gaps(Setting.of(Scenario(channels=4))) == []
    assert coverage.gaps(Scenario(channels=3, grants=2, traffic=[1])) == [
        "channels",
        "grants",
        "traffic",
    ]
    assert coverage.plus("channels").gaps(Scenario(channels=3)) == []


@pytest.mark.parametrize(
    ("scenario", "gap"),
    [
        (make_scenario("lte", devices=200, duration=20), "devices 1000 to 46000, not 200"),
        (
            make_scenario("lte", traffic="uniform", duration=20, devices=200),
            "traffic beta, not uniform",
        ),
        (Scenario(traffic=markov_traffic([0.5, 2], [[0.9, 0.1], [0.1, 0.9]])), "not your own"),
        (Scenario(traffic="beta", devices=200, duration=20), "burst_utilization"),
        (Scenario(energy_price=0.5), "energy_price 0, not 0.5"),
    ],
)
def test_the_shipped_agents_warn_of_traffic_that_they_never_met(scenario, gap):
    with pytest.warns(OutsideTrainingWarning) as caught:
        evaluate("Learned", scenario=scenario, slots=100)
    assert any(gap in str(each.message) for each in caught)


def test_planner_is_told_how_long_a_load_stays_and_never_sees_the_scenario():
    assert Setting.of(make_scenario("blind", redraw_slots=40)).load_memory == 40
    assert Setting.of(Scenario(traffic=[3, 1])).load_memory is None
    result = evaluate("Planner", traffic=[3, 1], slots=100)
    assert not result.tuned_on_scenario

    class Peeking(mcra_gym.baselines.Planner):
        def for_scenario(self, scenario):
            return self

    assert evaluate(Peeking(), traffic=[3, 1], slots=100).tuned_on_scenario


def test_planner_saves_energy_that_has_a_price():
    priced = {"utilization": 0.2, "energy_price": 0.1, "slots": 50_000}
    planner, *fixed = (
        evaluate(c, **priced) for c in ("Planner", *(f"Fixed(replicas={k})" for k in (1, 2, 3)))
    )
    assert planner.cost < min(each.cost_ci[1] for each in fixed)
    assert (
        planner.replicas_per_message
        < evaluate("Planner", utilization=0.2, slots=5000).replicas_per_message / 1.5
    )
