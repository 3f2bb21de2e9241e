"""The commands that train agents and export them."""

import argparse
import tomllib
from pathlib import Path
from typing import Any

import mcra_gym
from mcra_gym.cli.inputs import OVERWRITE, input_files
from mcra_gym.cli.options import (
    SWITCH,
    add_command,
    add_scenario_flags,
    add_worker_flags,
    number,
    scenario_keywords,
)
from mcra_gym.support import storage
from mcra_gym.support.checks import InputError

_ALGORITHMS = (
    "ppo (the default), counterfactual (the default with a receiver), a2c, sac, dqn, "
    "recurrent-ppo, evolution or imitation"
)
_RECIPES = "default, universal, generalist, anywhere, cancellation, a scenario's name, or a .toml"
_FLAGS_ONLY = ("out", "seeds", "resume", "overwrite", "workers", "cluster", "trace", "benchmark")


def add_commands(commands: Any) -> None:
    parser = add_command(commands, train)
    parser.set_defaults(command="")
    add = parser.add_argument
    add("--out", metavar="DIR", required=True, help="for the model, its settings, logs and scores")
    add("--algorithm", metavar="NAME", help=_ALGORITHMS)
    add("--recipe", metavar="NAME", help=_RECIPES)
    add("--steps", type=number, help="of training (from the recipe)")
    add("--seeds", "--seed", type=number, nargs="+", metavar="N", help="one training for each (0)")
    add(
        "--set",
        dest="settings",
        action="append",
        metavar="NAME=VALUE",
        help="change the recipe, as in lanes=256 or hyperparameters.gamma=0.5",
    )
    add("--start-from", metavar="AGENT", help="go on from Universal's weights, or those like them")
    add("--resume", help="go on from the folder's checkpoints", **SWITCH)
    add(
        "--benchmark",
        action=argparse.BooleanOptionalAction,
        help="close by scoring the agent beside its rivals (the default)",
    )
    add_worker_flags(parser)
    add = parser.add_argument_group("ranges that each episode draws from").add_argument
    for name in ("channels", "utilization", "load", "error-prob"):
        add(f"--over-{name}", type=number, nargs=2, metavar=("LOW", "HIGH"))
    add_scenario_flags(parser, load="utilization 0.7")

    parser = add_command(commands, export)
    add = parser.add_argument
    add("model", help="a training folder, an agent file or an SB3 .zip (loading it runs code)")
    add(
        "--out",
        metavar="FILE",
        required=True,
        help="a .json, which gets an .npz beside it, or an .onnx",
    )
    add("--channels", type=number, metavar="M", help="for a .zip with discrete or law actions")
    for name in ("delay", "interval"):
        add(f"--feedback-{name}", type=number, metavar="SLOTS", help="for a graph of Universal")
    add("--overwrite", **OVERWRITE)


def train(settings: tuple[str, ...] = (), **options: Any) -> None:
    """Train an agent, and score it beside the paper's controllers and the strongest rivals."""
    for setting in settings:
        _apply(setting, options)
    run_training = mcra_gym.agents.train  # first, since this names a missing extra
    out = Path(options["out"])
    outputs = mcra_gym.agents.training.runs.outputs_in([out, *out.glob("seed-*/")])
    storage.check_outputs(
        outputs, input_files((), options), overwrite=True
    )  # train judges the rest
    if (comparison := run_training(**scenario_keywords(options))) is None:
        print(f"Wrote the model and curve.png to {options['out']}; --resume adds the scores")
        return
    for table in comparison.tables():
        table.show()
    print(f"Wrote the model, curve.png and scores to {options['out']}")
    print(comparison.verdict("agent"))


def export(model: str, out: str, **options: Any) -> None:
    """Write a policy as plain weights that run without torch, or a recurrent agent as ONNX."""
    files = [out, Path(out).with_suffix(".npz") if Path(out).suffix == ".json" else None]
    storage.check_outputs(files, input_files([model], options), "overwrite" in options)
    path = mcra_gym.agents.export_agent(model, out, **options)
    print(f"Wrote {path}" + " and its .npz" * (path.suffix == ".json"))


def _apply(setting: str, options: dict[str, Any]) -> None:
    path, equals, text = setting.partition("=")
    *tables, name = path.strip().split(".")
    if not equals or tables not in ([], ["hyperparameters"], ["practice"]):
        raise InputError(f"--set takes NAME=VALUE or hyperparameters.NAME=VALUE, got {setting!r}")
    if not tables and name in _FLAGS_ONLY:
        raise InputError(f"{name} is no part of a recipe: use the flag --{name}")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text  # a bare word
    (options.setdefault(tables[0], {}) if tables else options)[name] = value
