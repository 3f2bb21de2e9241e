import dataclasses

import numpy as np
import pytest

from mcra_gym import InputError, evaluate
from mcra_gym.benchmarking import Comparison
from mcra_gym.benchmarking.rows import Outcome
from mcra_gym.evaluation.intervals import log_interval

LUCK = np.random.default_rng(0).gamma(2, size=40)  # shared by all, as the arrivals are


@pytest.fixture(scope="module")
def compare():
    """Makes a comparison from each controller's backlog over AK's, in one or more scenarios."""
    template = evaluate("AK", slots=1000)

    def outcome(scenario, label, factor, noise):
        runs = (factor or 1) * (LUCK + 0.02 * (noise - noise.mean()))
        marks = {"oracle": label == "HK", "tuned_on_scenario": label.endswith("tuned")}
        values = dict(zip(("backlog", "backlog_ci"), log_interval(runs), strict=True))
        values |= {"run_backlogs": tuple(runs), "stable": bool(factor)}
        result = dataclasses.replace(template, **marks, **values)
        return Outcome(scenario, label, label.partition("/")[0], result, None, "")

    def make(factors, references=None):
        rng = np.random.default_rng(1)
        listed = {label: np.atleast_1d(each) for label, each in factors.items()}
        count = max(map(len, listed.values()))
        outcomes = [
            outcome(str(n), label, each[n], rng.normal(size=40) * (label != "AK"))
            for n in range(count)
            for label, each in ({"AK": [1] * count} | listed).items()
        ]
        chosen = {str(n): label for n, label in enumerate(references or ())}
        scenarios = {str(n): template.scenario for n in range(count)}
        return Comparison(outcomes, {"scenarios": scenarios, "references": chosen})

    return make


@pytest.mark.parametrize(
    ("factors", "named", "references", "sentence"),
    [
        (
            {"mine": 0.894, "Planner": 0.895, "A1": 2, "HK": 0.5},
            [],
            None,
            "The backlog of mine is 10.6% below AK, and level with Planner.",
        ),
        (
            {"mine": 1.2, "A1-tuned": 0.8},
            ["mine"],
            ["A1-tuned"],
            "The backlog of mine is 20.0% above AK, and 50.0% above A1-tuned (tuned on scenario).",
        ),
        ({"HK": 0.5}, ["HK"], None, "The backlog of HK (oracle) is 50.0% below AK."),
        (
            {"agent/0": 0.25, "agent/1": 1},
            ["agent"],
            None,
            "The backlog of agent, over 2 training seeds, is 50.0% below AK.",
        ),
        (
            {"mine": [0.5, 0.5], "Bayes": [0.25, 1]},
            ["mine"],
            ["Bayes", "AK"],
            "Over 2 scenarios, the backlog of mine is 50.0% below AK, and level with the best "
            "classical controller of each scenario.",
        ),
        (
            {"mine": [0.5, 0]},
            [],
            None,
            "Over 2 scenarios, the backlog of mine is 50.0% below AK; it is unstable in 1 of 2 "
            "scenarios.",
        ),
        ({"mine": 0}, [], None, "mine has no score: it is unstable."),
        ({"mine": 1, "AK": 0}, [], None, "The backlog of mine is finite where AK is unstable."),
        ({"AK": 1}, [], None, "AK has no real controller to be compared with."),
    ],
)
def test_the_verdict(compare, factors, named, references, sentence):
    assert compare(factors, references).verdict(*named) == sentence


def test_an_unknown_controller_is_refused(compare):
    with pytest.raises(InputError, match="unknown controller"):
        compare({"mine": 1}).verdict("yours")


def test_a_controller_tuned_on_the_scenario_is_marked_everywhere(compare):
    comparison = compare({"A1-tuned": [1, 2]})
    comparison.reused = [("0", "A1-tuned")]
    legend = " ".join(text.get_text() for text in comparison.plot().legends[0].texts)
    for text in (*(table.markdown() for table in comparison.tables()), comparison.latex(), legend):
        assert text.count("A1-tuned") == text.count("A1-tuned (tuned on scenario)") > 0
