"""The command `mcra`. A user's mistake ends in one line, and never in a traceback."""

import argparse
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import mcra_gym
from mcra_gym.cli import agents, benchmarks, control, figures, models, scoring
from mcra_gym.cli.options import Parser
from mcra_gym.support.checks import InputError
from mcra_gym.support.terminal import any_encoding

__all__ = ["build_parser", "main"]


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    if "" not in sys.path:
        sys.path.append("")  # finds module:Class in the current folder, but shadows nothing
    try:
        with any_encoding(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            options = vars(build_parser().parse_args(arguments))
            command = options.pop("run")
            if "command" in options:
                options["command"] = shlex.join(["mcra", *arguments])
            models.apply_flags(options)
            command(**{name: value for name, value in options.items() if value is not None})
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        print(f"mcra: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("mcra: interrupted; finished scores and checkpoints are kept", file=sys.stderr)
        return 130
    return 0


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(prog="mcra", description="Multi-channel random access with replicas.")
    parser.add_argument("--version", action="version", version=f"mcra-gym {mcra_gym.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    scoring.add_commands(commands)
    benchmarks.add_commands(commands)
    figures.add_commands(commands)
    agents.add_commands(commands)
    control.add_commands(commands)
    for name in models.COMMANDS:
        models.add_flags(commands.choices[name])
    return parser


def _show_warning(message: Warning | str, *context: Any, **more: Any) -> None:
    print(f"mcra: warning: {message}", file=sys.stderr)
