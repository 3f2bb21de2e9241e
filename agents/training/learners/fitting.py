"""One run of a learner in its folder: validation, checkpoints and the agent file."""

import importlib
import pickle
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mcra_gym.support import storage
from mcra_gym.support.checks import InputError

from ...folders import AGENT, LEARNER
from ..recipes import ALGORITHMS, Recipe
from ..validation import CHECKPOINT_SECONDS, is_validation_due, validate
from .base import Learner
from .universal import UniversalLearner


def new_learner(recipe: Recipe, seed: int) -> Learner:
    module, name, *_ = ALGORITHMS[recipe.algorithm]
    kind = (
        UniversalLearner if recipe.is_universal else getattr(importlib.import_module(module), name)
    )
    try:
        learner: Learner = kind(recipe, seed, **recipe.hyperparameters)
    except TypeError as error:
        raise InputError(f"{recipe.algorithm} refuses these hyperparameters: {error}") from error
    return learner


def fit_learner(
    recipe: Recipe, seed: int, folder: Path, on_progress: Callable[[int], None]
) -> list[list[float]]:
    """Train, or go on from the folder's checkpoint. Returns the learning curve."""
    checkpoint = folder / LEARNER
    learner = _resumed(checkpoint, recipe) if checkpoint.exists() else new_learner(recipe, seed)
    # A resumed run must not replay the episodes already learned from.
    learner.connect(int(np.random.SeedSequence([seed, learner.num_timesteps]).generate_state(1)[0]))
    curve, saved_at = learner.validation_curve, time.monotonic()
    while learner.num_timesteps < recipe.steps:
        learner.improve()
        steps = learner.num_timesteps
        on_progress(min(steps, recipe.steps))
        is_due = steps >= recipe.steps or is_validation_due(recipe, curve, steps)
        if is_due and validate(learner.controller(), recipe, curve, steps):
            _write_agent(learner, seed, folder / AGENT)
        if is_due or time.monotonic() - saved_at > CHECKPOINT_SECONDS:
            with storage.atomically(checkpoint) as partial:
                partial.write_bytes(pickle.dumps(learner))
            saved_at = time.monotonic()
    return curve


def _resumed(checkpoint: Path, recipe: Recipe) -> Learner:
    try:
        learner: Learner = pickle.loads(checkpoint.read_bytes())
    except Exception as error:
        raise InputError(f"cannot resume from {checkpoint}: {error!r}") from error
    learner.recipe = recipe
    return learner


def _write_agent(learner: Learner, seed: int, path: Path) -> None:
    recipe = learner.recipe
    description = {
        "max_channels": recipe.training_scenario().max_channels,
        "algorithm": recipe.algorithm,
        "steps": learner.num_timesteps,
        "recipe": recipe.describe(),
        "seed": seed,
        "versions": storage.versions(),
    }
    learner.write(path, description)
