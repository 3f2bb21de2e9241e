"""Measures the tables and figures of the manual, and writes them into its pages.

Run `python docs/measure.py NAME ...` from the top folder. Each NAME is a function below, whose
table replaces whatever stands between `<!-- NAME -->` and `<!-- end -->`.
"""

import contextlib
import csv
import itertools
import math
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import mcra_gym
from mcra_gym import theory
from mcra_gym.agents import seed_folders
from mcra_gym.baselines import A1
from mcra_gym.benchmarking import SUITES, Comparison
from mcra_gym.benchmarking.entrants import RIVALS
from mcra_gym.benchmarking.suites import draw_systems
from mcra_gym.benchmarking.tables import against, change, estimate
from mcra_gym.evaluation.intervals import ratio_interval
from mcra_gym.evaluation.paired import paired_ratio
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.reports.speed import speed_tables
from mcra_gym.scenario.options import KEYWORDS
from mcra_gym.support.terminal import Table
from mcra_gym.theory.bound import scenario_bound

DOCS, RUNS = Path(__file__).parent, Path("runs")
SEED = 1  # used neither for training nor for choosing a model
OTHER_DRAWS = "48 other draws"
SLOTS = {"paper": None, "realistic": 4_000_000, "anywhere": 1_000_000, OTHER_DRAWS: 1_000_000}
SLOTS["any-procedure"] = 200_000

SECTIONS: dict[str, Callable[[], Iterator[Table]]] = {}


def section(function: Callable[[], Iterator[Table]]) -> Callable[[], Iterator[Table]]:
    SECTIONS[function.__name__] = function
    return function


def score(name: str, controllers: Any, suite: Any, seed: int = SEED, **options: Any) -> Comparison:
    return mcra_gym.benchmark(controllers, suite, RUNS / "scores" / name, seed=seed, **options)


def started(controller: str, lanes: int, **keywords: Any) -> Run:
    request = Request(mcra_gym.make_scenario(**keywords), slots=0, seed=SEED)
    return Run(mcra_gym.load_controller(controller), request, lanes)


@cache
def suite_scores(suite: str) -> Comparison:
    """The rivals and Learned."""
    if suite == OTHER_DRAWS:
        draws = draw_systems(48, seed=SEED)
        return score("other", ["Learned"], draws, reference="Planner", slots=SLOTS[suite])
    names, reference = ["A1", "AK", *RIVALS], "best"
    if suite == "paper":
        names = ["H1", "HK", "A1", "Rivest", "AK-plain", "AK", "AK-tuned", "Bayes", "Planner"]
        reference = "Planner"
    return score(suite, [*names, "Learned"], suite, reference=reference, slots=SLOTS[suite])


def is_stable(row: dict[str, Any]) -> bool:
    return row["status"] in ("ok", "metastable")


def marked(row: dict[str, Any], text: str) -> str:
    """A row's figure, with its status unless that is ok. Only a stable row has a figure."""
    if not is_stable(row):
        return row["status"]
    return text if row["status"] == "ok" else f"{text} ({row['status']})"


def mean_change(scores: Comparison, controller: str) -> str:
    standing = scores.standing(controller)
    return change(standing.mean, standing.interval)


@section
def paper() -> Iterator[Table]:
    scores = suite_scores("paper")
    names = scores.controllers
    rows = []
    for point in scores.settings["scenarios"]:
        ratios = [f"{scores.row(point, name)['over_bound']:.3f}" for name in names]
        bound = scores.row(point, "AK")["bound"]
        rows.append([point.removeprefix("M=10 "), f"{bound:#.4g}", *ratios])
    rows.append(["geometric mean", "", *(f"{scores.geometric_mean(name):.3f}" for name in names)])
    title = (
        "Backlog over the feasible bound at M = 10. H1 and HK are oracles. "
        f"Against Bayes, Planner is at {mean_change(scores.against('Bayes'), 'Planner')}."
    )
    yield Table(title, ["point", "bound", *names], rows)


@section
def any_procedure() -> Iterator[Table]:
    scores, ours, rows = suite_scores("any-procedure"), ("Planner", "Learned"), []

    def best_rule(draw: str) -> Any:
        results = (scores.result(draw, name) for name in scores.controllers if name not in ours)
        return min((each for each in results if each and each.stable), key=lambda each: each.cost)

    for name in ours:
        pairs = {d: (scores.result(d, name), best_rule(d)) for d in SUITES["any-procedure"]}
        stable = {draw: pair for draw, pair in pairs.items() if pair[0] and pair[0].stable}
        ratios = {draw: paired_ratio([pair], "cost") for draw, pair in stable.items()}
        ranked = sorted(ratios, key=lambda draw: ratios[draw][0])
        ends = (f"{change(*ratios[draw])} ({draw})" for draw in (ranked[0], ranked[-1]))
        mean = change(*paired_ratio([*stable.values()], "cost"))
        rows.append([name, mean, *ends, str(len(pairs) - len(stable))])
    title = "Cost against the lowest of all other classical controllers in each of the 32 draws"
    yield Table(title, ["controller", "geometric mean", "at best", "at worst", "unstable in"], rows)


@section
def published() -> Iterator[Table]:
    cases = [  # traffic, devices, p, and the published success and attempts
        ("uniform", 5_000, 1, "100%", "1.43"),
        ("uniform", 10_000, 1, "100%", "1.45"),
        ("uniform", 30_000, 1, "100%", "1.50"),
        ("beta", 5_000, 1, "100%", "1.56"),
        ("beta", 10_000, 1, "100%", "1.77"),
        ("beta", 30_000, 1, "29.5% (3GPP), 31.305% (Tello-Oquendo)", "3.49"),
        ("beta", 30_000, 0.5, "97.44% (Tello-Oquendo)", ""),
    ]
    rows = []
    for traffic, devices, p, success, attempts in cases:
        system = {"scenario": "lte", "traffic": traffic, "devices": devices}
        ours = mcra_gym.evaluate(f"Fixed(p={p})", slots=100_000, seed=SEED, **system)
        numbers = success, f"{ours.success:.1%}", attempts, f"{ours.attempts:.2f}"
        rows.append([traffic, f"{devices:,}", str(p), *numbers])
    header = ["traffic", "devices", "p", "success", "ours", "attempts", "ours"]
    yield Table("LTE with 54 preambles", header, rows)

    rows = []
    frame = {"channels": 200, "error_prob": 0, "load": 0, "cancellation": True}
    for devices, lost in {100: 0.0375, 120: 0.1088, 140: 0.2528, 160: 0.4076, 180: 0.5348}.items():
        run = started("Fixed(replicas=2)", 20_000, initial_backlog=devices, **frame)
        run.play(1)
        rows.append([str(devices), str(lost), f"{run.hidden['backlog'].mean() / devices:.4f}"])
    title = "The share lost in one frame of 200 channels, with K = 2, γ = 0 and cancellation"
    yield Table(title, ["devices", "irsa_python", "ours"], rows, 0)


@section
def known_physics() -> Iterator[Table]:
    rows, z = [], 10**0.3
    for devices in (1, 2, 4):
        exact = math.exp(-z / 10) / (1 + z) ** (devices - 1)
        ours = 1 - theory.frame_loss(devices, 1, 0, 1, receiver="Capture(10, 3)", frames=10**6)
        case = f"Capture(10, 3): a replica among {devices} is decoded"
        rows.append([case, "e^(−z/SNR)/(1 + z)^(n−1)", f"{exact:.4f}", f"{ours:.4f}"])
    for levels in (2, 4):
        a = np.linspace(0, 2, 20_001)
        exact = sum(a * np.exp(-a) * ((1 + a) * np.exp(-a)) ** i for i in range(levels)).max()
        ours = theory.capacity(0, 10, receiver=f"PowerLevels({levels})")
        formula = "the peak of Σ a·e⁻ᵃ·((1 + a)·e⁻ᵃ)ⁱ, i < L"
        rows.append([f"PowerLevels({levels}): capacity", formula, f"{exact:.3f}", f"{ours:.3f}"])
    yield Table("Closed forms at γ = 0", ["case", "formula", "its value", "ours"], rows, 2)

    rows, sizes = [], (100, 120, 140, 160, 180)
    for law, losses in (
        ({2: 0.5, 3: 0.28, 8: 0.22}, (0.00268, 0.00447, 0.00914, 0.0435, 0.479)),
        ({2: 0.25, 3: 0.6, 8: 0.15}, (0.000565, 0.000845, 0.00173, 0.0672, 0.623)),
    ):
        ours = [theory.frame_loss(n, 200, 0, law, True, frames=200_000) for n in sizes]
        name = ", ".join(f"{replicas}: {chance}" for replicas, chance in law.items())
        rows.append([name, "irsa_python", *map(str, losses), ""])
        threshold = f"{theory.cancellation_threshold(law):.4f}"
        rows.append(["", "ours", *(f"{loss:.3g}" for loss in ours), threshold])
    title = "The share lost in one frame of 200 channels with cancellation, by its devices"
    yield Table(title, ["law of K", "", *map(str, sizes), "threshold"], rows, 2)


@section
def physics() -> Iterator[Table]:
    names = ["AK", "A1-tuned", "AK-tuned", "Planner", "HK-coded"]
    scores, rows = score("physics", names, "physics", slots=2_000_000), []
    for scenario in SUITES["physics"]:
        found = [scores.row(scenario, name) for name in names]
        costs = [marked(r, is_stable(r) and estimate(r, "backlog")) for r in found]
        rows.append([scenario, f"{found[0]['bound']:#.4g}" if found[0]["bound"] else "", *costs])
    title = "Backlog per channel. HK-coded is an oracle."
    yield Table(title, ["scenario", "bound", *names], rows)


@section
def tuning() -> Iterator[Table]:
    systems = {
        "periodic": {"scenario": "periodic"},
        "delayed": {"scenario": "delayed"},
        "burst-overload": {"scenario": "burst-overload"},
        "M=4 u=0.9": {"channels": 4, "utilization": 0.9},
        "lossy at M=40, delay 10": {"scenario": "lossy", "channels": 40, "feedback_delay": 10},
    }
    rows = []
    for name, system in systems.items():

        def runs(controller: Any, slots: int, seed: int, system: Any = system) -> Any:
            result = mcra_gym.evaluate(controller, slots=slots, seed=seed, **system)
            return result.run_backlogs or [np.inf]

        start = time.process_time()
        tuned = mcra_gym.tune("A1", progress=False, **system)
        seconds = time.process_time() - start
        steps = itertools.product(np.geomspace(-3, -0.03, 14), (-0.8, -0.5, -0.1, 0.5, 1, 2, 4))
        ranked = sorted((A1(a, a * b) for a, b in steps), key=lambda c: np.mean(runs(c, 10**5, 2)))
        best = min(ranked[:8], key=lambda c: np.mean(runs(c, 10**6, 3)))
        ratio = ratio_interval([[runs(c, 4 * 10**6, SEED) for c in (tuned, best)]])
        found = (f"{c.a:.3g}, {c.b:.3g}" for c in (tuned, best))
        rows.append([name, *found, change(*ratio), f"{seconds:.0f}"])
    header = ["scenario", "tuned a, b", "the grid's a, b", "tuned vs grid", "seconds to tune"]
    yield Table("A1-tuned against the best of a grid of 98 settings", header, rows)


def outcome(row: dict[str, Any]) -> str:
    if not is_stable(row):
        return "unstable"
    if row["over_reference_high"] < 1:
        return "wins"
    return "losses" if row["over_reference_low"] > 1 else "ties"


@section
def agents() -> Iterator[Table]:
    outcomes, rows = ["wins", "ties", "losses", "unstable"], []
    for suite in ("paper", "realistic", "anywhere", OTHER_DRAWS):
        scores = suite_scores(suite)
        cells = [row for row in scores.rows if row["controller"] == "Learned"]
        ranked = sorted(cells, key=lambda row: row["over_reference"] or np.inf)
        ends = [f"{against(row)} ({row['scenario']})" for row in (ranked[0], ranked[-1])]
        counts = Counter(map(outcome, cells))
        rows.append([suite, mean_change(scores, "Learned"), *ends])
        rows[-1] += [str(counts[name]) for name in outcomes]
    title = "Learned's backlog against the best rival. A tie is an interval that holds zero."
    yield Table(title, ["suite", "geometric mean", "at best", "at worst", *outcomes], rows)


@section
def cells() -> Iterator[Table]:
    names, rows = ["ACB-tuned", "Planner", "Learned"], []
    cases = [*itertools.product(SUITES["3gpp"], (20_000, 30_000, 40_000))]
    for scenario, devices in [*cases, ("lte", 30_000), ("lte-deaf", 30_000)]:
        system = {"scenario": scenario, "devices": devices, "slots": 400_000, "seed": SEED}
        *rivals, learned = results = [mcra_gym.evaluate(name, **system) for name in names]
        jams = [np.greater(r.run_costs, 1.25 * np.median(r.run_costs)).sum() for r in results]
        best = min(rivals, key=lambda result: result.cost)
        ratio = change(*paired_ratio([(learned, best)], "cost"))
        rows.append(
            [scenario, f"{devices:,}", *map(_cost, results), ratio, ", ".join(map(str, jams))]
        )
    title = (
        "Cost per channel and slot. A jam is one of 200 passes that costs 1.25 times the median."
    )
    header = ["scenario", "devices", *names, "Learned vs the better rival", "jams of each"]
    yield Table(title, header, rows)


@section
def elastic() -> Iterator[Table]:
    rows, reference = [], DOCS.parent / "tests" / "theory" / "reference" / "elastic.csv"
    for row in csv.DictReader(reference.read_text("utf-8").splitlines()):
        point = {name: float(row[name]) for name in ("load", "channel_price")}
        system = {"scenario": "elastic", **point}
        folder = RUNS / "elastic-{load}-{channel_price}".format(**point)
        mcra_gym.agents.train(folder, resume=True, benchmark=False, **system)
        rule, planner, agent = (
            mcra_gym.evaluate(each, slots=2_000_000, seed=SEED, **system)
            for each in ("Proportional-tuned", "Planner", folder)
        )
        bounds = theory.feasible_bound(10, error_prob=0.2, **point), float(row["bound_with_them"])
        numbers = *(f"{value:g}" for value in point.values()), *(f"{each:.4f}" for each in bounds)
        ratio = change(*paired_ratio([(agent, planner)], "cost"))
        rows.append([*numbers, *map(_cost, (rule, planner, agent)), ratio])
    header = ["λ", "price", "bound", "bound of fixed channels", "Proportional-tuned", "Planner"]
    title = "Cost per channel and slot at M = 10 and γ = 0.2"
    yield Table(title, [*header, "agent", "agent vs Planner"], rows, 0)


@section
def classes() -> Iterator[Table]:
    rows = []
    for name in ("priority", "priority-light"):
        folder = RUNS / name
        mcra_gym.agents.train(folder, scenario=name, seeds=range(3), resume=True, benchmark=False)
        bound = scenario_bound(mcra_gym.make_scenario(name))
        ak, rule, *agents = (
            mcra_gym.evaluate(each, scenario=name, slots=4_000_000, seed=SEED)
            for each in ("AK", "Priority-tuned", *seed_folders(folder))
        )
        over_bound = "; ".join(change(each.cost / bound, None) for each in agents)
        over_rule = change(*paired_ratio([(each, rule) for each in agents], "cost"))
        rows.append([name, f"{bound:#.4g}", _cost(ak), _cost(rule), over_bound, over_rule])
    header = ["scenario", "bound", "AK", "Priority-tuned", "agents vs bound", "vs Priority-tuned"]
    yield Table("Cost per channel and slot. The agents are three training seeds.", header, rows)


@section
def nr() -> Iterator[Table]:
    mcra_gym.agents.train(RUNS / "nr", scenario="nr", resume=True, benchmark=False)
    rows, controllers = [], {"ACB-tuned": "ACB-tuned", "Learned": "Learned", "PPO": RUNS / "nr"}
    for name, controller in controllers.items():
        result = mcra_gym.evaluate(controller, scenario="nr", slots=1_200_000, seed=SEED)
        meters, alarms = result.classes.values()
        shares = f"{meters.loss:.2%}", f"{alarms.loss:.2%}"
        rows.append([name, _cost(result), f"{meters.delay:.0f}", *shares])
    header = ["controller", "cost", "meters' delay", "meters lost", "alarms lost"]
    yield Table("The scenario nr, over 200 passes", header, rows)


@section
def classes_figure() -> Iterator[Table]:
    example = (DOCS / "classes.md").read_text("utf-8").split("```")[1].removeprefix("python")
    with contextlib.chdir(DOCS / "figures"):
        exec(example, {})
    yield from ()


def _cost(result: mcra_gym.Result) -> str:
    low, high = result.cost_ci
    return estimate(result.to_dict() | {"cost_low": low, "cost_high": high}, "cost")


@section
def coverage() -> Iterator[Table]:
    rows = [["H1"], ["HK"], ["H1 / HK"]]
    for utilization in (0.1, 0.5, 0.9):
        load = utilization * theory.capacity(0.2)
        h1, hk = theory.h1_backlog(10, load, 0.2), theory.hk_backlog(10, load, 0.2)
        intervals = []
        for seed in range(300):
            pair = [mcra_gym.evaluate(name, load=load, seed=seed) for name in ("H1", "HK")]
            _, of_ratio = ratio_interval([[result.run_backlogs for result in pair]])
            intervals.append([pair[0].backlog_ci, pair[1].backlog_ci, of_ratio])
        low, high = np.transpose(intervals, (2, 0, 1))
        truths = np.array([h1, hk, h1 / hk])
        for row, share in zip(rows, ((low <= truths) & (truths <= high)).mean(0), strict=True):
            row.append(f"{share:.1%}")
    title = "The share of 300 seeds whose interval holds the exact value, at M = 10 and γ = 0.2"
    yield Table(title, ["backlog of", "u = 0.1", "u = 0.5", "u = 0.9"], rows)


@section
def options() -> Iterator[Table]:
    rows = [[name, str(o.default), o.kind.limits, o.help] for name, o in KEYWORDS.items()]
    yield Table(
        "Each is also a flag, as in --feedback-delay 4.",
        ["keyword", "default", "range", "meaning"],
        rows,
        4,
    )


@section
def speed() -> Iterator[Table]:
    yield from itertools.islice(speed_tables(), 4)


def write_sections(names: list[str]) -> None:
    for name in names:
        tables = "\n".join(table.markdown() for table in SECTIONS[name]())
        print(tables)
        for page in DOCS.glob("*.md"):
            before, start, rest = page.read_text("utf-8").partition(f"<!-- {name} -->\n")
            if start:
                after = rest[rest.index("<!-- end -->") :]
                page.write_text(f"{before}{start}\n{tables}\n{after}", "utf-8")


if __name__ == "__main__":
    write_sections(sys.argv[1:])
