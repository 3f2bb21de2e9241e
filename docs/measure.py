"""Measures the tables and figures of the manual, and writes them into its pages.

Run `python docs/measure.py NAME ...` from the top folder. Each NAME is a function below, whose
table replaces whatever stands between `<!-- NAME -->` and `<!-- end -->`.
"""

import csv
import itertools
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import mcra_gym
from mcra_gym import theory
from mcra_gym.agents import Agent
from mcra_gym.agents.shipped import WEIGHTS
from mcra_gym.agents.training.figures import save_policy_figure
from mcra_gym.agents.training.recipes import ALGORITHMS, make_recipe
from mcra_gym.baselines import A1
from mcra_gym.benchmarking import SUITES, Comparison, grid
from mcra_gym.benchmarking.entrants import RIVALS
from mcra_gym.benchmarking.tables import against, change, estimate
from mcra_gym.evaluation.intervals import ratio_interval
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.reports.speed import speed_tables
from mcra_gym.scenario.options import KEYWORDS
from mcra_gym.support.terminal import Table

DOCS, RUNS = Path(__file__).parent, Path("runs")
SEED = 1  # used neither for training nor for choosing a model

SECTIONS: dict[str, Callable[[], Iterator[Table]]] = {}


def section(function: Callable[[], Iterator[Table]]) -> Callable[[], Iterator[Table]]:
    SECTIONS[function.__name__] = function
    return function


def score(name: str, controllers: Any, suite: Any, **options: Any) -> Comparison:
    return mcra_gym.benchmark(controllers, suite, RUNS / "scores" / name, seed=SEED, **options)


def started(controller: str, lanes: int, **keywords: Any) -> Run:
    request = Request(mcra_gym.make_scenario(**keywords), slots=0, seed=SEED)
    return Run(mcra_gym.load_controller(controller), request, lanes)


def paper_scores() -> Comparison:
    controllers = [
        "H1",
        "HK",
        "A1",
        "Rivest",
        "AK-plain",
        "AK",
        "AK-tuned",
        "Bayes",
        "Planner",
        "PPO",
    ]
    return score("paper", controllers, "paper", reference="Planner")


def mean_change(scores: Comparison, controller: str) -> str:
    standing = scores.standing(controller)
    return change(standing.mean, standing.interval)


def planner_and_best_other(scores: Comparison) -> dict[str, tuple[str, list[Any]]]:
    """For each scenario, Planner's runs beside those of the lowest-scoring other real controller.

    Picking that one by its own score is unfair to Planner, and so safe.
    """
    pairs = {}
    for scenario in scores.settings["scenarios"]:
        results = {name: scores.result(scenario, name) for name in scores.controllers}
        planner = results.pop("Planner")
        real = {name: r for name, r in results.items() if r and r.stable and not r.oracle}
        other = min(real, key=lambda name: real[name].backlog)
        pairs[scenario] = other, [planner.run_backlogs, real[other].run_backlogs]
    return pairs


def planner_standing(scores: Comparison) -> str:
    pairs = planner_and_best_other(scores)
    ratios = {scenario: ratio_interval([runs]) for scenario, (_, runs) in pairs.items()}
    worst = max(ratios, key=lambda scenario: ratios[scenario][0])
    mean = change(*ratio_interval([runs for _, runs in pairs.values()]))
    return (
        f"Against the lowest score of any other real controller, PPO included, Planner is at "
        f"{mean} as a geometric mean, and at worst at {change(*ratios[worst])} ({worst})."
    )


@section
def paper() -> Iterator[Table]:
    scores = paper_scores()
    names = scores.controllers
    rows = []
    for point in scores.settings["scenarios"]:
        ratios = [f"{scores.row(point, name)['over_bound']:.3f}" for name in names]
        ppo = scores.row(point, "PPO")
        rows.append([point.removeprefix("M=10 "), f"{ppo['bound']:#.4g}", *ratios, against(ppo)])
    means = (f"{scores.geometric_mean(name):.3f}" for name in names)
    rows.append(["geometric mean", "", *means, mean_change(scores, "PPO")])
    title = (
        "Backlog over the feasible bound at M = 10. H1 and HK are oracles. "
        f"Against Bayes, Planner is at {mean_change(scores.against('Bayes'), 'Planner')}."
    )
    yield Table(title, ["point", "bound", *names, "PPO vs Planner"], rows)


@section
def realistic() -> Iterator[Table]:
    names = ["A1", "AK", *RIVALS, "PPO"]
    scores = score("realistic", names, "realistic", reference="best", slots=4_000_000)
    rows = []
    for scenario in scores.settings["scenarios"]:
        cells = [scores.row(scenario, name) for name in names]
        backlogs = [f"{r['backlog']:#.4g}" if r["status"] == "ok" else r["status"] for r in cells]
        ppo = cells[-1]
        bound = f"{ppo['bound']:#.4g}{' (loose)' * ppo['bound_is_loose']}" if ppo["bound"] else ""
        rows.append([scenario, bound, *backlogs, ppo["reference"], against(ppo)])
    rows.append(["geometric mean", *[""] * (len(names) + 2), mean_change(scores, "PPO")])
    title = f"Backlog per channel. {planner_standing(scores)}"
    yield Table(title, ["scenario", "bound", *names, "best", "PPO vs best"], rows)


@section
def anywhere() -> Iterator[Table]:
    names = ["A1", "AK", *RIVALS, "PPO"]
    scores = score("anywhere", names, "anywhere", reference="best", slots=1_000_000)
    rows = []
    for name in names:
        standing = scores.standing(name)
        chosen = sum(row["controller"] == row["reference"] == name for row in scores.rows)
        counts = chosen, standing.unstable, 48 - standing.counted - standing.unstable
        ratios = mean_change(scores, name), change(standing.worst, None)
        rows.append([name, *ratios, *map(str, counts)])
    title = (
        "Backlog against the best classical controller of each draw, where both are stable. "
        f"{planner_standing(scores)}"
    )
    header = ["controller", "geometric mean", "at worst", "best in", "unstable in", "undecided in"]
    yield Table(title, header, rows)


@section
def procedure() -> Iterator[Table]:
    names = ["AK", "A1-tuned", "AK-tuned", "Fixed-tuned", "ACB-tuned", "Planner", "PPO"]
    rows = []
    for scenario in SUITES["procedure"]:
        slots = 80_000 if "lte" in scenario else 2_000_000
        scores = score(scenario, names, {scenario: scenario}, slots=slots)
        cells = [scores.row(scenario, name) for name in names]
        costs = [estimate(r, "cost") if r["status"] == "ok" else r["status"] for r in cells]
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
def weakest() -> Iterator[Table]:
    suite = grid(channels=4, error_prob=0.1, utilization=[0.03, 0.06, 0.1])
    scores = score("weakest", ["PPO"], suite, reference="Planner", slots=15_000_000)
    rows = [[point, against(scores.row(point, "PPO"))] for point in suite]
    yield Table("The generalist's weakest known corner", ["point", "PPO vs Planner"], rows)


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
    scores = score(name, {"agent": folder}, suite, slots=3_000_000)
    labels = [e["label"] for e in scores.settings["controllers"] if e["group"] == "agent"]
    return [f"{scores.geometric_mean(label, 'over_ak'):.3f}" for label in labels]


@section
def agents() -> Iterator[Table]:
    rows = []
    for path in sorted(WEIGHTS.glob("*.json")):
        name, about = path.stem, Agent(path).description
        spread = seed_spread(name, RUNS / name, "paper" if name == "generalist" else {name: name})
        budget = f"{about['recipe']['steps'] / 1e6:g}M"
        rows.append([name, budget, ", ".join(spread), str(about["seed"])])
    title = "Backlog over AK's for each training seed; the generalist's is a paper-grid mean."
    yield Table(title, ["agent", "steps", "seeds 0, 1, 2", "shipped seed"], rows)


@section
def policy() -> Iterator[Table]:
    save_policy_figure(DOCS / "figures" / "policy.png", utilization=0.7)
    yield from ()


@section
def algorithms() -> Iterator[Table]:
    rows = []
    for name in [*ALGORITHMS, "ppo-drift"]:
        steps = make_recipe(name.removesuffix("-drift")).steps
        spread = seed_spread(name, RUNS / name, grid(utilization=0.7))
        rows.append([name, f"{steps / 1e6:g}M", ", ".join(spread)])
    title = "Backlog over AK's at M = 10, γ = 0.2 and utilization 0.7"
    yield Table(title, ["algorithm", "steps", "each training seed"], rows)


@section
def stability() -> Iterator[Table]:
    def drain_time(controller: str, **system: Any) -> float:
        run = started(controller, 200, initial_backlog=2000, **system)
        times = np.zeros(200)
        while not times.all():
            run.play(1)
            times[(times == 0) & (run.hidden["backlog"] <= system["channels"])] = run.slot
        return float(times.mean())

    rows = []
    for channels, error_prob in ((4, 0.5), (10, 0.2), (64, 0.0)):
        system = {"channels": channels, "error_prob": error_prob}
        ratios = [
            drain_time("PPO", utilization=u, **system)
            / drain_time("Rivest", utilization=u, **system)
            for u in (0.1, 0.5, 0.9)
        ]
        run = started("PPO", 1000, utilization=0.9, **system)
        largest = longest = 0
        for _ in range(100_000):
            run.play(1)
            largest = max(largest, run.hidden["backlog"].max())
            longest = max(longest, run.slot - run.hidden["last_delivery"].min())
        drains = ", ".join(f"{ratio:.2f}" for ratio in ratios)
        rows.append([f"M={channels} γ={error_prob:g}", drains, str(largest), str(longest)])
    title = (
        "The generalist. Drain time is from 2,000 devices down to M, over 200 runs. "
        "The last two columns cover 10⁸ slots at utilization 0.9."
    )
    header = ["system", "drain time over Rivest's at u = 0.1, 0.5, 0.9", "largest backlog"]
    yield Table(title, [*header, "most slots without a delivery"], rows)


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
    scores = paper_scores()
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
    yield from speed_tables()
    share = [["environment", f"{mcra_gym.agents.environment_share():.1%}"]]
    yield Table("Training with the default recipe", ["part", "share of time"], share)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        tables = "\n".join(table.markdown() for table in SECTIONS[name]())
        print(tables)
        for page in DOCS.glob("*.md"):
            before, start, rest = page.read_text("utf-8").partition(f"<!-- {name} -->\n")
            if start:
                after = rest[rest.index("<!-- end -->") :]
                page.write_text(f"{before}{start}\n{tables}\n{after}", "utf-8")
