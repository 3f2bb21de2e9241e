import math
import re

import numpy as np
import pytest
from simulations import Constant

from mcra_gym import InputError, benchmark, evaluate, make_scenario, theory
from mcra_gym.baselines import Planner
from mcra_gym.benchmarking import SUITES, grid, jobs, load_benchmark
from mcra_gym.benchmarking.entrants import RIVALS
from mcra_gym.benchmarking.suites import draw_systems
from mcra_gym.cli import main
from mcra_gym.evaluation.intervals import ratio_interval
from mcra_gym.scenario import NAMED_SCENARIOS

QUICK = {"slots": 20_000, "workers": 1, "progress": False}
TWO = grid(utilization=[0.3, 0.6])


def test_any_entrant_is_the_reference_and_joins_if_it_must():
    rows = benchmark(["HK"], TWO, reference="H1", **QUICK).rows
    assert [row["controller"] for row in rows[:3]] == ["AK", "HK", "H1"]
    _, hk, h1 = rows[:3]
    assert hk["over_reference"] == hk["backlog"] / h1["backlog"]
    exact = theory.hk_backlog(10, hk["load"], 0.2) / theory.h1_backlog(10, hk["load"], 0.2)
    assert hk["over_reference_low"] < exact < hk["over_reference_high"]
    assert [h1[f"over_reference{end}"] for end in ("_low", "", "_high")] == [1, 1, 1]


def test_results_can_be_read_against_another_reference(tmp_path):
    benchmark(["H1", "HK"], TWO, tmp_path, reference="AK", **QUICK)
    again = benchmark(["H1", "HK"], TWO, reference="H1", **QUICK)
    assert load_benchmark(tmp_path).against("H1").rows == again.rows
    assert "vs H1" in again.markdown()


@pytest.mark.slow
def test_best_is_a_real_classical_controller_chosen_on_other_seeds(tmp_path, monkeypatch):
    seen = []

    def spy(controller, **options):
        seen.append((options["seed"], result := evaluate(controller, **options)))
        return result

    monkeypatch.setattr(jobs, "evaluate", spy)
    table = benchmark(["HK", "PPO"], {"rare": "periodic"}, tmp_path, reference="best", **QUICK)
    assert table.controllers == ["AK", "HK", "PPO", *RIVALS]
    selection_runs = [result.backlog for seed, result in seen if seed != 0]
    assert {row["reference"] for row in table.rows} == {["AK", *RIVALS][np.argmin(selection_runs)]}
    assert table.row("rare", "A1-tuned")["tuned"] in table.markdown()
    assert table.row("rare", "Planner")["bound_is_loose"] is False
    assert load_benchmark(tmp_path).rows == table.rows


def test_a_rival_that_jams_when_it_is_scored_is_not_the_best(monkeypatch):
    monkeypatch.setattr(
        jobs, "_selection_cost", lambda controller, *_: float("p" not in vars(controller))
    )
    table = benchmark(["Fixed(p=0)"], {"calm": {}}, reference="best", **QUICK | {"slots": 400})
    assert table.row("calm", "Fixed(p=0)")["over_reference"] == math.inf


@pytest.mark.slow
def test_with_no_controllers_named_the_command_brings_the_strongest_rivals(tmp_path):
    flags = ["--scenario", "delayed", "--slots", "20000", "--workers", "1", "--out", str(tmp_path)]
    assert main(["benchmark", *flags]) == 0
    table = load_benchmark(tmp_path)
    assert table.controllers == ["H1", "HK", "A1", "AK", *RIVALS]
    assert table.rows[0]["reference"] == "Planner"
    assert "(loose)" in table.markdown()


@pytest.mark.parametrize(
    ("controllers", "reference", "message"),
    [
        (["H1"], "H2", "unknown reference 'H2'"),
        ({"seeds": ["H1", "HK"]}, "seeds", "choose from seeds/0, seeds/1"),
        ({"best": "H1"}, "best", "label 'best'"),
        ({"Planner": "H1"}, "best", "label 'Planner'"),
    ],
)
def test_an_unclear_reference_is_refused(controllers, reference, message):
    with pytest.raises(InputError, match=message):
        benchmark(controllers, TWO, reference=reference, **QUICK)


def test_a_standing_counts_the_scenarios_that_it_leaves_out():
    suite = grid(utilization=[0.05, 0.1, 0.9])
    table = benchmark({"bold": Constant(1, 2)}, suite, **QUICK)
    ratios = [row["over_reference"] for row in table.rows if row["controller"] == "bold"]
    standing = table.standing("bold")
    assert (standing.counted, standing.unstable, ratios[2]) == (2, 1, math.inf)
    assert standing.mean == pytest.approx(math.sqrt(ratios[0] * ratios[1]))
    assert standing.interval[0] < standing.mean < standing.worst == pytest.approx(max(ratios[:2]))
    assert "2 of 3" in table.markdown()


@pytest.mark.parametrize("scenarios", [1, 6])
def test_ratio_intervals_hold_when_skewed_runs_share_their_seeds(scenarios):
    random, hits = np.random.default_rng(0), 0
    for _ in range(1000):
        luck = random.gamma(2, size=(2, 200))  # shared by the scenarios, as a seed's runs are
        pairs = [
            (3 * luck[0, :runs] * random.gamma(9, size=runs), 9 * luck.mean(axis=0)[:runs])
            for runs in (40, 200, 100, 40, 50, 200)[:scenarios]
        ]
        _, (low, high) = ratio_interval(pairs)
        hits += low < 3 < high
    assert 920 < hits < 980


def test_anywhere_is_48_fixed_systems_that_mix_the_keywords():
    suite = SUITES["anywhere"]
    assert len(suite) == 48
    assert suite["draw 1"].describe() == {
        "channels": 7,
        "load": 0.2439879460092534,
        "error_prob": 0.172,
        "errors_as_collisions": True,
    }
    used = {name for scenario in suite.values() for name in scenario.describe()}
    assert used >= {"feedback_delay", "feedback_interval", "feedback_loss", "errors_as_collisions"}
    assert used >= {"utilization_range", "devices", "channel_range"}
    for scenario in draw_systems(500, seed=1).values():
        assert 4 <= scenario.channels <= scenario.max_channels <= 64
        assert not scenario.overloaded


def test_a_rule_far_behind_planner_is_not_praised_for_beating_ak(capsys):
    flags = ["--scenario", "periodic", "--slots", "100000", "--workers", "1"]
    assert main(["benchmark", "A1", *flags]) == 0
    verdict = capsys.readouterr().out.splitlines()[-1]
    found = re.fullmatch(r"The backlog of A1 is (.*)% below AK, and (.*)% above Planner\.", verdict)
    # Four million slots give 0.469 for A1, 3.57 for AK and 0.213 for Planner.
    assert float(found[1]) == pytest.approx(87, abs=4)
    assert float(found[2]) == pytest.approx(120, abs=50)


def test_ak_is_the_reference_where_planner_does_not_cover_the_scenario(tmp_path):
    suite = {"covered": {}, "wide": {"channels": 65}, "few": {"population": 9}}
    table = benchmark(["A1"], suite, tmp_path, **QUICK)
    planner = [row for row in table.rows if row["controller"] == "Planner"]
    assert [row["reference"] for row in planner] == ["Planner", "AK", "AK"]
    assert [row["status"] for row in planner] == ["ok", "not covered", "not covered"]
    assert table.verdict().endswith("above Planner (in 1 of the scenarios).")
    assert load_benchmark(tmp_path).rows == table.rows
    assert benchmark(["A1"], {"wide": suite["wide"]}, **QUICK).controllers == ["AK", "A1"]


@pytest.mark.parametrize("name", NAMED_SCENARIOS)
def test_planner_covers_every_named_scenario_without_classes(name):
    scenario = make_scenario(name)
    assert Planner.covers(scenario) == (not scenario.classes)


def test_ak_can_be_left_out():
    table = benchmark(["A1"], {"calm": {}}, with_ak=False, **QUICK)
    assert table.controllers == ["A1", "Planner"]
    assert re.fullmatch(r"The backlog of A1 is \S+ above Planner\.", table.verdict())
    with pytest.raises(InputError, match="name a reference"):
        benchmark(["A1"], {"wide": {"channels": 65}}, with_ak=False, **QUICK)


def test_a_metastable_controller_is_marked_everywhere():
    bold = {"bold": Constant(1, 2)}
    table = benchmark(bold, grid(utilization=[0.1, 0.2]), reference="AK", **QUICK)
    assert table.standing("bold")[3:] == (2, 0, 2)
    legend = " ".join(text.get_text() for text in table.plot().legends[0].texts)
    for text in (*(each.markdown() for each in table.tables()), table.latex(), legend):
        assert "metastable" in text
    assert table.verdict().endswith("above AK; it is metastable in 2 of 2 scenarios.")
    assert "bold (which is metastable in 2)" in table.against("bold").verdict("AK")


@pytest.mark.slow
def test_a_skewed_interval_is_printed_as_its_ends():
    frame = {"channels": 200, "load": 0.55, "error_prob": 0, "cancellation": True}
    suite, options = grid(max_attempts=1, **frame), QUICK | {"slots": 2000, "with_ak": False}
    table = benchmark(["Fixed(replicas=4)"], suite, reference="Fixed(replicas=3)", **options)
    # One drop at a price of 100 in 200,000 channel slots; Poisson's limits are 0.0253 and 5.57.
    cost, _, ratio = table.tables()[0].rows[0][2:5]
    assert (cost, ratio) == ("0.0005 [0.000013, 0.0028]", "-90.9% [-99.8%, +43.6%]")
    assert r"$0.0005\;[0.000013, 0.0028]$" in table.latex()
