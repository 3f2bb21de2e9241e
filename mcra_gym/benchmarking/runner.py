"""Runs a benchmark, or opens a stored one."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mcra_gym.benchmarking.cells import Cell, Plan, Stage, run_job
from mcra_gym.benchmarking.comparison import Comparison
from mcra_gym.benchmarking.entrants import PAPER_CONTROLLERS, REFERENCE, RIVALS, make_entrants
from mcra_gym.benchmarking.rows import Outcome
from mcra_gym.benchmarking.store import Store
from mcra_gym.benchmarking.suites import make_suite
from mcra_gym.control.loading import controller_label
from mcra_gym.evaluation import MAX_SLOTS, MIN_SLOTS, Result
from mcra_gym.support import checks, storage
from mcra_gym.support.checks import InputError
from mcra_gym.support.parallel import Workers, check_workers, run_here
from mcra_gym.support.terminal import progress_bar
from mcra_gym.support.waiting import waiting


def benchmark(
    controllers: Any = PAPER_CONTROLLERS,
    suite: str | Mapping[str, Any] = "paper",
    out: str | Path | None = None,
    *,
    reference: Any = REFERENCE,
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

    Args:
        controllers: a list of whatever `load_controller` takes, or a mapping from labels to those
            or to lists of training seeds. AK always takes part.
        suite: a suite's name, a `grid`, or a mapping from labels to scenarios.
        out: a folder that keeps finished cells. A second call goes on from those that certainly
            apply, and the result's `reused` lists them.
        reference: what ratios are to: a label, a controller's name, or `best`, which brings in the
            strongest rivals and takes the best real classical controller of each scenario.
        precision: a scenario gets as many slots as make AK's interval about this share of its
            backlog.
        slots: a fixed number of slots for each scenario instead.
        seed: with one seed, every controller meets the same arrivals.
        deadline: as for `evaluate`.
        workers: local processes; by default one for each core.
        cluster: the address of a Dask scheduler, to work there instead.
        overwrite: whether to discard what `out` holds.
        progress: whether to show a progress bar.

    Examples:
        >>> suite = mcra_gym.grid(utilization=[0.3, 0.5])
        >>> comparison = mcra_gym.benchmark(["A1"], suite, slots=20_000, workers=1)
        >>> comparison.standing("A1").mean > 1  # its backlog over AK's
        True
    """
    precision = checks.real_number("precision", precision, 1e-4, 1)
    slots = None if slots is None else checks.whole_number("slots", slots, MIN_SLOTS, MAX_SLOTS)
    seed = checks.whole_number("seed", seed, 0)
    deadline = None if deadline is None else checks.whole_number("deadline", deadline, 1)
    workers = check_workers(workers, cluster)
    reference = controller_label(reference)
    scenarios = make_suite(suite)
    has_procedure = any(scenario.has_procedure for scenario in scenarios.values())
    entrants = make_entrants(controllers, reference, RIVALS + ("ACB-tuned",) * has_procedure)
    for scenario in scenarios.values():
        scenario.warn_if_overloaded()
    settings: dict[str, Any] = {
        "seed": seed,
        "slots": slots,
        "precision": precision,
        "deadline": deadline,
        "reference": reference,
        "scenarios": {name: scenario.describe() for name, scenario in scenarios.items()},
        "controllers": [entrant.describe() for entrant in entrants],
        "versions": storage.versions(),
    }
    plans = [Plan(name, Stage(scenario), slots, precision) for name, scenario in scenarios.items()]
    team = Workers(workers, cluster, _how_to_resume(out, overwrite))
    store = Store(None if out is None else Path(out))
    with store.claimed(settings, overwrite):
        _finish(plans, _open_jobs(plans, store), store, team, "Planning", progress)
        lengths = {plan.name: _stored(store, plan.key)["slots"] for plan in plans}
        cells = [
            Cell(plan.name, plan.stage, entrant, lengths[plan.name], seed, deadline, reference)
            for plan in plans
            for entrant in entrants
        ]
        open_cells = _open_jobs(sorted(cells, key=lambda cell: -cell.slots), store)
        reused = [(cell.name, cell.entrant.label) for cell in cells if cell.key not in open_cells]
        if reused:
            print(f"Reused {len(reused)} of {len(cells)} scores stored in {out}", file=sys.stderr)
        _finish(cells, open_cells, store, team, "Scoring", progress)

        settings["files"] = {plan.name: {"plan": plan.key, "cells": {}} for plan in plans}
        for cell in cells:
            settings["files"][cell.name]["cells"][cell.entrant.label] = cell.key
        settings["references"] = dict.fromkeys(scenarios, reference) | _best_rivals(cells, store)
        store.write_settings(settings)
        comparison = _comparison(store, settings)
        comparison.reused = reused
        if store.folder:
            with waiting("writing tables and figures"):
                comparison.save(store.folder)
    return comparison


def load_benchmark(folder: str | Path) -> Comparison:
    """The results of a finished benchmark.

    Args:
        folder: the `out` of `benchmark`, from this or any earlier release.

    Examples:
        >>> suite = mcra_gym.grid(load=0.1)
        >>> _ = mcra_gym.benchmark(["A1"], suite, "runs/a1", slots=2000, workers=1)
        >>> len(mcra_gym.load_benchmark("runs/a1").rows)
        2
    """
    store = Store(Path(folder))
    settings = store.read_settings()
    if "files" not in settings:
        raise InputError(f"the benchmark in {folder} is unfinished: run its command again")
    return _comparison(store, settings)


def _open_jobs(jobs: Sequence[Plan | Cell], store: Store) -> dict[str, Plan | Cell]:
    return {job.key: job for job in jobs if not job.accepts(store.get(job.key))}


def _finish(
    jobs: Sequence[Plan | Cell],
    open_jobs: dict[str, Plan | Cell],
    store: Store,
    team: Workers,
    title: str,
    progress: bool,
) -> None:
    """Run the open jobs on the workers, and then here those that could not reach one."""
    left = dict(open_jobs)
    with progress_bar(title, len(jobs), progress) as show:

        def keep(key: str, content: dict[str, Any] | None) -> None:
            if content is not None:
                store.put(key, content)
                del left[key]
                show(len(jobs) - len(left))

        show(len(jobs) - len(left))
        for outcome in team.run(run_job, [job for job in left.values() if job.travels]):
            keep(*outcome)
        if left and team.are_several:
            print(
                f"{title}: {len(left)} of {len(jobs)} jobs run in this process, because workers "
                "cannot get a true copy of their controller or traffic function",
                file=sys.stderr,
            )
        for job in list(left.values()):
            keep(*run_here(run_job, job))


def _best_rivals(cells: list[Cell], store: Store) -> dict[str, str | None]:
    """For each scenario with auditions, the label with the least cost in them.

    One that jams when it is scored gives way to the next, or the others would have no ratio.
    """
    best: dict[str, str | None] = {cell.name: None for cell in cells if cell.auditions}
    heard = [(_stored(store, cell.key), cell) for cell in cells if cell.auditions]
    sound = [e for e in heard if e[0].get("audition") is not None and e[0]["result"]["stable"]]
    for _, cell in sorted(sound, key=lambda entry: entry[0]["audition"]):
        best[cell.name] = best[cell.name] or cell.entrant.label
    return best


def _how_to_resume(out: str | Path | None, overwrite: bool) -> str:
    if out is None:
        return "repeat it with --out (out= in Python), which keeps finished cells to resume from"
    return f"to resume from the cells in {out}, repeat it{' without --overwrite' * overwrite}"


def _comparison(store: Store, settings: dict[str, Any]) -> Comparison:
    outcomes = []
    for name, files in settings["files"].items():
        plan = _stored(store, files["plan"])
        bound, is_loose = plan["bound"], plan.get("bound_is_loose", False)
        for entry in settings["controllers"]:
            cell = _stored(store, files["cells"][entry["label"]])
            result = cell["result"] and Result.from_dict(cell["result"])
            note = cell["error"] or cell["note"]
            label, group = entry["label"], entry["group"]
            outcomes.append(Outcome(name, label, group, result, bound, note, is_loose))
    return Comparison(outcomes, settings)


def _stored(store: Store, key: str) -> dict[str, Any]:
    if (content := store.get(key)) is None:
        raise InputError(f"{store.folder} has lost cells/{key}.json: run the benchmark again")
    return content
