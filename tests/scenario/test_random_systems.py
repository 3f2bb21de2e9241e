import hashlib
import random

import pytest

from mcra_gym import Scenario, Setting
from mcra_gym.agents.shipped import training_facts
from mcra_gym.benchmarking import SUITES
from mcra_gym.scenario.coverage import facts_of
from mcra_gym.scenario.random_systems import LAWS


def gaps_of(scenario, law):
    facts = facts_of(scenario) | training_facts(Setting.of(scenario))
    del facts["load"]
    if scenario.schedule and not law.endswith("cells"):
        facts["burst_utilization"] = scenario.utilization
    return LAWS[law].coverage.gaps(facts)


def draws(law, count):
    chance = random.Random(0).random
    return [Scenario(**LAWS[law].draw(chance)) for _ in range(count)]


@pytest.mark.parametrize(
    ("law", "count"),
    [
        ("anywhere", 1000),
        ("broad", 1000),
        ("broad-procedure", 300),
        ("cells", 20),
        ("lte-cells", 20),
        ("deaf-lte-cells", 20),
        ("standard-cells", 20),
        ("deaf-standard-cells", 20),
        ("coded", 5),
        ("any-physics", 5),
    ],
)
def test_a_law_stays_within_the_spans_that_it_declares(law, count):
    assert [gaps for s in draws(law, count) if (gaps := gaps_of(s, law))] == []


def test_broad_covers_anywhere():
    assert not any(gaps_of(s, "broad") for s in draws("anywhere", 1000))


def test_the_suite_anywhere_stays_as_it_was_published():
    facts = [
        (s.channels, s.error_prob, s.feedback_delay, s.feedback_interval, s.devices)
        for s in SUITES["anywhere"].values()
    ]
    assert hashlib.sha256(repr(facts).encode()).hexdigest()[:8] == "f5bc4a32"
