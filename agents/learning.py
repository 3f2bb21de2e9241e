"""One training run: one recipe, one seed, one folder."""

import functools
import operator
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from mcra_gym import checks, storage
from mcra_gym.checks import InputError

from .curriculum import TrainingVecEnv
from .export import export_agent
from .folders import AGENT, CHECKPOINT, FORMAT_VERSION, RUN, read_run
from .recipes import ALGORITHMS, Recipe
from .validation import Supervisor

_LOG_LINES = 200


class Job(NamedTuple):
    recipe: Recipe
    seed: int
    folder: Path
    command: str | None


def learn(job: Job, on_progress: Callable[[int], None] = lambda steps: None) -> list[list[float]]:
    """Train, or go on from the folder's checkpoint. Returns the learning curve."""
    recipe, seed, folder, command = job
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the networks are small, and more threads only contend
    try:
        started = time.monotonic()
        model = _resumed_model(job) if (folder / CHECKPOINT).exists() else new_model(recipe, seed)
        storage.make_folder(folder)
        run = read_run(folder) if (folder / RUN).exists() else {}
        run = {
            "recipe": recipe.describe(),
            "seed": seed,
            "max_channels": recipe.training_scenario().max_channels,
            "command": command,
            "versions": storage.versions(),
        } | run
        storage.write_document(folder / RUN, "training", FORMAT_VERSION, run)
        if model.num_timesteps < recipe.steps:
            _fit(model, job, on_progress)
            run["seconds"] = round(time.monotonic() - started)
            storage.write_document(folder / RUN, "training", FORMAT_VERSION, run)
    finally:
        torch.set_num_threads(threads)
    if recipe.algorithm != "recurrent-ppo":
        export_agent(folder, folder / AGENT, overwrite=True)
    curve: list[list[float]] = model.validation_curve
    return curve


def new_model(recipe: Recipe, seed: int) -> Any:
    hyperparameters = dict(recipe.hyperparameters)
    if recipe.decay_learning_rate and "learning_rate" in hyperparameters:
        # Made of the standard library alone, so that the saved model opens anywhere.
        rate = checks.real_number("learning_rate", hyperparameters["learning_rate"], 0)
        hyperparameters["learning_rate"] = functools.partial(operator.mul, rate)
    env, policy = TrainingVecEnv(recipe, seed), ALGORITHMS[recipe.algorithm][2]
    try:
        return _algorithm(recipe)(policy, env, seed=seed, device="cpu", **hyperparameters)
    except (TypeError, AssertionError) as error:
        raise InputError(f"{recipe.algorithm} refuses these hyperparameters: {error}") from error


def _resumed_model(job: Job) -> Any:
    env = TrainingVecEnv(job.recipe, job.seed)
    try:
        model = _algorithm(job.recipe).load(job.folder / CHECKPOINT, env, device="cpu")
    except Exception as error:
        raise InputError(f"cannot resume from {job.folder / CHECKPOINT}: {error!r}") from error
    # Loading reseeds with the first seed, which would replay the episodes already learned from.
    fresh = np.random.SeedSequence([job.seed, model.num_timesteps]).generate_state(1)
    model.set_random_seed(int(fresh[0]))
    return model


def _fit(model: Any, job: Job, on_progress: Callable[[int], None]) -> None:
    model.tensorboard_log = str(job.folder / "tensorboard")
    rollout = getattr(model, "n_steps", None) and model.n_steps * job.recipe.lanes
    per_line = rollout or job.recipe.episode_steps  # off-policy algorithms count episodes
    model.learn(
        job.recipe.steps - model.num_timesteps,
        callback=Supervisor(job.recipe, job.folder, on_progress),
        log_interval=max(job.recipe.steps // (per_line * _LOG_LINES), 1),
        reset_num_timesteps=False,
    )
    for writer in model.logger.output_formats:
        writer.close()


def _algorithm(recipe: Recipe) -> Any:
    module, name, *_ = ALGORITHMS[recipe.algorithm]
    return getattr(checks.optional_module(module, "train"), name)
