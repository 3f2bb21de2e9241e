"""The flags that give an SB3 `.zip` its environment, in every command that takes a controller."""

import argparse
import contextlib
import sys
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

import mcra_gym
from mcra_gym.registration import ENVIRONMENTS
from mcra_gym.support.calls import Call, parse_call
from mcra_gym.support.checks import InputError

COMMANDS = ("evaluate", "benchmark", "record", "watch", "control", "export")

_DEVICES = "devices"  # stands for their environments, which have no id in Gymnasium
_NO_STATISTICS = "none"
_CONTROLLER_ARGUMENTS = ("controller", "controllers", "model")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("an SB3 .zip", conflict_handler="resolve").add_argument
    add(
        "--env",
        metavar="ID",
        help="that of its training, with any keywords: MCRA-Train-v1, 'MCRA-v0(load=0.2)', "
        f"module:ID for one that your module registers with its wrappers, or {_DEVICES}",
    )
    add("--normalizer", metavar="FILE", help=f"what its VecNormalize saved, or {_NO_STATISTICS}")


def apply_flags(options: dict[str, Any]) -> None:
    """Take the flags out of a command's `options`, and load each `.zip` there as they say."""
    env_id, normalizer = options.pop("env", None), options.pop("normalizer", None)
    if env_id is None and normalizer is None:
        return
    argument = next(name for name in _CONTROLLER_ARGUMENTS if name in options)
    is_list = isinstance(options[argument], list)
    names = options[argument] if is_list else [options[argument]]
    paths = [name for name in names if name and mcra_gym.agents.folders.is_model_file(Path(name))]
    if not paths:
        raise InputError("--env and --normalizer apply only to a model whose path ends in .zip")
    if len(paths) > 1 and normalizer not in (None, _NO_STATISTICS):
        raise InputError("statistics belong to one model: `mcra export` each with its --normalizer")
    with contextlib.redirect_stdout(sys.stderr):  # whatever a user's module prints is no result
        env = None if env_id is None else _bring_env(env_id, options)
        loaded = {path: _load(path, env, normalizer) for path in paths}
    sources = [loaded.get(name, name) for name in names]
    options[argument] = sources if is_list else sources[0]


def _bring_env(text: str, options: dict[str, Any]) -> Any:
    """Make the environment. Its system becomes the command's, unless that names another."""
    call = parse_call(text) or Call(text, (), {})
    if call.positional:
        raise InputError(f"--env takes only keywords, as in 'MCRA-v0(channels=16)', got {text}")
    sizes = {}
    if call.name.removeprefix("mcra_gym:") in (*ENVIRONMENTS, _DEVICES):
        # The spaces depend on these. Of a grid's values, the first is taken.
        given = (name for name in ("channels", "population") if options.get(name) is not None)
        sizes = {name: np.ravel(options[name])[0] for name in given}
    env = _make(call.name, sizes | call.keywords)
    scenario = getattr(getattr(env, "unwrapped", env), "scenario", None)
    has_own_system = scenario not in (None, mcra_gym.make_scenario(**sizes))
    if has_own_system and options.get("scenario", "") is None and options.get("suite") is None:
        options["scenario"] = scenario
    return env


def _make(env_id: str, keywords: dict[str, Any]) -> Any:
    if env_id == _DEVICES:
        return mcra_gym.DeviceVectorEnv(**keywords)
    try:
        return gymnasium.make(env_id, **keywords)
    except (gymnasium.error.Error, ImportError, TypeError, ValueError) as error:
        raise InputError(f"cannot make the environment {env_id}: {error}") from error


def _load(path: str, env: Any, normalizer: str | None) -> str:
    from mcra_gym.control.loading import LoadedPath

    loaded, statistics = LoadedPath(path), False if normalizer == _NO_STATISTICS else normalizer
    loaded.controller = mcra_gym.agents.ModelPolicy(path, env, normalizer=statistics)
    return loaded
