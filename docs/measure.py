"""Measures the tables and figures of the manual, and writes them into its pages.

Run `python docs/measure.py NAME ...` from the top folder. Each NAME is a function below, whose
table replaces whatever stands between `<!-- NAME -->` and `<!-- end -->`.
"""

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
from policy_figure import save_policy_figure

import mcra_gym
from mcra_gym import theory
from mcra_gym.agents import seed_folders
from mcra_gym.agents.training.recipes import make_recipe
from mcra_gym.baselines import A1
from mcra_gym.benchmarking import SUITES, Comparison, grid
from mcra_gym.benchmarking.entrants import RIVALS
from mcra_gym.benchmarking.suites import draw_systems
from mcra_gym.benchmarking.tables import against, change, estimate
from mcra_gym.evaluation.intervals import ratio_interval
from mcra_gym.evaluation.paired import paired_ratio
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.reports.device_speed import device_speed
from mcra_gym.reports.speed import speed_tables
from mcra_gym.scenario.options import KEYWORDS
from mcra_gym.station.latency import latency_table
from mcra_gym.support.terminal import Table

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
def realistic() -> Iterator[Table]:
    scores = suite_scores("realistic")
    names, rows = scores.controllers, []
    for scenario in scores.settings["scenarios"]:
        cells = [scores.row(scenario, name) for name in names]
        backlogs = [marked(r, f"{r['backlog']:#.4g}") for r in cells]
        ak = cells[1]
        bound = f"{ak['bound']:#.4g}{' (loose)' * ak['bound_is_loose']}" if ak["bound"] else ""
        rows.append([scenario, bound, *backlogs, ak["reference"], against(cells[-1])])
    header = ["scenario", "bound", *names, "best rival", "Learned vs best"]
    yield Table("Backlog per channel", header, rows)


@section
def anywhere() -> Iterator[Table]:
    scores, rows = suite_scores("anywhere"), []
    for name in scores.controllers:
        standing = scores.standing(name)
        chosen = sum(row["controller"] == row["reference"] == name for row in scores.rows)
        counts = chosen, standing.unstable, 48 - standing.counted - standing.unstable
        ratios = mean_change(scores, name), change(standing.worst, None)
        rows.append([name, *ratios, *map(str, counts)])
    title = "Backlog against the best classical controller of each draw, where both are stable"
    header = ["controller", "geometric mean", "at worst", "best in", "unstable in", "undecided in"]
    yield Table(title, header, rows)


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
def procedure() -> Iterator[Table]:
    names = ["AK", "A1-tuned", "AK-tuned", "Fixed-tuned", "ACB-tuned", "Planner"]
    rows = []
    for scenario in [*SUITES["procedure"], *SUITES["3gpp"]]:
        slots = 80_000 if "lte" in scenario else 2_000_000
        scores = score(scenario, names, {scenario: scenario}, reference="Planner", slots=slots)
        cells = [scores.row(scenario, name) for name in names]
        costs = [marked(r, is_stable(r) and estimate(r, "cost")) for r in cells]
        bound = f"{cells[0]['bound']:#.4g}" if cells[0]["bound"] else ""
        rows.append([scenario, bound, *costs])
    yield Table("Cost per channel and slot", ["scenario", "bound", *names], rows)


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
def cancellation() -> Iterator[Table]:
    rows = []
    reference = DOCS.parent / "tests" / "theory" / "reference" / "cancellation.csv"
    for row in csv.DictReader(reference.read_text("utf-8").splitlines()):
        system = {name: float(row[name]) for name in ("channels", "error_prob", "load")}
        bound = theory.feasible_bound(cancellation=True, **system)
        ours = mcra_gym.evaluate("Planner", cancellation=True, slots=2e6, seed=SEED, **system)
        excess = change(ours.backlog / bound, tuple(end / bound for end in ours.backlog_ci))
        rows.append([*(f"{value:g}" for value in system.values()), f"{bound:#.3g}", excess])
    yield Table("Planner against the bound", ["M", "γ", "λ", "bound", "Planner"], rows, 0)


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

    rows, reference = [], DOCS.parent / "tests" / "theory" / "reference" / "receivers.csv"
    for row in csv.DictReader(reference.read_text("utf-8").splitlines()):
        system = {name: float(row[name]) for name in ("channels", "error_prob", "load")}
        bound = theory.feasible_bound(receiver=row["receiver"], **system)
        ours = mcra_gym.evaluate(
            "Planner", receiver=row["receiver"], slots=2e6, seed=SEED, **system
        )
        excess = change(ours.backlog / bound, tuple(end / bound for end in ours.backlog_ci))
        numbers = (f"{value:g}" for value in system.values())
        rows.append(
            [row["receiver"], *numbers, f"{bound:#.3g}", f"{float(row['bound']):#.3g}", excess]
        )
    header = ["receiver", "M", "γ", "λ", "bound", "an independent one", "Planner"]
    yield Table("Planner against the bound", header, rows)


@section
def latency() -> Iterator[Table]:
    yield latency_table()


@section
def planning() -> Iterator[Table]:
    rows = []
    reference = DOCS.parent / "tests" / "theory" / "reference" / "planning.csv"
    for row in csv.DictReader(reference.read_text("utf-8").splitlines()):
        system = {name: float(row[name]) for name in list(row)[:5]}
        name = "planning-" + "-".join(list(row.values())[:5])
        ours = score(name, ["Planner"], {name: system}, slots=3_000_000).row(name, "Planner")
        bound = f"{ours['bound']:#.4g}{' (loose)' * ours['bound_is_loose']}"
        simpler = change(ours["backlog"] / float(row["planner"]), None)
        rows.append([*list(row.values())[1:5], bound, estimate(ours, "backlog"), simpler])
    header = ["γ", "u", "delay", "interval", "bound", "Planner", "vs the independent planner"]
    yield Table("Backlog per channel at M = 10", header, rows, 0)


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


@section
def burst() -> Iterator[Table]:
    scenario = mcra_gym.make_scenario("burst")
    waiting = np.cumprod([1, *(1 - scenario.schedule.values)])
    loads = -np.diff(waiting) * scenario.devices / scenario.channels
    knots = np.linspace(0.01, loads.max(), 20)
    bounds = [theory.feasible_bound(scenario.channels, load, scenario.error_prob) for load in knots]
    bound = np.exp(np.interp(loads, knots, np.log(bounds))).mean()
    ak = mcra_gym.evaluate("AK", scenario=scenario, slots=10_000_000, seed=SEED).backlog
    title = "The feasible bound at each slot's load, averaged over the burst"
    yield Table(title, ["bound", "vs AK"], [[f"{bound:#.4g}", f"{bound / ak - 1:+.1%}"]], 0)


def seed_spread(name: str, folder: Path, suite: Any) -> list[str]:
    scores = score(name, {"agent": folder}, suite, reference="AK", slots=3_000_000)
    labels = [e["label"] for e in scores.settings["controllers"] if e["group"] == "agent"]
    return [f"{scores.geometric_mean(label, 'over_ak'):.3f}" for label in labels]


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

    heavy = grid(error_prob=[0, 0.2, 0.4], utilization=0.9)
    scores = score("agents-heavy", ["Learned"], heavy, reference="Bayes", slots=8_000_000)
    rows = [[point, against(scores.row(point, "Learned"))] for point in heavy]
    yield Table("Backlog against Bayes near capacity", ["point", "Learned"], rows)


@section
def agents_procedure() -> Iterator[Table]:
    rows = []
    for scenario in ("urgent", "coded"):
        system = {"scenario": scenario, "slots": 2_000_000, "seed": SEED}
        planner, learned = (mcra_gym.evaluate(name, **system) for name in ("Planner", "Learned"))
        ratio = change(*paired_ratio([(learned, planner)], "cost"))
        rows.append([scenario, _cost(planner), _cost(learned), ratio])
    yield Table("Cost per channel and slot", ["scenario", "Planner", "Learned", "difference"], rows)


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


def _cost(result: mcra_gym.Result) -> str:
    low, high = result.cost_ci
    return estimate(result.to_dict() | {"cost_low": low, "cost_high": high}, "cost")


@section
def deaf() -> Iterator[Table]:
    controllers = ["Learned", "ACB-tuned", "Fixed(p=1)"]
    passes = mcra_gym.record(controllers, scenario="lte-deaf", slots=3500, runs=16, seed=SEED)
    passes.plot(["p", "delivered", "backlog"], width=9).savefig(DOCS / "figures" / "deaf.png")
    yield from ()


@section
def seeds() -> Iterator[Table]:
    systems = dict(itertools.islice(SUITES["anywhere"].items(), 16))
    trainings = [
        ("ppo-anywhere", "16 draws of anywhere", systems, 1_000_000),
        ("ppo-anywhere-drift", "16 draws of anywhere", systems, 1_000_000),
        ("ppo-cancellation", "coded", {"coded": "coded"}, 2_000_000),
    ]
    rows = []
    for name, where, suite, slots in trainings:
        group = {folder.name: folder for folder in seed_folders(RUNS / name)}
        scores = score(name, group, suite, reference="Planner", slots=slots)
        texts = []
        for label in group:
            unstable = scores.standing(label).unstable
            texts.append(mean_change(scores, label) + f", unstable in {unstable}" * bool(unstable))
        rows.append([name, where, "; ".join(texts)])
    yield Table("Cost against Planner", ["training", "scored in", "each seed"], rows, 2)


@section
def policy() -> Iterator[Table]:
    save_policy_figure(DOCS / "figures" / "policy.png", utilization=0.7)
    yield from ()


@section
def algorithms() -> Iterator[Table]:
    rows = []
    for name in ["ppo", "a2c", "sac", "dqn", "recurrent-ppo", "ppo-drift"]:
        steps = make_recipe(name.removesuffix("-drift")).steps
        spread = seed_spread(name, RUNS / name, grid(utilization=0.7))
        rows.append([name, f"{steps / 1e6:g}M", ", ".join(spread)])
    title = "Backlog over AK's at M = 10, γ = 0.2 and utilization 0.7"
    yield Table(title, ["algorithm", "steps", "each training seed"], rows)


@section
def stability() -> Iterator[Table]:
    cells = [row for row in suite_scores("anywhere").rows if row["controller"] == "Learned"]
    steady = [row for row in cells if not SUITES["anywhere"][row["scenario"]].schedule]
    rows = []
    for cell in sorted(steady, key=lambda row: -row["backlog"])[:5]:
        scenario = SUITES["anywhere"][cell["scenario"]]
        run, largest, longest = started("Learned", 500, scenario=scenario), 0, 0
        for _ in range(40_000):
            run.play(1)
            hidden = run.hidden
            largest = max(largest, hidden["backlog"].max())
            crowded = hidden["last_delivery"][hidden["backlog"] > scenario.channels]
            longest = max(longest, run.slot - crowded.min(initial=run.slot))
        mean, last = run.total("backlog").mean() / run.slot, run.hidden["backlog"].mean()
        numbers = f"{mean:.1f}", f"{last:.1f}", f"{largest:,}", str(longest)
        rows.append([cell["scenario"], str(scenario.channels), *numbers])
    title = "Learned in the five endless draws with its highest backlog, for 10⁸ slots in all"
    header = ["draw", "M", "mean backlog", "at the end", "largest"]
    yield Table(title, [*header, "most slots in a crowd without a delivery"], rows)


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
def claims() -> Iterator[Table]:
    scores = suite_scores("paper")
    pairs = [("H1", "AK"), ("A1", "AK"), ("A1", "H1"), ("AK", "HK"), ("H1", "HK")]
    rows = []
    for point in scores.settings["scenarios"]:
        if point.endswith(("0.1", "0.5", "0.9")):
            backlog = {
                row["controller"]: row["backlog"] for row in scores.rows if row["scenario"] == point
            }
            system = [scores.row(point, "HK")[name] for name in ("load", "error_prob")]
            ratios = [backlog[top] / backlog[bottom] for top, bottom in pairs]
            ratios += [backlog["HK"] / theory.h1_limit(*system)]
            rows.append([point.removeprefix("M=10 "), *(f"{ratio:.2f}" for ratio in ratios)])
    header = ["point", *(" / ".join(pair) for pair in pairs), "HK / H1's limit"]
    yield Table("Ratios of backlogs at M = 10", header, rows)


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
    # The time of a decision stands on the page of the base station.
    yield from (table for table in speed_tables() if "one decision" not in table.title)
    yield device_speed(15)
    share = [["environment", f"{mcra_gym.agents.environment_share():.1%}"]]
    yield Table("Training with the default recipe", ["part", "share of time"], share)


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
