"""`metric` decides what a benchmark ranks, tunes and judges by."""

import numpy as np
import pytest
from simulations import Constant

from mcra_gym import InputError, benchmark, evaluate, grid, load_benchmark, tune
from mcra_gym.benchmarking.metrics import METRICS
from mcra_gym.cli import main
from mcra_gym.evaluation.paired import paired_ratio
from mcra_gym.evaluation.result import runs_field

QUICK = {"slots": 4000, "workers": 1, "progress": False}
BRIEF = {"effort": 0.02, "progress": False}
FRAME = {"channels": 50, "error_prob": 0, "cancellation": True, "max_attempts": 1}
# A drop is free here, so the cost prefers rules that lose more and wait less.
CHEAP_DROPS = {"load": 0.15, "max_attempts": 2, "drop_penalty": 0, "energy_price": 1}


@pytest.mark.parametrize(
    "keywords",
    [{}, {"lifetime": 3}, {"population": 8}, {"traffic": [9], "max_attempts": 2}],
    ids=str,
)
def test_the_runs_of_each_metric_have_it_as_their_mean(keywords):
    result = evaluate("A1", slots=4000, deadline=2, **keywords)
    for metric in METRICS:
        runs, value = getattr(result, runs_field(metric)), getattr(result, metric)
        assert (np.mean(runs) if runs else None) == pytest.approx(value), metric


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["throughput", "loss", "delay", "deadline_miss"])
def test_the_interval_of_a_ratio_holds(metric):
    system = {"load": 0.2, "lifetime": 4, "deadline": 2}

    def ratio(slots, seed):
        pair = tuple(evaluate(Constant(1, k), slots=slots, seed=seed, **system) for k in (1, 2))
        return paired_ratio([pair], metric)

    truth = ratio(1_000_000, 1000)[0]
    hits = sum(low < truth < high for _, (low, high) in (ratio(2000, n) for n in range(100)))
    assert hits >= 88  # three standard errors below 95


def test_a_sweep_of_a_law_of_k_is_judged_by_throughput(tmp_path):
    controllers = {"one": "Fixed", "law": "Fixed(replicas={2: 0.5, 3: 0.5})"}
    suite = grid(load=[0.2, 0.6], **FRAME)
    table = benchmark(controllers, suite, tmp_path, reference="one", metric="throughput", **QUICK)
    one, law = (table.rows[place] for place in (-2, -1))
    assert one["throughput_low"] < 0.6 * np.exp(-0.6) < one["throughput_high"]  # slotted ALOHA
    assert law["over_reference"] == law["throughput"] / one["throughput"] > 1.3
    assert table.standing("law").worst == table.rows[2]["over_reference"] < law["over_reference"]
    assert "the throughput of law is" in table.verdict()
    assert "| throughput |" in table.markdown()
    assert "throughput" in table.latex()
    assert "throughput" in table.plot().axes[0].get_ylabel()
    assert load_benchmark(tmp_path).verdict() == table.verdict()
    with pytest.raises(InputError, match=r"other settings \(metric\)"):
        benchmark(controllers, suite, tmp_path, reference="one", **QUICK)


def test_an_overload_has_a_throughput_and_is_marked():
    with pytest.warns(UserWarning, match="capacity"):
        table = benchmark(["H1"], grid(utilization=2), reference="AK", metric="throughput", **QUICK)
    assert table.rows[1]["throughput"] == pytest.approx(0.8 / np.e, rel=0.03)
    assert table.rows[1]["over_reference"] == pytest.approx(1, rel=0.05)
    assert "(unstable)" in table.latex()


def test_the_verdict_follows_the_metric():
    controllers, suite = {"one": Constant(1, 1), "two": Constant(1, 2)}, {"cell": CHEAP_DROPS}
    by_cost, by_delay = (
        benchmark(controllers, suite, reference="AK", metric=metric, **QUICK).verdict()
        for metric in ("cost", "delay")
    )
    assert by_cost.startswith("The cost of one is")
    assert by_delay.startswith("The delay of two is")


def test_a_loss_of_zero_still_gets_a_verdict():
    suite = grid(load=0.1, **FRAME)
    options = QUICK | {"reference": "Fixed", "metric": "loss", "with_ak": False}
    table = benchmark({"mine": Constant(1, 5)}, suite, **options)
    assert table.rows[0]["loss"] == 0
    assert table.verdict() == "The loss of mine is below Fixed."


@pytest.mark.parametrize("metric", ["throughput", "loss", "delay", "deadline_miss"])
def test_tuning_finds_the_best_by_its_metric(metric):
    system = CHEAP_DROPS | {"load": 0.05}
    deadline = {"deadline": 1} if metric == "deadline_miss" else {}
    choices = {"replicas": [1, 3, 10]}
    assert tune("Fixed(p=1)", ranges=choices, **system, **BRIEF).replicas == 1
    found = tune("Fixed(p=1)", ranges=choices, metric=metric, **deadline, **system, **BRIEF)
    assert found.replicas == 3


@pytest.mark.parametrize("traffic", [{"load": 0.1}, {"traffic": [30]}], ids=str)
def test_never_sending_is_no_way_to_lose_nothing(traffic):
    ranges = {"p": [0.0, 1e-4, 0.2]}
    found = tune(
        "Fixed(replicas=1)", ranges=ranges, metric="loss", max_attempts=2, **traffic, **BRIEF
    )
    assert found.p == 0.2


@pytest.mark.slow
def test_a_population_is_tuned_by_its_age_whatever_energy_costs():
    system = {"population": 12, "channels": 4, "load": 3, "energy_price": 500}
    by_cost, by_age = (tune("Aloha", metric=name, **system, **BRIEF).p for name in ("cost", "age"))
    assert by_cost < 0.15 < by_age == pytest.approx(1 / 3, rel=0.3)


def test_the_rivals_are_tuned_and_chosen_by_the_metric():
    suite = {"cell": CHEAP_DROPS | {"load": 0.03}}
    table = benchmark(["Fixed-tuned(effort=0.02)"], suite, reference="AK", metric="loss", **QUICK)
    assert table.result("cell", "Fixed-tuned(effort=0.02)").tuned["replicas"] > 1
    assert evaluate("Fixed-tuned(effort=0.02)", slots=100, **suite["cell"]).tuned["replicas"] == 1


@pytest.mark.slow
def test_the_best_rival_has_the_most_throughput():
    table = benchmark(
        ["A1"], grid(load=0.6, **FRAME), reference="best", metric="throughput", **QUICK
    )
    best = max(row["throughput"] for row in table.rows)
    assert (
        table.row(table.rows[0]["scenario"], table.rows[0]["reference"])["throughput"] > 0.9 * best
    )
    assert table.rows[1]["over_reference"] < 0.8


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ("thruput", "Did you mean 'throughput'"),
        ("loss", "nothing is lost"),
        ("age", "needs a population"),
        ("deadline_miss", "needs --deadline"),
    ],
)
def test_a_metric_that_the_scenario_lacks_is_refused(metric, message, capsys):
    for command in ("benchmark", "tune"):
        assert main([command, "A1", "--load", "0.1", "--metric", metric]) == 2
        assert message in capsys.readouterr().err
