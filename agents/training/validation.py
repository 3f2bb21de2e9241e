"""Scores a model while it trains, keeps the best one, and writes checkpoints."""

import io
import math
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from mcra_gym.evaluation import evaluate
from mcra_gym.evaluation.result import UndecidedWarning
from mcra_gym.evaluation.settling import settling_time
from mcra_gym.scenario import Scenario
from mcra_gym.support import storage
from mcra_gym.theory.bound import scenario_bound

from ..folders import CHECKPOINT, MODEL
from .recipes import VALIDATION_SEED, Recipe

_LONGEST_WARMUP = 2000
CHECKPOINT_SECONDS = 30


def validation_backlog(controller: Any, recipe: Recipe) -> float:
    """The geometric mean cost over the recipe's validation scenarios; infinite unless stable."""

    def backlog(scenario: Scenario) -> float:
        warmup = None if scenario.schedule else min(settling_time(scenario), _LONGEST_WARMUP)
        with warnings.catch_warnings(action="ignore", category=UndecidedWarning):
            result = evaluate(
                controller,
                scenario=scenario,
                slots=recipe.evaluation_slots,
                seed=VALIDATION_SEED,
                warmup=warmup,
            )
        return (result.cost or result.cost_ci[1] or 1e-300) if result.stable else math.inf

    # A list, since the mean would hide the errors of a lazy one behind its own.
    return statistics.geometric_mean([backlog(each) for each in recipe.validation_scenarios()])


def validation_bound(recipe: Recipe) -> float | None:
    """The same mean of the feasible bound, where every scenario has one."""
    bounds = [scenario_bound(point) for point in recipe.validation_scenarios()]
    return statistics.geometric_mean(filter(None, bounds)) if all(bounds) else None


def is_validation_due(recipe: Recipe, curve: list[list[float]], steps: int) -> bool:
    return steps >= (len(curve) + 1) * recipe.steps / recipe.evaluations


def validate(controller: Any, recipe: Recipe, curve: list[list[float]], steps: int) -> bool:
    """Add a point to `curve`, and say whether this model is the one to keep."""
    backlog = validation_backlog(controller, recipe)
    is_best = backlog <= min((score for _, score in curve), default=math.inf)
    curve.append([steps, backlog])
    return is_best or recipe.keep_last


class ValidationCallback(BaseCallback):
    """The learning curve is an attribute of the model, so a checkpoint holds both or neither."""

    def __init__(self, recipe: Recipe, folder: Path, on_progress: Callable[[int], None]) -> None:
        super().__init__()
        self.recipe, self.folder, self.on_progress = recipe, folder, on_progress
        self._saved_at = time.monotonic()

    @property
    def curve(self) -> list[list[float]]:
        """[steps, validation backlog] of each evaluation."""
        curve: list[list[float]] = vars(self.model).setdefault("validation_curve", [])
        return curve

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        # Between two rollouts the weights and the optimizer are never half updated.
        steps = self.model.num_timesteps
        self.on_progress(steps)
        if is_validation_due(self.recipe, self.curve, steps):
            self._validate()
        elif time.monotonic() - self._saved_at > CHECKPOINT_SECONDS:
            self._save(CHECKPOINT)

    def _on_training_end(self) -> None:
        self._validate()
        self.logger.dump(self.model.num_timesteps)

    def _validate(self) -> None:
        is_kept = validate(self.model, self.recipe, self.curve, self.model.num_timesteps)
        if math.isfinite(backlog := self.curve[-1][1]):
            self.logger.record("validation/backlog", backlog)
        if is_kept:
            self._save(MODEL)
        self._save(CHECKPOINT)

    def _save(self, name: str) -> None:
        saved = io.BytesIO()  # torch would turn a full disk into a RuntimeError
        self.model.save(saved)
        with storage.atomically(self.folder / name) as partial:
            partial.write_bytes(saved.getbuffer())
        self._saved_at = time.monotonic()
