"""Finds the statistics of `VecNormalize`, which a saved model does not hold."""

import os
import pickle
import re
import warnings
from pathlib import Path
from typing import Any

from mcra_gym.support.checks import InputError

from . import matching
from .evidence import PASS_ENV, may_have_had_normalizer, saw_changed_observations
from .transforms import Normalize
from .wrappers import WrapperWarning, Wrapping

_ARRAY_PARTS = ("_frombuffer", "_reconstruct", "dtype", "ndarray", "scalar")


def missing_normalizer(model: Any, path: Path | None, wrapping: Wrapping, env: Any) -> Any:
    """The statistics that `model` needs and `env` lacks: those beside its `.zip`, or a message."""
    last = getattr(model, "_last_obs", None)
    if fresh := _fresh_normalizer(model, wrapping, env):
        if fresh.name != "VecNormalize":
            raise InputError(
                f"the {fresh.name} of this env is new: set its obs_rms to that of the training"
            )
        is_certain = True
    elif wrapping.has_normalizer:
        return None
    else:
        is_certain = last is not None and not wrapping.observations
        if is_certain and not saw_changed_observations(model):
            return None
    advice = 'pass mcra_gym.agents.ModelPolicy(model, normalizer="statistics.pkl")'
    if path:
        found = _statistics_near(path)
        if normalizer := _matching_statistics(found, path, model):
            return normalizer
        advice = f"save them as {path.with_name(f'{path.stem}_vecnormalize.pkl')}, or {advice}"
        if found:
            advice += f" (nothing ties {', '.join(file.name for file in found)} to this model)"
    if is_certain:
        raise InputError(
            f"{path or 'the model'} was trained on changed observations. If VecNormalize changed "
            f"them, it needs the statistics that VecNormalize.save writes: {advice}. "
            f"For another wrapper, {PASS_ENV}"
        )
    if may_have_had_normalizer(model):
        warnings.warn(
            "the model seems to have been trained under VecNormalize, and is scored without its "
            f"statistics: {advice}. If it had none, or norm_obs=False, pass normalizer=False",
            WrapperWarning,
            stacklevel=1,
        )
    return None


def _fresh_normalizer(model: Any, wrapping: Wrapping, env: Any) -> Normalize | None:
    """A normalizer that was made anew for a trained model, and has seen at most a reset."""
    is_trained = hasattr(model, "get_env") and model.num_timesteps > 0
    if not is_trained or (env is model.get_env() and model._last_obs is not None):
        return None
    transforms = (
        transform for transform in wrapping.observations if isinstance(transform, Normalize)
    )
    one_reset = getattr(env, "num_envs", 1) + 1
    return next(
        (transform for transform in transforms if transform.statistics.count < one_reset), None
    )


def set_normalizer(wrapping: Wrapping, normalizer: Any, shape: tuple[int, ...]) -> None:
    """Put `normalizer` in the place of the environment's `VecNormalize`, or else outermost."""
    if isinstance(normalizer, str | os.PathLike):
        normalizer = _read_statistics(Path(normalizer))
    if normalizer is not False and not hasattr(normalizer, "norm_obs"):
        raise InputError(f"normalizer must be a VecNormalize or its file, got {normalizer!r}")
    transforms, new = wrapping.observations, Normalize.of(normalizer) if normalizer else None
    place = len(transforms)
    for index, transform in enumerate(transforms):
        if transform.name == "VecNormalize":
            place = index
            shape = transform.statistics.mean.shape if isinstance(transform, Normalize) else shape
    if new and new.statistics.mean.shape != shape:
        raise InputError(
            f"the statistics have the shape {new.statistics.mean.shape}, and the observations "
            f"{shape}. If VecNormalize lay under another wrapper, {PASS_ENV}"
        )
    transforms[place : place + 1] = [new] if new else []


def _read_statistics(path: str | Path) -> Any:
    """The attributes of a saved `VecNormalize`. Nothing in the file is run."""
    try:
        with Path(path).open("rb") as file:
            if b"VecNormalize" not in file.read(200):  # a pickle begins with its class
                raise ValueError("VecNormalize.save did not write it")
            file.seek(0)
            saved = _ArrayUnpickler(file).load()
        Normalize.of(saved)
    except Exception as error:
        raise InputError(f"cannot read VecNormalize statistics from {path}: {error}") from error
    return saved


def _matching_statistics(found: dict[Path, Any], path: Path, model: Any) -> Any:
    """The saved `VecNormalize` that belongs to `model`, by the surest sign that there is."""
    last = getattr(model, "_last_obs", None)
    for gave in (matching.gave_last, matching.gave_before_last_step):
        for saved in found.values():
            if gave(saved, last):
                return saved
    # CheckpointCallback puts the word in the middle, as in rl_model_vecnormalize_500_steps.pkl.
    named = [
        saved
        for file, saved in found.items()
        if file.parent == path.parent
        and re.sub("(?i)[-_.]vec[-_]?normalize", "", file.stem) in (path.stem, path.name)
    ]
    likely = named or [saved for saved in found.values() if matching.is_copy_of_step(saved, model)]
    return likely[0] if len(likely) == 1 else None


def _statistics_near(path: Path) -> dict[Path, Any]:
    """Those beside the model `path`, and in the folder of its name, where RL Zoo puts them."""
    found = {}
    for file in sorted({*path.parent.glob("*.pkl"), *path.with_suffix("").glob("*.pkl")}):
        try:
            found[file] = _read_statistics(file)
        except InputError:
            continue
    return found


class _InertObject:
    """Stands in for every class and function that a pickle names."""

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):
            vars(self).update(state)


class _ArrayUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        is_array_part = module.partition(".")[0] == "numpy" and name in _ARRAY_PARTS
        return super().find_class(module, name) if is_array_part else _InertObject
