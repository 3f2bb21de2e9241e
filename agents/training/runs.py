"""`train`: from a recipe to scored agents."""

import contextlib
import itertools
import json
import os
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mcra_gym.benchmarking import Comparison, runner
from mcra_gym.benchmarking.entrants import BEST, PAPER_CONTROLLERS, RIVALS
from mcra_gym.benchmarking.suites import has_users_draw
from mcra_gym.control.trained_system import RUN
from mcra_gym.support import checks, storage
from mcra_gym.support.checks import InputError
from mcra_gym.support.parallel import check_workers, run_jobs
from mcra_gym.support.terminal import progress_bar
from mcra_gym.support.waiting import waiting

from ..folders import FILES, LEARNER_LOCK, read_run, seed_folders
from .figures import save_learning_curve
from .learning import TrainingRun, learn
from .recipes import Recipe, make_recipe, stored_recipe
from .validation import validation_backlog, validation_bound

_SCORES = "scores"


def train(
    out: str | Path,
    algorithm: str | None = None,
    recipe: str | Path | None = None,
    *,
    seeds: int | Iterable[int] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    benchmark: bool = True,
    workers: int | None = None,
    cluster: str | None = None,
    progress: bool = True,
    command: str | None = None,
    **changes: Any,
) -> Comparison | None:
    """Train in the folder `out`, and score the agent beside the strongest rivals on fresh seeds.

    Args:
        out: the folder of the checkpoints, the agent file and the scores.
        algorithm: by default `counterfactual` where it suits, as with a receiver, and else `ppo`.
        recipe: a name or a TOML file.
        seeds: one, or several, which train in parallel in `out`/seed-N.
        resume: go on from the checkpoints and scores in `out`. Alone, it also takes the settings
            from there.
        overwrite: whether to discard what `out` holds.
        benchmark: whether to score the agent. If not, it returns None, and `resume` scores later.
        workers: local processes, for the seeds and the scores; by default one for each core.
        cluster: the address of a Dask scheduler, to work there instead.
        progress: whether to show a progress bar.
        command: the command line to note in `run.json`.
        **changes: fields of a recipe, or keywords of `Scenario`.

    Examples:
        >>> mcra_gym.agents.train("runs/spread", scenario="lossy", seeds=[0, 1])  # doctest: +SKIP
    """
    out = Path(out)
    benchmark = checks.flag("benchmark", benchmark)
    if resume and overwrite:
        raise InputError("give resume or overwrite, not both")
    earlier = _stored_runs(out) if resume else []
    changes = {name: value for name, value in changes.items() if value is not None}
    if earlier and not (algorithm or recipe or changes):
        full_recipe = stored_recipe(earlier[0]["recipe"])
    else:
        full_recipe = make_recipe(algorithm, recipe, **changes)
    if seeds is None:
        seeds = earlier[0]["all_seeds"] if earlier else 0
    seeds = storage.without_numpy(seeds)
    listed = seeds if isinstance(seeds, Iterable) and not isinstance(seeds, str) else [seeds]
    seeds = list(dict.fromkeys(checks.whole_number("seed", seed, 0, 2**32 - 1) for seed in listed))
    checks.whole_number("the number of seeds", len(seeds), 1, 1000)
    runs = [
        TrainingRun(
            full_recipe, seed, seeds, out / f"seed-{seed}" if len(seeds) > 1 else out, command
        )
        for seed in seeds
    ]
    workers = check_workers(workers, cluster)
    if not earlier:  # which passed this, and may have started from weights that have changed since
        with waiting("trying the recipe"):
            runs[0].dry_run()  # so that a bad recipe costs no earlier results
    with storage.exclusive(out):
        _claim(out, runs, _stored_runs(out) if resume else [], overwrite)
        _save_curves(out, full_recipe, _learn_all(runs, workers, cluster, progress))
        return _score(out, full_recipe, workers, progress) if benchmark else None


def outputs_in(folders: Iterable[Path]) -> list[Path]:
    """What earlier trainings, or their users, have put under the names that a training writes."""
    names = (*FILES, "tensorboard", _SCORES)
    paths = (folder / name for folder in dict.fromkeys(folders) for name in names)
    return [path for path in paths if os.path.lexists(path)]


@waiting("drawing the learning curve")
def _save_curves(out: Path, recipe: Recipe, curves: dict[int, list[list[float]]]) -> None:
    lines = [
        f"{seed},{steps},{backlog}\n" for seed, curve in curves.items() for steps, backlog in curve
    ]
    storage.write_text(out / "curve.csv", "".join(["seed,steps,validation_backlog\n", *lines]))
    save_learning_curve(
        out / "curve.png", curves, validation_backlog("AK", recipe), validation_bound(recipe)
    )


def _score(out: Path, recipe: Recipe, workers: int | None, progress: bool) -> Comparison:
    controllers = {name: name for name in PAPER_CONTROLLERS + RIVALS} | {"agent": str(out)}
    suite = {scenario.label(): scenario for scenario in recipe.validation_scenarios()}
    folder, slots = out / _SCORES, 4 * recipe.evaluation_slots
    # Workers may refuse a user's code, which must not come to light only after the training.
    has_users_code = any(s.receiver or has_users_draw(s.describe()) for s in suite.values())
    options: dict[str, Any] = {
        "reference": BEST,
        "slots": slots,
        "workers": 1 if has_users_code else workers,
        "progress": progress,
    }
    if folder.exists():
        try:
            # `_claim` has seen to it that a user's receiver or traffic is unchanged.
            return runner.benchmark(controllers, suite, folder, resume=True, **options)
        except InputError:  # they are of another release or agent, or of the user's own benchmark
            _set_aside(folder)
    return runner.benchmark(controllers, suite, folder, **options)


def _set_aside(scores: Path) -> None:
    with storage.exclusive(scores):  # which refuses them if they are in use
        names = (Path(f"{scores}-{number}") for number in itertools.count(1))
        kept = next(name for name in names if not os.path.lexists(name))
    scores.rename(kept)
    print(f"The scores in {scores} cannot be reused, and are kept in {kept}", file=sys.stderr)


def _learn_all(
    runs: list[TrainingRun], workers: int | None, cluster: str | None, progress: bool
) -> dict[int, list[list[float]]]:
    if len(runs) == 1 and cluster is None:
        with progress_bar("Training", runs[0].recipe.steps, progress) as show:
            return dict([learn(runs[0], show)])
    curves: dict[int, list[list[float]]] = {}
    runs = [run._replace(folder=run.folder.absolute()) for run in runs]
    with progress_bar("Training seeds", len(runs), progress) as show:
        for seed, curve in run_jobs(learn, runs, workers, cluster):
            curves[seed] = curve
            show(len(curves))
    return dict(sorted(curves.items()))


def _stored_runs(out: Path) -> list[dict[str, Any]]:
    return [read_run(run) for run in ([out] if (out / RUN).exists() else seed_folders(out))]


def _claim(
    out: Path, runs: list[TrainingRun], resumed: list[dict[str, Any]], overwrite: bool
) -> None:
    """Make sure that training in `out` replaces nothing unasked."""
    recipe, seeds = runs[0].recipe, runs[0].all_seeds
    wanted = json.loads(storage.to_json(recipe.describe())) | {"seeds": seeds}
    del wanted["receiver_source"]  # the same receiver may be given in another way
    for run in resumed:
        found = run["recipe"] | {"seeds": run["all_seeds"]}
        # A field that is newer than the folder has its default there.
        found = {name: getattr(Recipe, name, None) for name in wanted} | found
        then, now = found["system"].get("receiver"), wanted["system"].get("receiver")
        if then and (receiver := recipe.scenario().receiver):
            if not receiver.is_described_by(then):
                raise InputError(
                    f"cannot resume {out}: its receiver was edited or replaced. It was trained "
                    f"with {then}, and this is {now}. Restore the receiver, or start anew with "
                    "--overwrite"
                )
            found["system"] = found["system"] | {"receiver": now}
        if differing := [name for name in wanted if wanted[name] != found[name]]:
            raise InputError(
                f"cannot resume {out} with other settings: its {differing[0]} is "
                f"{found[differing[0]]!r}, not {wanted[differing[0]]!r}"
            )
    taken = outputs_in([out, *seed_folders(out), *(run.folder for run in runs)])
    if taken and not (resumed or overwrite):
        raise InputError(
            f"{taken[0]} exists: choose another folder, or pass --resume or --overwrite"
        )
    with contextlib.ExitStack() as locks:
        for folder in (out, *out.glob("seed-*/")):
            if (folder / LEARNER_LOCK).exists():
                locks.enter_context(storage.exclusive(folder, LEARNER_LOCK))
            storage.remove_partials(folder, *FILES)
        for path in taken if overwrite else ():
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
