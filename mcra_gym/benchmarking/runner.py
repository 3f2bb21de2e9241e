"""Runs a benchmark, or opens a stored one."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mcra_gym import checks, storage
from mcra_gym.benchmarking.cells import Cell, Plan, run_job
from mcra_gym.benchmarking.comparison import Comparison, Outcome
from mcra_gym.benchmarking.entrants import make_entrants
from mcra_gym.benchmarking.store import Store
from mcra_gym.benchmarking.suites import make_suite
from mcra_gym.checks import InputError
from mcra_gym.evaluation import MAX_SLOTS, MIN_SLOTS, Result
from mcra_gym.parallel import check_workers, run_jobs
from mcra_gym.terminal import progress_bar

PAPER_CONTROLLERS = ("H1", "HK", "A1", "AK")


def benchmark(
    controllers: Any = PAPER_CONTROLLERS,
    suite: str | Mapping[str, Any] = "paper",
    out: str | Path | None = None,
    *,
    precision: float = 0.015,
    slots: int | None = None,
    seed: int = 0,
    deadline: int | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Comparison:
    """Score every controller in every scenario of `suite`, all on the same arrivals.

    `controllers` is a list of whatever `load_controller` takes, or a mapping from labels to those
    or to lists of training seeds. AK always takes part. A scenario gets `slots` slots, or as many
    as make AK's interval about ±`precision` of its backlog. With `out`, finished cells are kept
    there, and a second call goes on from them.
    """
    precision = checks.real_number("precision", precision, 1e-4, 1)
    slots = None if slots is None else checks.whole_number("slots", slots, MIN_SLOTS, MAX_SLOTS)
    seed = checks.whole_number("seed", seed, 0)
    deadline = None if deadline is None else checks.whole_number("deadline", deadline, 1)
    workers = check_workers(workers, cluster)
    scenarios, entrants = make_suite(suite), make_entrants(controllers)
    for scenario in scenarios.values():
        scenario.warn_if_overloaded()
    settings: dict[str, Any] = {
        "seed": seed,
        "slots": slots,
        "precision": precision,
        "deadline": deadline,
        "scenarios": {name: scenario.describe() for name, scenario in scenarios.items()},
        "controllers": [
            {"label": e.label, "group": e.group, "fingerprint": e.fingerprint} for e in entrants
        ],
        "versions": storage.versions(),
    }
    store = Store(None if out is None else Path(out))
    store.claim(settings, overwrite)

    def finish(jobs: Sequence[Plan | Cell], title: str) -> None:
        # A cell that raised is tried again: its cause may have been mended.
        open_jobs = {j.key: j for j in jobs if (store.get(j.key) or {"error": True}).get("error")}
        with progress_bar(title, len(jobs), progress) as show:
            show(done := len(jobs) - len(open_jobs))
            for key, content in run_jobs(run_job, list(open_jobs.values()), workers, cluster):
                store.put(key, content)
                show(done := done + 1)

    plans = [Plan(name, scenario, slots, precision) for name, scenario in scenarios.items()]
    finish(plans, "Planning")
    cells = [
        Cell(plan.name, plan.scenario, entrant, _stored(store, plan.key)["slots"], seed, deadline)
        for plan in plans
        for entrant in entrants
    ]
    finish(sorted(cells, key=lambda cell: -cell.slots), "Scoring")

    settings["files"] = {plan.name: {"plan": plan.key, "cells": {}} for plan in plans}
    for cell in cells:
        settings["files"][cell.name]["cells"][cell.entrant.label] = cell.key
    store.write_settings(settings)
    comparison = _comparison(store, settings)
    if store.folder:
        comparison.save(store.folder)
    return comparison


def load_benchmark(folder: str | Path) -> Comparison:
    """The results of a finished benchmark."""
    store = Store(Path(folder))
    settings = store.read_settings()
    if "files" not in settings:
        raise InputError(f"the benchmark in {folder} is unfinished: run its command again")
    return _comparison(store, settings)


def _comparison(store: Store, settings: dict[str, Any]) -> Comparison:
    outcomes = []
    for name, files in settings["files"].items():
        bound = _stored(store, files["plan"])["bound"]
        for entry in settings["controllers"]:
            cell = _stored(store, files["cells"][entry["label"]])
            result = cell["result"] and Result.from_dict(cell["result"])
            note = cell["error"] or cell["note"]
            outcomes.append(Outcome(name, entry["label"], entry["group"], result, bound, note))
    return Comparison(outcomes, settings)


def _stored(store: Store, key: str) -> dict[str, Any]:
    if (content := store.get(key)) is None:
        raise InputError(f"{store.folder} has lost cells/{key}.json: run the benchmark again")
    return content
