"""Pairs a model with the environment in which it is scored, and checks that the two fit."""

import copy
import gc
import os
import sys
from pathlib import Path
from typing import Any

from mcra_gym.control.loading import model_behind
from mcra_gym.scenario.options import USUAL_CONTROLS
from mcra_gym.support.checks import InputError

from ...folders import check_model_file, run_of_model
from .archives import load_model
from .normalizers import check_normalizer, check_statistics, set_normalizer
from .wrappers import Wrapping, modes_of, read_wrapping, spaces_of


def held_env(source: Any) -> Any:
    """The environment of a model, or of the model whose policy or `predict` this is, or None."""
    return getattr(_model_of_policy(model_behind(source)), "env", None)


def pair(source: Any, env: Any, normalizer: Any) -> tuple[Any, Wrapping]:
    """The model or policy that `source` stands for, and what lies between it and the bare `env`."""
    if isinstance(source, str | os.PathLike):
        model, wrapping = _opened(Path(source), env)
    elif (model := model_behind(source)) is None:
        raise InputError(
            f"expected an SB3 model, its policy or its .zip, got {source!r}. "
            "A function goes in mcra_gym.agents.WrappedPolicy"
        )
    elif env is None:
        raise InputError(
            "this model holds no environment, so its modes and wrappers are unknown: pass "
            "mcra_gym.agents.ModelPolicy(model, env), with env made and wrapped as in training"
        )
    else:
        wrapping = read_wrapping(env)
    if type(getattr(model, "policy", model)).__name__.startswith("Maskable"):
        raise InputError(
            "scoring cannot replay action masks: call the model with its masks in a function, and "
            "pass mcra_gym.agents.WrappedPolicy(function, env), or for devices "
            "mcra_gym.SharedPolicy(function)"
        )
    if normalizer is not None:
        set_normalizer(wrapping, normalizer, model.observation_space.shape)
    trainer = _model_of_policy(model)
    if not _has_learned_in(trainer, env):
        _check_spaces(model, wrapping, env)
        check_normalizer(trainer, wrapping)
        if getattr(trainer, "num_timesteps", None) != 0:
            check_statistics(wrapping, getattr(env, "num_envs", 1))
    return model, wrapping


def _opened(path: Path, env: Any) -> tuple[Any, Wrapping]:
    """Every refusal that does not need the model comes first, since loading it runs code."""
    check_model_file(path, has_env=env is not None)
    if env is not None:
        wrapping = read_wrapping(env)
        return load_model(path), wrapping
    recipe = (run_of_model(path) or {})["recipe"]  # `mcra train` uses no wrappers
    model = load_model(path)
    spaces = copy.deepcopy(spaces_of(model))
    for space in spaces:
        vars(space).update(obs_mode=recipe["obs_mode"], action_mode=recipe["action_mode"])
        vars(space).setdefault("controls", USUAL_CONTROLS)
    return model, Wrapping(spaces)


def _check_spaces(model: Any, wrapping: Wrapping, env: Any) -> None:
    """Two modes can have equal spaces, so the names that a model's spaces carry must agree too."""
    made_for, modes = modes_of(spaces_of(model)), modes_of(wrapping.spaces)
    for name, mode in made_for.items():
        if modes.get(name, mode) != mode:
            raise InputError(
                f"the model was made for {name}={mode!r}, and its env has {modes[name]!r}: give "
                "it the env of its training. If it went on training in this one, set its "
                "observation_space and action_space to those of env"
            )
    if env is not None and spaces_of(env) != spaces_of(model):
        raise InputError(
            f"the model has the spaces {spaces_of(model)}, and env has {spaces_of(env)}: "
            "make and wrap env as in training"
        )


def _has_learned_in(model: Any, env: Any) -> bool:
    """Loading a model, or giving it another environment, discards its last observations."""
    has_learned = hasattr(model, "_logger")  # `learn` makes one, and `save` leaves it out
    return has_learned and model.env is env and model._last_obs is not None


def _model_of_policy(model: Any) -> Any:
    """The model whose `policy` this is, if it still exists. Only the model knows the env."""
    base = sys.modules.get("stable_baselines3.common.base_class")
    if base is None or model is None or hasattr(model, "get_env"):
        return model
    trainers = (each for each in gc.get_objects() if issubclass(type(each), base.BaseAlgorithm))
    return next((each for each in trainers if vars(each).get("policy") is model), model)
