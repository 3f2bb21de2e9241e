"""Runs a benchmark, or opens a stored one."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mcra_gym.benchmarking.comparison import ENERGY_OMITTED, Comparison, omits_energy
from mcra_gym.benchmarking.entrants import (
    BEST,
    PAPER_CONTROLLERS,
    PLANNER_OR_AK,
    default_references,
    make_entrants,
    rivals_in,
)
from mcra_gym.benchmarking.jobs import (
    HeldScenario,
    Job,
    ScoreJob,
    SetupJob,
    run_job,
    run_on_worker,
)
from mcra_gym.benchmarking.metrics import COST, checked_metric, has_score
from mcra_gym.benchmarking.rows import Outcome
from mcra_gym.benchmarking.store import Store
from mcra_gym.benchmarking.suites import make_suite
from mcra_gym.control.loading import controller_label
from mcra_gym.control.trained_system import system_for, trainings_among
from mcra_gym.evaluation import MAX_SLOTS, MIN_SLOTS, Result
from mcra_gym.scenario.coverage import ModelWarning
from mcra_gym.support import checks, storage
from mcra_gym.support.checks import InputError
from mcra_gym.support.parallel import Workers, check_workers
from mcra_gym.support.terminal import progress_bar
from mcra_gym.support.waiting import waiting

_RESUME = "--resume (resume=True in Python)"


def benchmark(
    controllers: Any = PAPER_CONTROLLERS,
    suite: str | Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    *,
    reference: Any = None,
    metric: str = COST,
    with_ak: bool = True,
    precision: float = 0.015,
    slots: int | None = None,
    seed: int = 0,
    deadline: int | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Comparison:
    """Score every controller in every scenario of `suite`, all on the same arrivals.

    Args:
        controllers: a list of whatever `load_controller` takes, or a mapping from labels to those
            or to lists of training seeds.
        suite: a suite's name, a `grid`, or a mapping from labels to scenarios. By default it is the
            system of any training folders among the controllers, and otherwise `paper`.
        out: a folder that keeps each finished score. A second call reuses those of a controller
            that is given by a shipped name or a file, or has a method `fingerprint()`. Any other
            is scored again. The result's `reused` and `scored_again` say which happened.
        reference: what ratios are to: a label, a controller's name, or `best`, which brings in the
            strongest rivals and takes the best real classical controller of each scenario. By
            default it is Planner in the scenarios that it covers, and AK in the others. With
            classes it is Priority-tuned, under barring ACB-tuned, and in a mixed suite `best`.
        metric: what the controllers are ranked, tuned and judged by: `cost`, `throughput`, `loss`,
            `delay`, `deadline_miss` or `age`.
        with_ak: whether AK is added to the controllers.
        precision: a scenario gets as many slots as make AK's interval about this share of its
            metric.
        slots: a fixed number of slots for each scenario instead.
        seed: with one seed, every controller meets the same arrivals.
        deadline: as for `evaluate`.
        workers: local processes; by default one for each core.
        cluster: the address of a Dask scheduler, to work there instead.
        resume: reuse the stored scores of all controllers, on your word that none has changed.
        overwrite: whether to discard what `out` holds.
        progress: whether to show a progress bar.

    Examples:
        >>> suite = mcra_gym.grid(utilization=[0.3, 0.5])
        >>> comparison = mcra_gym.benchmark(["A1"], suite, slots=20_000, workers=1)
        >>> comparison.standing("A1").mean > 1  # its backlog over Planner's
        True
    """
    precision = checks.real_number("precision", precision, 1e-4, 1)
    slots = None if slots is None else checks.whole_number("slots", slots, MIN_SLOTS, MAX_SLOTS)
    seed = checks.whole_number("seed", seed, 0)
    deadline = None if deadline is None else checks.whole_number("deadline", deadline, 1)
    if checks.flag("resume", resume) and overwrite:
        raise InputError("give resume or overwrite, not both")
    if resume and out is None:
        raise InputError("resume needs the folder to resume from: give --out (out= in Python)")
    workers = check_workers(workers, cluster)
    scenarios = make_suite(_default_suite(controllers) if suite is None else suite)
    metric = checked_metric(metric, deadline, scenarios.values())
    with_ak = checks.flag("with_ak", with_ak)
    if reference is None:
        references = default_references(scenarios, with_ak)
        reference, *others = set(references.values())
        if others:
            reference = BEST if any(each.classes for each in scenarios.values()) else PLANNER_OR_AK
    else:
        references = dict.fromkeys(scenarios, reference := controller_label(reference))
    goal = {"metric": metric, "deadline": deadline}
    entrants = make_entrants(controllers, reference, rivals_in(scenarios.values()), with_ak, goal)
    for scenario in scenarios.values():
        scenario.warn_if_overloaded()
    settings: dict[str, Any] = {
        "seed": seed,
        "slots": slots,
        "precision": precision,
        "deadline": deadline,
        "reference": reference,
        "metric": metric,
        "scenarios": {name: scenario.describe() for name, scenario in scenarios.items()},
        "controllers": [entrant.describe() for entrant in entrants],
        "versions": storage.versions(),
    }
    setups = [
        SetupJob(name, HeldScenario(scenario, name), slots, precision, metric, deadline)
        for name, scenario in scenarios.items()
    ]
    is_reusable = all(e.is_reusable for e in entrants) and all(s.is_reusable for s in setups)
    pool = Workers(workers, cluster, _how_to_resume(out, overwrite, is_reusable))
    if pool.would_send(len(setups) * len(entrants)):
        for entrant in entrants:
            entrant.snapshot.pack()
        for setup in setups:
            setup.scenario.snapshot.pack()
    store = Store(None if out is None else Path(out))
    with store.claimed(settings, overwrite):
        _run_jobs(setups, _pending(setups, store, resume), store, pool, "Preparing", progress)
        jobs = [
            ScoreJob(
                setup.name,
                setup.scenario,
                entrant,
                store[setup.key]["slots"],
                seed,
                deadline,
                reference,
                metric,
            )
            for setup in setups
            for entrant in entrants
        ]
        pending = _pending(sorted(jobs, key=lambda job: -job.slots), store, resume)
        reused, scored_again = _report_reuse(jobs, pending, store, resume)
        _run_jobs(jobs, pending, store, pool, "Scoring", progress)

        settings["files"] = {setup.name: {"setup": setup.key, "scores": {}} for setup in setups}
        for job in jobs:
            settings["files"][job.name]["scores"][job.entrant.label] = job.key
        settings["references"] = references | _best_rivals(jobs, store)
        store.write_settings(settings)
        comparison = _comparison(store, settings)
        comparison.reused, comparison.scored_again = reused, scored_again
        if store.folder:
            with waiting("writing tables and figures"):
                comparison.save(store.folder)
    _repeat_model_warnings([*setups, *jobs], store)
    return comparison


def load_benchmark(folder: str | Path) -> Comparison:
    """The results of a finished benchmark.

    Args:
        folder: the `out` of `benchmark`, from this or any earlier release.

    Examples:
        >>> suite = mcra_gym.grid(load=0.1)
        >>> _ = mcra_gym.benchmark(["A1"], suite, "runs/a1", slots=2000, workers=1)
        >>> mcra_gym.load_benchmark("runs/a1").controllers
        ['AK', 'A1', 'Planner']
    """
    store = Store(Path(folder))
    settings = store.read_settings()
    if "files" not in settings:
        raise InputError(f"the benchmark in {folder} is unfinished: run it again with {_RESUME}")
    if omits_energy(settings):
        checks.warn(f"in {folder}, {ENERGY_OMITTED}")
    return _comparison(store, settings)


def _default_suite(controllers: Any) -> str | dict[str, Any]:
    if not any(trainings_among(controllers)):
        return "paper"
    system = system_for(controllers, None, {})
    return {system.label(): system}


def _pending(jobs: Sequence[Job], store: Store, resume: bool) -> dict[str, Job]:
    """The jobs that must run, by their keys."""
    return {
        job.key: job
        for job in jobs
        if not ((resume or job.is_reusable) and job.is_done(store.get(job.key)))
    }


def _report_reuse(
    jobs: list[ScoreJob], pending: dict[str, Job], store: Store, resume: bool
) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """Say which stored scores are reused and which are scored again, as (scenario, label)."""
    reused, again, could_resume = [], [], False
    for job in jobs:
        pair, stored = (job.name, job.entrant.label), store.get(job.key)
        if job.key not in pending:
            reused.append(pair)
        elif stored or pair in store.earlier_scores:
            again.append(pair)
            could_resume |= job.is_done(stored)
    if reused:
        line = f"Reused {len(reused)} of {len(jobs)} scores stored in {store.folder}"
        print(line + ", as asked to resume" * resume, file=sys.stderr)
    if again:
        advice = f". If your code has not changed, {_RESUME} reuses its scores" * could_resume
        print(f"Scoring {len(again)} of {len(jobs)} again{advice}", file=sys.stderr)
    return reused, again


def _run_jobs(
    jobs: Sequence[Job],
    pending: dict[str, Job],
    store: Store,
    pool: Workers,
    title: str,
    progress: bool,
) -> None:
    for key in pending:  # or resuming an interrupted run would mix old scores with new ones
        store.discard(key)
    run = run_on_worker if pool.would_send(len(pending)) else run_job
    with progress_bar(title, len(jobs), progress) as show:
        show(done := len(jobs) - len(pending))
        for key, content in pool.run(run, list(pending.values())):
            store.put(key, content)
            show(done := done + 1)


def _best_rivals(jobs: list[ScoreJob], store: Store) -> dict[str, str | None]:
    """For each scenario, the label with the best metric in the selection runs.

    One that has no score in its scored run is passed over, since nothing has a ratio to it.
    """
    candidates = [job for job in jobs if job.has_selection_run]
    best: dict[str, str | None] = {job.name: None for job in candidates}
    scored = [
        job
        for job in candidates
        if store[job.key].get("selection_cost") is not None
        and has_score(Result.from_dict(store[job.key]["result"]), job.metric)
    ]
    for job in sorted(scored, key=lambda job: store[job.key]["selection_cost"]):
        best[job.name] = best[job.name] or job.entrant.label
    return best


def _repeat_model_warnings(jobs: list[Job], store: Store) -> None:
    """Give each warning about a model once, whichever jobs and processes it arose in."""
    categories = {kind.__name__: kind for kind in ModelWarning.__subclasses__()}
    found = {text: name for job in jobs for text, name in store[job.key]["model_warnings"].items()}
    for message, name in found.items():
        checks.warn(message, categories.get(name, ModelWarning))


def _how_to_resume(out: str | Path | None, overwrite: bool, is_reusable: bool) -> str:
    if out is None:
        return "repeat it with --out (out= in Python), which keeps finished scores to resume from"
    changes = ["without --overwrite"] * overwrite + [f"with {_RESUME}"] * (not is_reusable)
    return f"to resume from the scores in {out}, repeat it {' and '.join(changes)}".rstrip()


def _comparison(store: Store, settings: dict[str, Any]) -> Comparison:
    outcomes = []
    for name, files in settings["files"].items():
        setup = store[files["setup"]]
        bound, is_loose = setup["bound"], setup.get("bound_is_loose", False)
        why_not = setup.get("why_no_bound")
        if settings["metric"] != COST:
            bound, why_not = None, "it applies only to the cost"
        for entry in settings["controllers"]:
            score = store[files["scores"][entry["label"]]]
            result = score["result"] and Result.from_dict(score["result"])
            note = score["error"] or score["note"]
            label, group = entry["label"], entry["group"]
            outcomes.append(Outcome(name, label, group, result, bound, note, is_loose, why_not))
    return Comparison(outcomes, settings)
