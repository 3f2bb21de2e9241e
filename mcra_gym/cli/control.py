"""The command that lets a program in any language drive a controller over pipes."""

import argparse
import contextlib
import sys
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mcra_gym
from mcra_gym.cli.inputs import OVERWRITE, input_files
from mcra_gym.cli.options import SWITCH, add_command, add_scenario_flags, number, scenario_keywords
from mcra_gym.scenario.options import KEYWORDS, PublicOptions
from mcra_gym.support import storage
from mcra_gym.support.checks import InputError

if TYPE_CHECKING:
    from mcra_gym.station import BaseStation

_UNKNOWN = "unknown"
_CONDITIONS = ("load", "error_prob")  # which may be unknown
_PROTOCOL = (
    "It writes a line 'p K' for slot 0, and another for each line 'idle single collided delivered' "
    "that it reads. Under --channel-range, a fifth number is M of the next slot. "
    "The channels and the backoff follow K where they are among the --controls. With classes, each "
    "one's deliveries follow the four counts, and an answer has each one's announcement in turn."
)


def add_commands(commands: Any) -> None:
    parser = add_command(commands, control)
    parser.epilog = _PROTOCOL
    _add_public_flags(parser)
    add = parser.add_argument
    add("controller", nargs="?", help="as for mcra evaluate, but no oracle")
    add("--first-channels", type=number, metavar="M", help="of slot 0, under --channel-range")
    add("--in-force", help="write what applies in the coming slot, after any delay", **SWITCH)
    add("--save", metavar="FILE", help="write the station here when the command ends or is stopped")
    add("--overwrite", **OVERWRITE)
    add("--resume", metavar="FILE", help="go on from a saved station")
    add("--trusted", help="let that file run code, as a controller of your own needs", **SWITCH)


def control(
    in_force: bool = False, save: str | None = None, overwrite: bool = False, **options: Any
) -> None:
    """Run a controller on counts from standard input, and answer each line with p and K."""
    from mcra_gym.station.latency import frozen_heap
    from mcra_gym.station.lines import serve
    from mcra_gym.station.stopping import run_and_save

    if sys.stdin is None or sys.stdout is None:
        raise InputError("mcra control needs standard input and output, and one of them is closed")
    answers = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):  # whatever a controller prints is no answer
        if save:
            _check_save(Path(save), options, overwrite)
        station = _resumed(**options) if "resume" in options else _new_station(options)
        run = partial(serve, station, sys.stdin, answers, in_force)
        with frozen_heap():
            if save:
                run_and_save(run, station, save)
            else:
                run()


def _check_save(path: Path, options: dict[str, Any], overwrite: bool) -> None:
    """The station that is resumed may be saved in its own place."""
    inputs: list[Path | int] = [*input_files([options.get("controller")], options)]
    with contextlib.suppress(OSError):  # a stream need not have a file
        inputs.append(sys.stdin.fileno())
    is_resumed = "resume" in options and path.exists() and path.samefile(options["resume"])
    storage.check_outputs([path], inputs, overwrite or is_resumed)


def _new_station(options: dict[str, Any]) -> "BaseStation":
    from mcra_gym.control.trained_system import trainings_among

    if "controller" not in options:
        raise InputError("name a controller, or give --resume FILE")
    if "trusted" in options:
        raise InputError("--trusted applies only with --resume")
    if "trace" in options:
        raise InputError("--trace is hidden from a base station: say --load unknown")
    unknown = {name: None for name in _CONDITIONS if options.get(name) == _UNKNOWN}
    station = mcra_gym.BaseStation(**scenario_keywords(options) | unknown)
    if any(trainings_among(options["controller"])):
        _note(f"the system has {_system_text(station)}")
    return station


def _resumed(resume: str, trusted: bool = False, **options: Any) -> "BaseStation":
    if options:
        given = ", ".join(options)
        raise InputError(
            f"--resume takes the controller and its keywords from {resume}, got {given}"
        )
    station = mcra_gym.BaseStation.load(resume, trusted=trusted)
    _note(f"resuming {resume} at slot {station.slot}, with {_system_text(station)}")
    return station


def _system_text(station: "BaseStation") -> str:
    from mcra_gym.control.trained_system import keywords_text

    unknown = {name: _UNKNOWN for name in _CONDITIONS if getattr(station.setting, name) is None}
    described = station.setting._as_scenario().describe()
    for name, own in (station.setting.classes or {}).items():
        described["classes"][name]["load"] = _UNKNOWN if own.load is None else own.load
    return keywords_text(described | unknown)


def _note(text: str) -> None:
    print(f"mcra: {text}", file=sys.stderr)


def _add_public_flags(parser: argparse.ArgumentParser) -> None:
    """The hidden flags are still parsed, so that they can be refused with a reason."""
    add_scenario_flags(parser)
    shown = {
        "help",
        "scenario",
        "utilization",
        "classes",
        *(item.name for item in fields(PublicOptions)),
    }
    for flag in parser._actions:
        if flag.dest not in shown:
            flag.help = argparse.SUPPRESS
        elif flag.dest in _CONDITIONS:
            flag.type, flag.help = number_or_unknown, f"{KEYWORDS[flag.dest].help} ({_UNKNOWN})"


def number_or_unknown(text: str) -> Any:
    return text if text == _UNKNOWN else number(text)
