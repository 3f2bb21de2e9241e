"""Tells by their content whether saved `VecNormalize` statistics belong to a saved model."""

from typing import Any

import numpy as np

from .transforms import Normalize

_ROUNDING = 2e-6  # that float32 observations leave in a sum of three


def gave_last(saved: Any, observations: Any) -> bool:
    """Whether `observations` are the last that the normalizer handed to its model."""
    original = getattr(saved, "old_obs", None)
    if not isinstance(original, np.ndarray):
        return False
    normalize = Normalize.of(saved)
    return np.array_equal(normalize(original) if normalize else original, observations)


def gave_before_last_step(saved: Any, observations: Any) -> bool:
    """Whether it handed out `observations` one step before it was saved.

    A callback runs after the environment's step and before the model stores the new observations,
    so the statistics that it saves are one update ahead of the model that it saves.
    """
    normalize, batch = Normalize.of(saved), getattr(saved, "old_obs", None)
    if not normalize or not isinstance(batch, np.ndarray) or not _fits(normalize, observations):
        return False
    mean, variance, count = (getattr(saved.obs_rms, name) for name in ("mean", "var", "count"))
    if saved.training:  # undo the update by the last batch
        if len(batch) != len(observations) or (earlier := count - len(batch)) < 1:
            return False
        mean = (count * mean - len(batch) * batch.mean(axis=0).astype(float)) / earlier
        between_batches = np.square(batch.mean(axis=0) - mean) * earlier * len(batch) / count
        squares = count * variance - len(batch) * batch.var(axis=0) - between_batches
        variance = squares.clip(0) / earlier
    deviation = np.sqrt(variance + normalize.epsilon)
    return _restoring_error(observations, mean, deviation, normalize.clip) < _ROUNDING


def is_copy_of_step(saved: Any, model: Any) -> bool:
    """Whether these are the statistics of the model's step, as an evaluation environment has them.

    Such a copy is frozen, and lacks the last batch, so that its last update cannot be undone.
    """
    normalize, observations = Normalize.of(saved), getattr(model, "_last_obs", None)
    if not normalize or saved.training or not _fits(normalize, observations):
        return False
    updates = round(normalize.statistics.count) / model.n_envs
    if updates != model.num_timesteps / model.n_envs + 1:  # the first reset is an update too
        return False
    error = _restoring_error(
        observations, normalize.statistics.mean, normalize.deviation, normalize.clip
    )
    return bool(error < 5 / updates)  # an update moves the statistics by about 1 / updates


def _fits(normalize: Normalize, observations: Any) -> bool:
    is_batch = isinstance(observations, np.ndarray)
    return is_batch and observations.shape[1:] == normalize.statistics.mean.shape


def _restoring_error(observations: Any, mean: Any, deviation: Any, clip: float) -> float:
    """How far from possible the normalized `observations` are when these statistics restore them.

    The idle, single and collided channels add up to a whole number: M, or 1 if they are shares.
    """
    scores = observations.reshape(len(observations), -1)[:, :3]
    unclipped = scores[(abs(scores) < clip).all(axis=1)]
    totals = (unclipped * deviation.ravel()[:3] + mean.ravel()[:3]).sum(axis=1)
    errors = abs(totals - totals.round()) / totals.round().clip(1)
    return float(errors.max()) if len(errors) else np.inf
