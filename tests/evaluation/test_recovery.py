"""A rule that does well from an empty backlog is also sent a crowd."""

import json

import pytest

from mcra_gym import Result, evaluate
from mcra_gym.evaluation import steady
from mcra_gym.support import storage

BOLD = "Fixed(p=1, replicas=2)"
SPARSE = {"population": 40, "channels": 4, "load": 0.05}


def test_a_rule_that_never_leaves_a_jam_is_metastable_and_keeps_its_figures(monkeypatch):
    result = evaluate(BOLD, slots=20_000, deadline=3)
    assert (result.status, result.stable, result.clears_crowd) == ("metastable", True, False)
    assert evaluate(BOLD, slots=20_000, initial_backlog=200).status == "unstable"
    assert Result.from_dict(json.loads(storage.to_json(result.to_dict(with_runs=True)))) == result

    monkeypatch.setattr(steady, "clears_crowd", lambda run: False)
    assert evaluate(BOLD, slots=20_000, deadline=3) == result  # the crowd is in none of them


@pytest.mark.parametrize(
    ("controller", "keywords"),
    [
        ("Fixed", {"load": 0}),
        ("Fixed", {"channels": 100}),
        ("Fixed", SPARSE),
        ("Aloha(p=1)", SPARSE),
        (BOLD, {"lifetime": 200}),  # the jam has a bounded backlog, and feeds itself
        ("A1", {"channels": 6, "collisions_as_idle": True}),  # a jam looks like silence
        ("A1(a=-0.004, b=0.0004)", {}),  # its estimate grows more slowly than the crowd
    ],
    ids=str,
)
def test_other_ways_to_stay_jammed(controller, keywords):
    assert evaluate(controller, slots=4000, **keywords).status == "metastable"


@pytest.mark.parametrize("controller", ["A1", "AK", "Fixed(p=0.02)"])
@pytest.mark.parametrize(
    "keywords",
    [{}, {"channels": 1}, {"scenario": "periodic"}, {"scenario": "blind"}, {"lifetime": 2}, SPARSE],
    ids=str,
)
def test_a_rule_that_recovers_is_ok_however_slowly(controller, keywords):
    assert evaluate(controller, slots=20_000, **keywords).status == "ok"


def test_traffic_that_ends_is_sent_no_crowd():
    result = evaluate(BOLD, traffic=[1, 0, 2], slots=100)
    assert (result.status, result.clears_crowd) == ("ok", None)


def test_runs_that_are_shorter_than_a_sleep_are_not_judged():
    result = evaluate("AK", barring_slots=5000, warmup=100, slots=4000)
    assert (result.clears_crowd, result.status) == (None, "ok")
