"""Flags that several commands share. A flag left out leaves the Python default in force."""

import argparse
import inspect
import re
import sys
from collections.abc import Callable
from typing import Any, NoReturn

from mcra_gym.scenario import NAMED_SCENARIOS, make_scenario
from mcra_gym.scenario.options import KEYWORDS, PAPER_KEYWORDS
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError
from mcra_gym.traces import DATE_ORDERS, HOLDS, UNITS, read_trace

CONTROLLER_HELP = (
    "a name (H1, HK, A1, AK, AK-plain, Rivest, Bayes, Planner, Fixed, A1-tuned, AK-tuned, "
    "Fixed-tuned, PPO) with any literal arguments, as in 'Fixed(p=0.5)', a training folder, "
    "an agent's .json, module:Class, or an SB3 .zip (which runs code)"
)
SWITCH: dict[str, Any] = {"action": "store_true", "default": None}

_TRACE_OPTIONS = sorted(inspect.signature(read_trace).parameters.keys() - {"path", "channels"})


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


def number(text: str) -> float:
    """A whole number stays exact, and 1e6 is accepted for one."""
    try:
        return int(text)
    except ValueError:
        return float(text)


def add_command(commands: Any, run: Callable[..., None]) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        run.__name__, help=run.__doc__, description=run.__doc__
    )
    parser.set_defaults(run=run)
    return parser


def add_worker_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--workers", type=number, metavar="N", help="local processes (all cores)")
    parser.add_argument("--cluster", metavar="ADDRESS", help="run on this Dask scheduler instead")
    parser.add_argument("--overwrite", help="replace the results in the folder", **SWITCH)
    parser.add_argument("--quiet", dest="progress", action="store_false", help="no progress bar")


def add_scenario_flags(
    parser: argparse.ArgumentParser, several: bool = False, load: str = "0.1"
) -> None:
    """With `several`, --scenario and the paper's flags take lists, which span a grid."""
    add = parser.add_argument_group("scenario").add_argument
    axis: dict[str, Any] = {"nargs": "+"} if several else {}
    add("--scenario", metavar="NAME", help=f"start from: {', '.join(NAMED_SCENARIOS)}", **axis)
    for name, (default, kind, symbol, text) in KEYWORDS.items():
        form: dict[str, Any] = {"type": str if kind.type is str else number, "metavar": symbol}
        if kind.type is bool:
            form = SWITCH
        elif kind.is_pair:
            form |= {"nargs": "+"} if default else {"nargs": 2, "metavar": ("LOW", "HIGH")}
        elif name in (*PAPER_KEYWORDS, "utilization"):
            form |= axis
        shown = (
            ""
            if default is None or kind.type is bool
            else f" ({load if name == 'load' else default})"
        )
        add(f"--{name.replace('_', '-')}", help=text + shown, **form)

    add = parser.add_argument_group("recorded traffic").add_argument
    add("--trace", metavar="FILE", help="a log of packets or counts: text, JSON, gzip or .xlsx")
    add("--slot-length", type=float, metavar="SECONDS", help="needed for a row per packet")
    add("--column", metavar="NAME", help="the name or position of the times or counts")
    add("--unit", choices=UNITS, help="of that column")
    add("--holds", choices=HOLDS, help="what that column holds")
    add("--delimiter", metavar="CHARACTER", help="between cells, or tab or space")
    add("--decimal", metavar="CHARACTER", help="the decimal mark")
    add("--encoding", metavar="NAME", help="of the file, such as cp1252")
    add("--date-order", choices=DATE_ORDERS, help="of day, month and year")
    add("--overnight", action=argparse.BooleanOptionalAction, help="clock times pass midnight")
    add("--ragged", help="take cells by position, however many a row has", **SWITCH)
    add("--sheet", metavar="NAME", help="of a workbook, or a list in JSON")
    add("--fold-to", type=float, metavar="LOAD", help="wrap the log round until it has this load")
    add("--compress-to", type=float, metavar="LOAD", help="speed the log up until it has this load")


def scenario_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """`options`, with the flags that Python spells differently translated."""
    options = dict(options)
    if len(options.get("initial_backlog", ())) == 1:
        options["initial_backlog"] = options["initial_backlog"][0]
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
    sizing = {
        k: v[0] if isinstance(v, list) and k != "channel_range" else v for k, v in sizing.items()
    }
    options["traffic"] = read_trace(
        options.pop("trace"), channels=make_scenario(**sizing).channels, **reading
    )
    return options
