import json
import math
from typing import Any

import numpy as np
import pytest
from agreement import ERRORS
from simulations import Constant

from mcra_gym import Controller, EnvPolicy, InputError, Result, Setting, View, evaluate
from mcra_gym.baselines import AK
from mcra_gym.scenario import make_scenario


class Peeks(Controller):
    def act(self, view: View) -> tuple[Any, Any]:
        return view.channels / np.maximum(view.active, view.channels), 1


class Declares(Peeks):
    oracle = True


class Returns(Controller):
    def __init__(self, control: Any) -> None:
        self.control = control

    def act(self, view: View) -> Any:
        return self.control


def test_the_same_seed_gives_the_same_numbers_and_the_next_shares_no_run() -> None:
    first, again, other = (
        evaluate("AK", utilization=0.7, slots=10_000, seed=seed, deadline=4) for seed in (0, 0, 1)
    )
    assert first == again
    for shift in (-1, 0, 1):
        assert np.mean(np.roll(first.run_backlogs, shift) == other.run_backlogs) < 0.5


def test_the_fields_fit_together() -> None:
    result = evaluate("A1", channels=8, load=0.15, error_prob=0.1, slots=20_000, seed=3)
    assert (result.controller, result.oracle, result.seed) == ("A1", False, 3)
    assert result.scenario == {"channels": 8, "load": 0.15, "error_prob": 0.1}
    assert (result.slots, result.runs) == (20_000, len(result.run_backlogs))
    assert result.backlog == pytest.approx(np.mean(result.run_backlogs))
    assert result.delay == pytest.approx(1 + result.backlog / 0.15)
    assert result.arrivals == pytest.approx(24_000, abs=ERRORS * math.sqrt(24_000))
    for name in ("backlog", "delay", "throughput"):
        low, high = getattr(result, f"{name}_ci")
        assert low < getattr(result, name) < high


def test_replicas_per_message_count_every_attempt() -> None:
    result = evaluate(Constant(1, 2), traffic=[1], error_prob=0.5, slots=500)
    assert result.replicas_per_message == pytest.approx(2 * result.delay)


def test_no_load_is_stable_with_no_backlog() -> None:
    result = evaluate("AK", load=0, slots=100)
    assert (result.stable, result.backlog, result.delay, result.throughput) == (True, 0, 1, 0)


@pytest.mark.parametrize("controller", ["AK", Constant(0, 1)], ids=["stable", "unstable"])
def test_a_result_survives_json(controller: Any) -> None:
    result = evaluate(controller, slots=100, deadline=3)
    text = json.dumps(result.to_dict(with_runs=True))
    assert Result.from_dict(json.loads(text, parse_constant=lambda _: None)) == result


def test_a_name_a_class_an_object_and_an_import_path_are_the_same_controller() -> None:
    sources = ["AK", AK, AK(), "mcra_gym.baselines:AK"]
    assert len({evaluate(source, slots=2000).run_backlogs for source in sources}) == 1


def test_any_object_with_act_is_a_controller() -> None:
    class Mine:
        def act(self, view: View) -> tuple[float, int]:
            return 0.9, 1

    mine, policy = (
        Mine(),
        EnvPolicy(lambda obs: np.tile([0.9, 1], (len(obs), 1)), "counts", "literal"),
    )
    results = [evaluate(controller, slots=2000) for controller in (mine, policy, Constant(0.9, 1))]
    assert (results[0].controller, results[0].stable, results[0].oracle) == ("Mine", True, False)
    assert results[0].run_backlogs == results[1].run_backlogs == results[2].run_backlogs


def test_a_controller_is_reset_once_and_sees_every_slot_in_order() -> None:
    calls: list[Any] = []

    class Listens(Controller):
        def reset(self, setting: Setting, lanes: int) -> None:
            calls.append((setting, lanes))

        def act(self, view: View) -> tuple[float, int]:
            calls.append(view.slot[0])
            return 1.0, 1

    result = evaluate(Listens(), scenario="blind", slots=1000, warmup=10)
    (setting, lanes), *slots = calls
    assert (setting, lanes) == (Setting.of(make_scenario("blind")), result.runs)
    assert setting.load is setting.error_prob is None
    assert slots == list(range(len(slots)))
    assert (result.warmup, result.slots) == (10, 1000)
    assert len(slots) > 10 + 1000 // lanes  # the crowd comes after the measured slots


def test_only_a_declared_oracle_is_handed_hidden_state() -> None:
    with pytest.raises(PermissionError, match="oracle = True"):
        evaluate(Peeks(), slots=100)
    declared = evaluate(Declares(), slots=2000)
    assert declared.oracle is True
    assert declared.run_backlogs == evaluate("H1", slots=2000).run_backlogs


def test_a_policy_on_oracle_observations_is_marked() -> None:
    policy = EnvPolicy(
        lambda observations: np.zeros((len(observations), 2)), "oracle", "normalized"
    )
    assert evaluate(policy, slots=100).oracle is True


@pytest.mark.parametrize(
    ("controller", "keywords", "message"),
    [
        ("ak", {}, "unknown controller 'ak'. Did you mean 'AK'"),
        ("Rivets", {}, "Did you mean 'Rivest'"),
        ("runs/missing", {}, "no such file or folder"),
        ("mcra_gym.baselines:Baies", {}, "Did you mean 'Bayes'"),
        ("no_such_module:Class", {}, "cannot import 'no_such_module'"),
        (42, {}, r"a controller must be .* act\(view\)"),
        (Returns, {}, "cannot make a Returns without arguments"),
        (Returns(0.5), {}, r"must return the pair \(p, K\)"),
        (Returns((math.nan, 1)), {}, r"p must be in \[0, 1\]"),
        (Returns((1, 11)), {}, "from 1 to 10"),
        (Returns((np.ones(3), 1)), {}, "p must be one number or have shape"),
        ("AK", {"gamma": 0.2}, "error_prob"),
        ("AK", {"slot": 1000}, "Did you mean 'slots'"),
        ("AK", {"slots": 0}, "slots must be a whole number from 100"),
        ("AK", {"slots": 10**12}, "slots .* to 100,000,000,000"),
        ("AK", {"seed": -1}, "seed"),
        ("AK", {"warmup": -1}, "warmup"),
        ("AK", {"deadline": 0}, "deadline"),
        ("AK", {"utilization": 0.9999}, "slots to settle, and the limit is 5,000,000"),
        ("AK", {"scenario": "burst", "warmup": 10}, "warmup applies only to steady traffic"),
    ],
)
def test_a_mistake_is_named(controller: Any, keywords: dict[str, Any], message: str) -> None:
    with pytest.raises(InputError, match=message):
        evaluate(controller, **keywords)


@pytest.mark.parametrize("system", [{"load": 0.1}, {"traffic": [3, 1]}], ids=str)
def test_a_controller_is_fitted_to_its_scenario_once(system: dict[str, Any]) -> None:
    class FitsItself(AK):
        fits = 0

        def for_scenario(self, scenario: Any) -> Controller:
            self.fits += 1
            return self

    evaluate(controller := FitsItself(), slots=1000, **system)
    assert controller.fits == 1
