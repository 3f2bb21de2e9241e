"""Gives a model the statistics of its `VecNormalize`, which a saved model does not hold."""

import os
import pickle
from pathlib import Path
from typing import Any

import numpy as np

from mcra_gym.support.checks import InputError

from .transforms import CustomNormalize, Normalize, normalizing
from .wrappers import Wrapping

_GIVE_STATISTICS = (
    "give the statistics that VecNormalize.save wrote, as in mcra_gym.agents.ModelPolicy(model, "
    'env, normalizer="statistics.pkl"), or --normalizer FILE on the command line'
)
_ARRAY_PARTS = {
    ("numpy", "dtype"),
    ("numpy", "ndarray"),
    *(
        (f"numpy.{core}.{module}", name)
        for core in ("core", "_core")  # before and since NumPy 2
        for module, name in (
            ("multiarray", "_reconstruct"),
            ("multiarray", "scalar"),
            ("numeric", "_frombuffer"),
        )
    ),
}


def check_normalizer(model: Any, wrapping: Wrapping) -> None:
    """Refuse if the model shows that `wrapping` lacks its `VecNormalize`, or that it had none."""
    if not wrapping.has_normalizer and _had_normalizer(model):
        raise InputError(
            f"the model was trained under VecNormalize, and its env has none: {_GIVE_STATISTICS}. "
            "If it had norm_obs=False, pass normalizer=False, or --normalizer none"
        )
    is_trained_on_policy = hasattr(model, "rollout_buffer") and model.num_timesteps > 0
    is_scaled = any(transform.name == "VecNormalize" for transform in wrapping.observations)
    if is_scaled and is_trained_on_policy and not _had_normalizer(model):
        raise InputError("the model was trained without VecNormalize: give it no statistics")


def check_statistics(wrapping: Wrapping, lanes: int) -> None:
    """Refuse statistics that were made anew for a trained policy, and have seen at most a reset."""
    for transform in wrapping.observations:
        if isinstance(transform, Normalize | CustomNormalize) and transform.count < lanes + 1:
            advice = "set its obs_rms to that of the training"
            if transform.name == "VecNormalize":
                advice = _GIVE_STATISTICS
            raise InputError(f"the {transform.name} of this env is new: {advice}")


def set_normalizer(wrapping: Wrapping, normalizer: Any, shape: tuple[int, ...] | None) -> None:
    """Put `normalizer` in the place of the environment's `VecNormalize`, or else outermost."""
    if isinstance(normalizer, str | os.PathLike):
        normalizer = _read_statistics(Path(normalizer))
    if normalizer is not False and not hasattr(normalizer, "norm_obs"):
        raise InputError(f"normalizer must be a VecNormalize or its file, got {normalizer!r}")
    transforms, new = wrapping.observations, normalizing(normalizer) if normalizer else []
    place = len(transforms)
    for index, transform in enumerate(transforms):
        if transform.name == "VecNormalize":
            place = index
            shape = transform.statistics.mean.shape if isinstance(transform, Normalize) else shape
    if new and isinstance(new[0], Normalize) and new[0].statistics.mean.shape != shape:
        raise InputError(
            f"the statistics have the shape {new[0].statistics.mean.shape}, and the observations "
            f"{shape}. If VecNormalize lay under another wrapper, give env one in that place"
        )
    transforms[place : place + 1] = new
    wrapping.has_normalizer = True


def _had_normalizer(model: Any) -> bool:
    """Whether that is certain. An off-policy model that was loaded with an env shows nothing."""
    if getattr(model, "_vec_normalize_env", None) is not None:
        return True
    original = getattr(model, "_last_original_obs", None)
    if original is None or not hasattr(model, "replay_buffer"):
        return original is not None  # an on-policy model keeps these only under VecNormalize
    last, space = model._last_obs, model.observation_space
    if not isinstance(last, np.ndarray):
        return False
    return not _are_within(space, last) and _are_within(space, original)


def _are_within(space: Any, observations: Any) -> bool:
    return bool((space.low <= observations).all() and (observations <= space.high).all())


def _read_statistics(path: Path) -> Any:
    """The attributes of a saved `VecNormalize`. Nothing in the file is run."""
    try:
        with path.open("rb") as file:
            saved = _ArrayUnpickler(file).load()
        if not isinstance(saved, _SavedNormalizer) or isinstance(vars(saved).get("obs_rms"), dict):
            raise ValueError(
                "it holds no plain VecNormalize. For a subclass or Dict observations, open it "
                "with VecNormalize.load and give that"
            )
        normalizing(saved)
    except Exception as error:
        raise InputError(f"cannot read VecNormalize statistics from {path}: {error}") from error
    return saved


class _InertObject:
    """Stands in for every class and function that a pickle names."""

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):
            vars(self).update(state)


class _SavedNormalizer(_InertObject):
    """Stands in for `VecNormalize` itself."""


class _ArrayUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) in _ARRAY_PARTS:
            return super().find_class(module, name)
        is_normalizer = module.startswith("stable_baselines3.") and name == "VecNormalize"
        return _SavedNormalizer if is_normalizer else _InertObject
