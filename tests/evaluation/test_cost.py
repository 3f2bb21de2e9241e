import gymnasium
import numpy as np
import pytest
from agreement import ERRORS, assert_positive_mean, backlog_error
from reference_tables import table
from simulations import Constant

from mcra_gym import InputError, InputWarning, Scenario, benchmark, evaluate, record, theory
from mcra_gym.baselines import Fixed
from mcra_gym.benchmarking import SUITES


def test_without_drops_the_cost_is_the_backlog():
    result = evaluate("H1", slots=200_000)
    assert (result.cost, result.cost_ci, result.success) == (result.backlog, result.backlog_ci, 1)
    assert result.attempts == pytest.approx(result.replicas_per_message)


def test_a_drop_costs_its_penalty():
    result = evaluate(Constant(0, 1), traffic=[5, 0], lifetime=3, drop_penalty=7, slots=100)
    assert (result.backlog, result.cost, result.success) == (5 * 2 / 20, 5 * (2 + 7) / 20, 0)


def test_dropping_devices_cannot_win_a_benchmark():
    rash = {"lifetime": 1, "load": 0.2}
    table = benchmark(
        {"mute": Constant(0, 1)},
        {"rash": rash},
        reference="AK",
        slots=5000,
        workers=1,
        progress=False,
    )
    ak, mute = table.rows
    assert mute["backlog"] == ak["backlog"] == 0
    assert mute["over_reference"] == pytest.approx(1 / (1 - ak["success"]), rel=1e-9)
    assert "| cost |" in table.markdown()


def test_delays_are_those_of_single_delivered_devices():
    result = evaluate("Fixed", backoff=(9, 9), max_attempts=3, slots=50_000, deadline=5)
    assert (result.delay_p50, result.delay_p99) == (1, 21)
    assert result.device_delay_mean == pytest.approx(result.delay)
    assert result.delay == pytest.approx(1 + 10 * (result.attempts - 1))


@pytest.mark.parametrize("mode", ["backlog", "drift"])
def test_rewards_and_infos_count_drops(mode):
    env = gymnasium.make("MCRA-v0", traffic=[4], lifetime=2, drop_penalty=30, reward_mode=mode)
    env.reset(seed=0)
    (_, first, *_), (_, second, _, _, info) = env.step((0, 1)), env.step((0, 1))
    assert (info["dropped"], info["backlog"]) == (4, 0)
    assert (first, second) == {"backlog": (-0.4, -12), "drift": (-4, 4 - 120)}[mode]


def test_a_record_has_the_drops():
    series = record("Fixed", scenario="urgent", slots=200, runs=5)
    gone = series.delivered.sum(axis=0) + series.dropped.sum(axis=0) + series.backlog[-1]
    assert series.dropped.any()
    assert np.array_equal(gone, series.arrivals.sum(axis=0))


def test_what_has_no_meaning_or_no_effect_is_named():
    with pytest.raises(InputError, match="no meaning with lifetime"):
        gymnasium.make("MCRA-Train-v1", scenario="urgent")
    with pytest.raises(InputError, match="no meaning with grants"):
        gymnasium.make("MCRA-Train-v1").reset(options={"grants": 3})
    with pytest.raises(InputError, match="HK-coded needs cancellation"):
        evaluate("HK-coded")
    with pytest.warns(InputWarning, match="drop_penalty has no effect"):
        Scenario(drop_penalty=5)
    with pytest.warns(InputWarning, match="backoff has no effect"):
        Scenario(max_attempts=1, backoff=(1, 2))


def test_overload_follows_the_procedure():
    assert Scenario(channels=32, load=0.345).overloaded
    assert Scenario(load=0.2, grants=2).overloaded
    assert not any(scenario.overloaded for scenario in SUITES["procedure"].values())
    assert evaluate("Fixed", utilization=2, max_attempts=2, slots=5000).stable
    assert evaluate(Constant(1, 5), load=0.25, backoff=(0, 1), slots=5000).stable is False


@pytest.mark.slow
@pytest.mark.parametrize("row", table("cancellation")[::2], ids=lambda row: str(row["load"]))
def test_capacity_and_bound_with_cancellation_match_the_reference(row):
    channels, load, error_prob = row["channels"], row["load"], row["error_prob"]
    capacity = theory.capacity(error_prob, channels=channels, cancellation=True)
    assert capacity == pytest.approx(row["capacity"], rel=0.01)
    bound = theory.feasible_bound(channels, load, error_prob, cancellation=True)
    assert bound == pytest.approx(row["bound"], rel=0.03 if bound < 0.01 else 0.015)


def test_with_cancellation_planner_is_near_the_bound_and_the_oracle_below_it():
    system = {"load": 0.235, "cancellation": True, "slots": 100_000}
    planner, oracle = evaluate("Planner", **system), evaluate("HK-coded", **system)
    bound, margin = 0.066599, ERRORS * backlog_error(planner)
    assert oracle.backlog_ci[1] < bound < planner.backlog + margin
    assert planner.backlog - margin < 1.12 * bound


@pytest.mark.parametrize(("scenario", "most"), [("lte", 130), ("lte-deaf", 210)])
def test_planner_gets_a_burst_through(scenario, most):
    assert evaluate("Planner", scenario=scenario, slots=100).cost < most


def test_planner_allows_for_a_lifetime():
    ours, bayes = (
        evaluate(name, scenario="urgent", slots=1_000_000) for name in ("Planner", "Bayes")
    )
    assert_positive_mean(np.subtract(bayes.run_costs, ours.run_costs))


@pytest.mark.parametrize(
    "keywords",
    [
        {"backoff": (0, 6), "initial_backlog": 300},
        {"collisions_as_idle": True, "errors_as_collisions": True},
        {"barring_slots": 20, "power_ramping": True, "feedback_delay": 3},
        {"grants": 2, "cancellation": True, "feedback_loss": 0.1, "error_prob_range": (0, 0.3)},
        {"max_attempts": 20, "lifetime": 100, "channel_range": (8, 12)},
    ],
    ids=str,
)
@pytest.mark.slow
def test_planner_keeps_up_under_other_mixes(keywords):
    result = evaluate("Planner", load=0.14, slots=4000, warmup=400, **keywords)
    assert result.throughput == pytest.approx(0.14, rel=0.1)


def test_adaptive_barring_beats_static_barring():
    adaptive, static = (evaluate(c, scenario="lte", slots=100) for c in ("ACB", "Fixed(p=0.5)"))
    assert adaptive.cost_ci[1] < static.cost_ci[0]


def test_a_burst_that_jams_for_good_under_barring_is_not_played_on():
    class Counting(Fixed):
        slots = 0

        def act(self, view):
            self.slots += 1
            return super().act(view)

    burst = {"traffic": "beta", "devices": 2000, "duration": 100, "channels": 4}
    rule = Counting(p=1)
    assert evaluate(rule, barring_slots=20, slots=100, **burst).status == "unstable"
    assert 500 < rule.slots < 700
