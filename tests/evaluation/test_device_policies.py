import json
import math

import numpy as np
import pytest
from agreement import assert_mean

import mcra_gym
from mcra_gym import DevicePolicy, InputError, InputWarning, MixedPolicy, Result, Setting
from mcra_gym.baselines import OldestFirst
from mcra_gym.benchmarking.entrants import DEVICE_RIVALS
from mcra_gym.envs import DEVICE_NAMES, RandomAccessEnv
from mcra_gym.evaluation.peeking import _history, peeks
from mcra_gym.support import storage

FULL = {"population": 12, "channels": 4, "load": 3}
QUICK = FULL | {"slots": 20_000}
SETTING = Setting.of(mcra_gym.make_scenario(**FULL))


class FirstFour(DevicePolicy):
    def act(self, view):
        return np.broadcast_to((view.number + 1) * (view.number < 4), view.shape)


def by_age(observations):
    is_old = observations[:, DEVICE_NAMES.index("age")] >= 0
    return np.random.randint(1, 5, len(observations)) * is_old  # noqa: NPY002


def test_aloha_q_finds_the_turns_of_round_robin():
    learned, given = (mcra_gym.evaluate(name, **QUICK) for name in ("AlohaQ", "RoundRobin"))
    assert learned.throughput > 0.95 * given.throughput
    # A delivery comes every 3/0.8 slots: the age is 2 + 3·0.2/0.8.
    assert_mean(given.run_ages, 2.75)
    assert mcra_gym.evaluate("OldestFirst", **QUICK).age < given.age < learned.age


def test_a_schedule_with_replicas_never_collides():
    for name in ("RoundRobin", "OldestFirst"):
        series = mcra_gym.record(
            f"{name}(replicas=2)", slots=30, **FULL | {"channels": 5, "load": 2.4}
        )
        assert (series.single == 4).all()
        assert (series.replicas == 2).all()


def test_backoff_doubles_its_window_up_to_the_limit():
    # Every attempt is corrupted, so the window ends at 8. Without errors it stays at 2.
    keywords = {"population": 1, "channels": 1, "load": 1}
    series = mcra_gym.record("Backoff(2, 2)", error_prob=1 - 1e-9, warmup=40, slots=400, **keywords)
    assert_mean(series.single.mean(axis=0), 1 / (1 + 3.5))
    series = mcra_gym.record("Backoff(2, 2)", error_prob=0, warmup=40, slots=400, **keywords)
    assert_mean(series.single.mean(axis=0), 1 / (1 + 0.5))


@pytest.mark.parametrize(
    "policy",
    [
        *("Aloha", "Aloha(replicas=2)", "ThresholdAloha", "Backoff", "AlohaQ", "RoundRobin"),
        mcra_gym.SharedPolicy(by_age),
        MixedPolicy("Backoff", {range(4): "AlohaQ"}),
    ],
    ids=lambda each: each if isinstance(each, str) else type(each).__name__,
)
def test_a_device_acts_alike_whatever_the_others_know(policy):
    policy = mcra_gym.load_controller(policy)
    first, other = (_history(policy, SETTING, seed) for seed in (1, 2))
    assert first == other
    assert len({actions for actions, _ in first}) > 1


def test_a_policy_that_peeks_is_marked_as_an_oracle():
    class Sly(OldestFirst):
        oracle = False

    assert peeks(Sly(), SETTING)
    assert mcra_gym.evaluate(Sly(), **QUICK).oracle
    assert mcra_gym.record(Sly(), population=12, channels=4, slots=5, runs=2).oracle
    assert not mcra_gym.evaluate("RoundRobin", **QUICK).oracle
    assert mcra_gym.evaluate(MixedPolicy("Aloha", {0: "OldestFirst"}), **QUICK).oracle


def test_starving_makes_only_the_age_infinite():
    result = mcra_gym.evaluate(FirstFour(), **QUICK)
    assert (result.status, result.age, result.cost) == ("unstable", math.inf, math.inf)
    assert result.fairness == pytest.approx(1 / 3, abs=0.002)
    assert result.backlog == pytest.approx(3 - result.throughput)
    stored = json.loads(storage.to_json(result.to_dict(with_runs=True)))
    assert Result.from_dict(stored) == result


def test_rare_deliveries_are_no_starving():
    result = mcra_gym.evaluate("Aloha(p=0.005)", **QUICK)
    assert_mean(result.run_ages, 1 / (0.005 * (1 - 0.005 / 4) ** 11 * 0.8))


def test_the_cost_adds_the_energy_of_a_device():
    result = mcra_gym.evaluate("RoundRobin", energy_price=6, **FULL, slots=6000)
    assert result.cost == pytest.approx(result.age + 6 / 3)


def test_the_intervals_hold_the_true_values():
    results = [mcra_gym.evaluate("Fixed(0.3)", seed=s, slots=8000, **FULL) for s in range(60)]
    age, fairness = 1 / (0.3 * 0.925**11 * 0.8), np.mean([each.fairness for each in results])
    # At a true 95%, fewer than 50 of 60 has a chance of 2 in 10,000.
    assert sum(each.age_ci[0] < age < each.age_ci[1] for each in results) >= 50
    assert sum(each.fairness_ci[0] < fairness < each.fairness_ci[1] for each in results) >= 50


def test_a_seed_fixes_a_policys_chance():
    first, again, other = (
        mcra_gym.evaluate(mcra_gym.SharedPolicy(by_age), seed=seed, slots=400, **FULL).run_ages
        for seed in (1, 1, 2)
    )
    assert first == again != other


def test_all_meet_the_same_arrivals_in_a_recording(tmp_path):
    recording = mcra_gym.record(["AK", "Backoff"], population=20, load=0.3, slots=50, runs=4)
    assert (recording["AK"].arrivals == recording["Backoff"].arrivals).all()
    assert (recording["AK"].age[0] <= 2).all()
    recording.plot("age")
    recording.to_csv(tmp_path / "ages.csv")
    assert (tmp_path / "ages.csv").read_text().splitlines()[0].endswith(",channels,age")
    with pytest.raises(InputError, match="only a population"):
        mcra_gym.record("AK", slots=5).plot("age")


def test_tuning_finds_the_best_p():
    tuned = mcra_gym.tune("Aloha", effort=0.05, progress=False, **FULL).tuned
    assert tuned == {"p": pytest.approx(1 / 3, rel=0.25), "replicas": 1}


def test_tuning_passes_over_a_choice_that_jams_only_after_its_trials():
    class Lapsing(mcra_gym.Controller):
        """A p of 1/3 is best, but any above 0.25 turns into 1 after a thousand slots."""

        def __init__(self, p):
            self.p = p

        def act(self, view):
            return np.where((view.slot > 1000) & (self.p > 0.25), 1, self.p), 1

    tuned = mcra_gym.tune(Lapsing, ranges={"p": (0.05, 0.5)}, effort=0.02, progress=False, **FULL)
    assert 0.15 < tuned.p <= 0.25


def test_alohaq_starves_no_device_once_all_its_values_have_sunk_to_minus_one():
    crowded = {"population": 6, "channels": 2, "load": 3, "slots": 40_000, "warmup": 2000}
    result = mcra_gym.evaluate("AlohaQ(rate=0.9, frame=1)", **crowded)
    assert result.status == "ok"
    assert result.fairness > 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model of")
def test_a_benchmark_ranks_by_age_and_takes_the_best_real_rule(tmp_path):
    suite = {"full": {"population": 6, "channels": 2, "load": 3}}
    options = {"reference": "best", "slots": 4000, "workers": 1, "progress": False}
    mcra_gym.benchmark({"mine": "ThresholdAloha", "idle": "Aloha(0)"}, suite, tmp_path, **options)
    comparison = mcra_gym.load_benchmark(tmp_path)
    assert comparison.score == "age"
    assert set(DEVICE_RIVALS) < set(comparison.controllers)
    assert comparison.row("full", "mine")["reference"] in ("RoundRobin-tuned", "AlohaQ-tuned")
    assert comparison.row("full", "idle")["status"] == "unstable"
    assert comparison.verdict("mine").startswith("The age of mine is")
    assert "fairness" in comparison.markdown()


def test_announcements_do_not_reach_devices_that_choose():
    with pytest.warns(InputWarning, match="feedback_delay: no effect"):
        mcra_gym.record("Aloha", feedback_delay=2, slots=2, **FULL)
    env = RandomAccessEnv(**FULL)
    with pytest.raises(InputError, match="announces no"):
        mcra_gym.as_policy("Aloha", env).predict(env.reset()[0])
