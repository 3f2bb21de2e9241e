"""One training run: one recipe, one seed, one folder."""

import contextlib
import copy
import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from mcra_gym.control.trained_system import FORMAT_VERSION, RUN
from mcra_gym.support import checks, storage
from mcra_gym.support.checks import InputError
from mcra_gym.support.generators import borrowed_generators
from mcra_gym.support.waiting import waiting

from ..folders import AGENT, CHECKPOINT, LEARNER_LOCK
from .curriculum import TrainingVecEnv
from .export import export_agent
from .layers import ACTIVATION_LAYERS
from .learners.fitting import fit_learner, new_learner
from .paired_env import TwinVecEnv
from .recipes import ALGORITHMS, PAIRED, Recipe, make_recipe
from .validation import ValidationCallback

_LOG_LINES = 200


class TrainingRun(NamedTuple):
    recipe: Recipe
    seed: int
    all_seeds: list[int]  # of the training that this run is part of
    folder: Path
    command: str | None

    def dry_run(self) -> None:
        """Raise whatever the recipe would raise up to its first update."""
        with _reproducibly():
            if self.recipe.has_own_learner:
                new_learner(self.recipe, self.seed)
                return
            model = new_model(self.recipe, self.seed)
            with _reporting_bad_hyperparameters(self.recipe):
                steps = getattr(model, "learning_starts", 0) + 4 * self.recipe.lanes
                model.learn(min(steps, self.recipe.steps))


def learn(
    run: TrainingRun, on_progress: Callable[[int], None] = lambda steps: None
) -> tuple[int, list[list[float]]]:
    """Train, or go on from the folder's checkpoint. Returns the seed and the learning curve."""
    with storage.exclusive(run.folder, LEARNER_LOCK):
        return run.seed, _learn(run, on_progress)


def _learn(run: TrainingRun, on_progress: Callable[[int], None]) -> list[list[float]]:
    recipe, folder = run.recipe, run.folder
    if not (folder / RUN).exists():
        record = {
            "recipe": recipe.describe(),
            "seed": run.seed,
            "all_seeds": run.all_seeds,
            "max_channels": recipe.training_scenario().max_channels,
            "command": run.command,
            "versions": storage.versions(),
        }
        storage.write_document(folder / RUN, "training", FORMAT_VERSION, record)
    with _reproducibly():
        if recipe.has_own_learner:
            return fit_learner(recipe, run.seed, folder, on_progress)
        is_started = (folder / CHECKPOINT).exists()
        model = _resumed_model(run) if is_started else new_model(recipe, run.seed)
        if model.num_timesteps < recipe.steps:
            with storage.naming(folder / "tensorboard"):  # the other writes name their files
                _fit(model, run, on_progress)
    on_progress(recipe.steps)
    if recipe.algorithm != "recurrent-ppo":
        export_agent(folder, folder / AGENT, overwrite=True)
    return list(model.validation_curve)


@waiting("timing a training")
def environment_share(steps: int = 200_000) -> float:
    """The share of the default recipe's training time that its environment takes.

    Args:
        steps: for how many to train.

    Examples:
        >>> 0 < mcra_gym.agents.environment_share(steps=8192) < 1
        True
    """
    with _reproducibly():
        model = new_model(make_recipe(), seed=0).learn(1)
        env_step, spent = model.env.step, []

        def timed_step(actions: Any) -> Any:
            started = time.perf_counter()
            outcome = env_step(actions)
            spent.append(time.perf_counter() - started)
            return outcome

        model.env.step = timed_step
        started = time.perf_counter()
        model.learn(steps)
        return sum(spent) / (time.perf_counter() - started)


@contextlib.contextmanager
def _reproducibly() -> Iterator[None]:
    """Let one thread at a time use the global generators, or a seed would not decide the result."""
    with borrowed_generators():
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # the networks are small, so more only contend
        try:
            yield
        finally:
            torch.set_num_threads(threads)


def new_model(recipe: Recipe, seed: int) -> Any:
    hyperparameters = copy.deepcopy(recipe.hyperparameters)  # SB3 edits them
    if recipe.decay_learning_rate and "learning_rate" in hyperparameters:
        # It stops at zero when the last rollout overshoots, and unpickles without this package.
        rate = checks.real_number("learning_rate", hyperparameters["learning_rate"], 0)
        hyperparameters["learning_rate"] = functools.partial(np.interp, xp=(0, 1), fp=(0, rate))
    if isinstance(hyperparameters.get("train_freq"), list):  # TOML and JSON have no tuples
        hyperparameters["train_freq"] = tuple(hyperparameters["train_freq"])
    policy_kwargs = dict(hyperparameters.get("policy_kwargs", {}))
    if isinstance(activation := policy_kwargs.get("activation_fn"), str):
        layer = ACTIVATION_LAYERS[checks.one_of("activation_fn", activation, ACTIVATION_LAYERS)]
        hyperparameters["policy_kwargs"] = policy_kwargs | {"activation_fn": layer}
    if isinstance(spread := policy_kwargs.get("log_std_init"), list):  # one for p and one for K
        hyperparameters["policy_kwargs"] |= {"log_std_init": torch.tensor(spread)}
    env, policy = _new_env(recipe, seed), ALGORITHMS[recipe.algorithm][2]
    algorithm = _algorithm(recipe)
    with _reporting_bad_hyperparameters(recipe):
        return algorithm(policy, env, seed=seed, device="cpu", **hyperparameters)


def _new_env(recipe: Recipe, seed: int) -> Any:
    return (TwinVecEnv if recipe.reward == PAIRED else TrainingVecEnv)(recipe, seed)


@contextlib.contextmanager
def _reporting_bad_hyperparameters(recipe: Recipe) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise InputError(f"{recipe.algorithm} refuses these hyperparameters: {error}") from error


def _resumed_model(run: TrainingRun) -> Any:
    env = _new_env(run.recipe, run.seed)
    try:
        model = _algorithm(run.recipe).load(run.folder / CHECKPOINT, env, device="cpu")
    except Exception as error:
        raise InputError(f"cannot resume from {run.folder / CHECKPOINT}: {error!r}") from error
    # Loading reseeds with the first seed, which would replay the episodes already learned from.
    fresh = np.random.SeedSequence([run.seed, model.num_timesteps]).generate_state(1)
    model.set_random_seed(int(fresh[0]))
    return model


def _fit(model: Any, run: TrainingRun, on_progress: Callable[[int], None]) -> None:
    model.tensorboard_log = str(run.folder / "tensorboard")
    rollout = getattr(model, "n_steps", None) and model.n_steps * model.n_envs
    per_line = rollout or run.recipe.episode_steps  # off-policy algorithms count episodes
    model.learn(
        run.recipe.steps - model.num_timesteps,
        callback=ValidationCallback(run.recipe, run.folder, on_progress),
        log_interval=max(run.recipe.steps // (per_line * _LOG_LINES), 1),
        reset_num_timesteps=False,
    )
    for writer in model.logger.output_formats:
        writer.close()


def _algorithm(recipe: Recipe) -> Any:
    module, name, *_ = ALGORITHMS[recipe.algorithm]
    return getattr(checks.optional_module(module, "train"), name)
