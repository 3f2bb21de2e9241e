"""Flags that several commands share. A flag left out leaves the Python default in force."""

import argparse
import dataclasses
import re
import sys
from collections.abc import Callable
from typing import Any, NoReturn

import mcra_gym
from mcra_gym.cli.axes import Axis
from mcra_gym.cli.axes import number as number
from mcra_gym.scenario import NAMED_SCENARIOS
from mcra_gym.scenario.options import KEYWORDS, NAMES
from mcra_gym.support import checks
from mcra_gym.support.calls import parse_call
from mcra_gym.support.checks import InputError
from mcra_gym.traces import DATE_ORDERS, HOLDS, UNITS
from mcra_gym.traces.reading import Options

CONTROLLER_HELP = (
    "a name (H1, HK, A1, AK, AK-plain, Rivest, Bayes, Planner, Fixed, ACB, Proportional, Priority, "
    "HK-coded, Universal, Learned, PPO, AK-blind, Bayes-blind, A1-tuned, AK-tuned, Fixed-tuned, "
    "ACB-tuned, Proportional-tuned, Priority-tuned) with any "
    "literal arguments, as in 'Fixed(p=0.5)', a training folder, an agent's .json, module:Class, "
    "or an SB3 .zip (which runs code)"
)
SWITCH: dict[str, Any] = {"action": "store_true", "default": None}

_SHARED: dict[str, dict[str, Any]] = {
    "--seed": {"type": number, "help": "of all random numbers (0)"},
    "--deadline": {"type": number, "metavar": "SLOTS", "help": "report the share dropped or later"},
    "--json": {"help": "print one JSON object", **SWITCH},
    "--precision": {"type": number, "help": "relative half-width of AK's interval"},
}
_AXES_HELP = (
    "Each flag takes several values, which span a grid: --feedback-delay 0 2 4, "
    "--errors-as-collisions off on, --channel-range 5:15 8:12, --controls p p,replicas. "
    "Two plain numbers are one pair, and names without a comma are one choice of controls. "
    "Name the controllers before these flags."
)
_CLASS_HELP = (
    "a traffic class, as in --class 'urgent(load=0.04, weight=20)' --class 'bulk(load=0.17)'. It "
    "changes that class of a scenario that has classes"
)
_CLASS = re.compile(r"(.+?)(\(\s*\w+\s*=.*)", re.DOTALL)
_TRACE_OPTIONS = sorted(
    ["fold_to", "compress_to", *(field.name for field in dataclasses.fields(Options))]
)


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(allow_abbrev=False, **settings)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        options, unknown = super().parse_known_args(args, namespace)
        if unknown:
            flag = re.sub("=.*", "", unknown[0])
            hint = checks.suggestion(flag, self._option_string_actions)
            if flag == "--gamma":
                hint = " The paper's γ is --error-prob (error_prob in Python)."
            self.error(f"unknown argument {flag}.{hint}")
        return options, unknown

    def error(self, message: str) -> NoReturn:
        print(f"{self.prog}: error: {message} (see {self.prog} --help)", file=sys.stderr)
        sys.exit(2)


def add_command(
    commands: Any, run: Callable[..., None], shared: str = ""
) -> argparse.ArgumentParser:
    """A command with those of the `_SHARED` flags that `shared` lists."""
    parser: argparse.ArgumentParser = commands.add_parser(
        run.__name__, help=run.__doc__, description=run.__doc__
    )
    parser.set_defaults(run=run)
    for flag in shared.split():
        parser.add_argument(flag, **_SHARED[flag])
    return parser


def add_worker_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workers", type=number, metavar="N", help="local processes (all cores)")
    parser.add_argument("--cluster", metavar="ADDRESS", help="run on this Dask scheduler instead")
    parser.add_argument("--overwrite", help="replace the results in the folder", **SWITCH)
    parser.add_argument("--quiet", dest="progress", action="store_false", help="no progress bar")


def add_scenario_flags(
    parser: argparse.ArgumentParser, several: bool = False, load: str = "0.1"
) -> None:
    """With `several`, every flag takes a list, and the lists span a grid."""
    add = parser.add_argument_group("scenario", _AXES_HELP if several else None).add_argument
    axis: dict[str, Any] = {"nargs": "+"} if several else {}
    add("--scenario", metavar="NAME", help=f"start from: {', '.join(NAMED_SCENARIOS)}", **axis)
    add("--class", dest="classes", action="append", metavar="CLASS", help=_CLASS_HELP)
    for name, (default, kind, symbol, text) in KEYWORDS.items():
        if name == "classes":
            continue
        form: dict[str, Any] = {"type": str if kind.type is str else number, "metavar": symbol}
        if several:
            metavar = "on|off" if kind.type is bool else "LOW:HIGH" if kind.is_pair else symbol
            form = {"action": Axis, "kind": kind, "metavar": metavar}
        elif kind.type is bool:
            form = SWITCH
        elif kind is NAMES:
            form = {"nargs": "+", "metavar": symbol}
        elif kind.is_pair:
            form |= {"nargs": "+"} if default else {"nargs": 2, "metavar": ("LOW", "HIGH")}
        shown = (
            ""
            if default is None or kind.type is bool
            else f" ({load if name == 'load' else default})"
        )
        add(f"--{name.replace('_', '-')}", help=text + shown, **form)

    add = parser.add_argument_group("recorded traffic").add_argument
    add("--trace", metavar="FILE", help="a log of packets or counts: text, JSON, .xlsx, Parquet")
    add("--slot-length", type=float, metavar="SECONDS", help="needed for a row per packet")
    add("--column", metavar="NAME", help="the name or position of the times or counts")
    add("--unit", choices=UNITS, help="of that column")
    add("--holds", choices=HOLDS, help="what that column holds")
    add("--pattern", metavar="REGEX", help="picks the lines of packets, and its group the time")
    add("--zone", metavar="NAME", help="of times that have none, such as Europe/Berlin")
    add("--delimiter", metavar="CHARACTER", help="between fields, or tab or space")
    add("--decimal", metavar="CHARACTER", help="the decimal mark")
    add("--encoding", metavar="NAME", help="of the file, such as cp1252")
    add("--date-order", choices=DATE_ORDERS, help="of day, month and year")
    add("--overnight", action=argparse.BooleanOptionalAction, help="clock times pass midnight")
    add("--ragged", help="take fields by position, however many a row has", **SWITCH)
    add("--sheet", metavar="NAME", help="of a workbook, a list in JSON, or a file in a ZIP archive")
    add("--fold-to", type=float, metavar="LOAD", help="wrap the log round until it has this load")
    add("--compress-to", type=float, metavar="LOAD", help="speed the log up until it has this load")


def _class_keywords(text: str) -> dict[str, Any]:
    match = _CLASS.fullmatch(text)
    if not (match and (call := parse_call(f"class{match[2]}"))):
        raise InputError(f"cannot read --class {text!r}: write it like 'urgent(load=0.04)'")
    return {f"{match[1].strip()}.{keyword}": value for keyword, value in call.keywords.items()}


def scenario_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """`options`, with the flags that Python spells differently translated."""
    options = dict(options)
    for text in options.pop("classes", ()):
        options |= _class_keywords(text)
    for name, option in KEYWORDS.items():
        if option.kind.is_pair and isinstance(options.get(name), list) and len(options[name]) == 1:
            options[name] = options[name][0]
    reading = {name: options.pop(name) for name in _TRACE_OPTIONS if name in options}
    if "trace" not in options:
        if reading:
            raise InputError(f"--{next(iter(reading)).replace('_', '-')} applies only with --trace")
        return options
    if "traffic" in options:
        raise InputError("give --trace or --traffic, not both")
    sizing = {
        name: options[name] for name in ("scenario", "channels", "channel_range") if name in options
    }
    first, *_ = mcra_gym.grid(**sizing).values()
    path = options.pop("trace")
    options["traffic"] = mcra_gym.read_trace(path, channels=first.channels, **reading)
    return options
