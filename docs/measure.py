"""Measures the tables and figures of the manual, and writes them into its pages.

Run `python docs/measure.py NAME ...` from the top folder. Each NAME is a function below, whose
table replaces whatever stands between `<!-- NAME -->` and `<!-- end -->`.
"""

import statistics
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import mcra_gym
from mcra_gym import theory
from mcra_gym.agents import Agent
from mcra_gym.agents.figures import save_policy_figure
from mcra_gym.agents.recipes import ALGORITHMS, make_recipe
from mcra_gym.agents.shipped import WEIGHTS
from mcra_gym.benchmarking import Comparison, grid
from mcra_gym.benchmarking.speed import speed_tables
from mcra_gym.benchmarking.tables import against_ak, estimate
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.terminal import Table

DOCS, RUNS = Path(__file__).parent, Path("runs")
SEED = 1  # used neither for training nor for choosing a model
CLASSICAL = ["A1", "Rivest", "AK"]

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
    controllers = ["H1", "HK", "A1", "Rivest", "AK-plain", "AK", "Bayes", "PPO"]
    return score("paper", controllers, "paper")


@section
def paper() -> Iterator[Table]:
    scores = paper_scores()
    names = [entry["label"] for entry in scores.settings["controllers"]]
    rows = []
    for point in scores.settings["scenarios"]:
        ratios = [f"{scores.row(point, name)['over_bound']:.3f}" for name in names]
        ppo = scores.row(point, "PPO")
        rows.append([point.removeprefix("M=10 "), f"{ppo['bound']:#.4g}", *ratios, against_ak(ppo)])
    rows.append(["geometric mean", "", *(f"{scores.geometric_mean(n):.3f}" for n in names), ""])
    title = "Backlog over the feasible bound at M = 10. H1 and HK are oracles."
    yield Table(title, ["point", "bound", *names, "PPO vs AK"], rows)


@section
def wide() -> Iterator[Table]:
    scores = score("wide", ["PPO"], "wide")
    points = [row for row in scores.rows if row["controller"] == "PPO"]
    mean = scores.geometric_mean("PPO", "over_ak")
    title = (
        f"Over {len(points)} points, PPO's backlog is {mean:.3f} of AK's as a geometric mean. "
        "These are all the points where it is higher."
    )
    rows = []
    for row in points:
        if row["over_ak"] > 1:
            backlogs = (estimate(r, "backlog") for r in (scores.row(row["scenario"], "AK"), row))
            rows.append([row["scenario"], *backlogs, against_ak(row)])
    yield Table(title, ["point", "AK", "PPO", "PPO vs AK"], rows)


@section
def weakest() -> Iterator[Table]:
    suite = grid(channels=4, error_prob=0.1, utilization=[0.03, 0.06, 0.1])
    scores = score("weakest", ["PPO"], suite, slots=50_000_000)
    rows = [[point, against_ak(scores.row(point, "PPO"))] for point in suite]
    yield Table("The generalist's weakest known corner", ["point", "PPO vs AK"], rows)


@section
def realistic() -> Iterator[Table]:
    names = ["HK", *CLASSICAL, "Bayes", "PPO"]
    scores = score("realistic", names, "realistic", slots=10_000_000)
    rows, ratios = [], []
    for scenario in scores.settings["scenarios"]:
        backlog = {name: scores.row(scenario, name)["backlog"] for name in names}
        best = min(backlog[name] for name in CLASSICAL)
        ratios.append([backlog["PPO"] / best, backlog["PPO"] / backlog["Bayes"]])
        cells = [estimate(scores.row(scenario, name), "backlog") for name in names]
        rows.append([scenario, *cells, *(f"{ratio - 1:+.1%}" for ratio in ratios[-1])])
    means = [f"{statistics.geometric_mean(column) - 1:+.1%}" for column in np.transpose(ratios)]
    rows.append(["geometric mean", *[""] * len(names), *means])
    title = "Backlog per channel. HK is an oracle, and the best rival is A1, Rivest or AK."
    yield Table(title, ["scenario", *names, "PPO vs best rival", "PPO vs Bayes"], rows)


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
    save_policy_figure(DOCS / "figures" / "policy.png", utilization=0.7)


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
    rows = []
    for name, exact in (("H1", theory.h1_backlog), ("HK", theory.hk_backlog)):
        rows.append([name])
        for utilization in (0.1, 0.5, 0.9):
            load = utilization * theory.capacity(0.2)
            truth = exact(10, load, 0.2)
            results = (mcra_gym.evaluate(name, load=load, seed=seed) for seed in range(300))
            hits = [r.backlog_ci[0] <= truth <= r.backlog_ci[1] for r in results]
            rows[-1].append(f"{np.mean(hits):.1%}")
    title = "The share of 300 seeds whose interval holds the exact backlog, at M = 10 and γ = 0.2"
    yield Table(title, ["controller", "u = 0.1", "u = 0.5", "u = 0.9"], rows)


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
def speed() -> Iterator[Table]:
    yield from speed_tables(training=True)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        tables = "\n".join(table.markdown() for table in SECTIONS[name]())
        print(tables)
        for page in DOCS.glob("*.md"):
            before, start, rest = page.read_text("utf-8").partition(f"<!-- {name} -->\n")
            if start:
                after = rest[rest.index("<!-- end -->") :]
                page.write_text(f"{before}{start}\n{tables}\n{after}", "utf-8")
