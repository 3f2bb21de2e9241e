"""The commands that run controllers. Each imports its machinery when it runs, so help is quick."""

from collections.abc import Sequence
from typing import Any

import mcra_gym
from mcra_gym import storage
from mcra_gym.calls import Call
from mcra_gym.checks import InputError, whole_number
from mcra_gym.cli.options import (
    CONTROLLER_HELP,
    SWITCH,
    add_command,
    add_scenario_flags,
    add_worker_flags,
    number,
    scenario_keywords,
)
from mcra_gym.keywords import KEYWORDS


def add_commands(commands: Any) -> None:
    seed: dict[str, Any] = {"type": number, "help": "of the arrivals and the channel (0)"}
    deadline: dict[str, Any] = {
        "type": number,
        "metavar": "SLOTS",
        "help": "report the share delivered later",
    }

    parser = add_command(commands, evaluate, "evaluate")
    parser.add_argument("controller", help=CONTROLLER_HELP)
    parser.add_argument("--slots", type=number, help="measured, over all runs (1,000,000)")
    parser.add_argument("--seed", **seed)
    parser.add_argument(
        "--warmup", type=number, metavar="SLOTS", help="of each run (from the load)"
    )
    parser.add_argument("--device-delays", help="report delay percentiles", **SWITCH)
    parser.add_argument("--deadline", **deadline)
    parser.add_argument("--json", help="print one JSON object", **SWITCH)
    add_scenario_flags(parser)

    parser = add_command(commands, benchmark, "benchmark")
    parser.add_argument(
        "controllers",
        nargs="*",
        help=f"each {CONTROLLER_HELP}; by default the paper's four and the strongest rivals",
    )
    parser.add_argument(
        "--reference",
        metavar="NAME",
        help="ratios are to this controller (AK), or to the best classical one with `best`, "
        "which is the default if no controller is named",
    )
    parser.add_argument(
        "--suite",
        help="paper (the default), realistic, wide or anywhere; scenario flags span your own",
    )
    parser.add_argument("--out", metavar="DIR", help="for results; run the command again to resume")
    parser.add_argument(
        "--precision", type=number, help="relative half-width of AK's interval (0.015)"
    )
    parser.add_argument("--slots", type=number, help="for each cell, instead of a precision")
    parser.add_argument("--seed", **seed)
    parser.add_argument("--deadline", **deadline)
    add_worker_flags(parser)
    add_scenario_flags(parser, several=True)

    parser = add_command(commands, tune, "tune")
    parser.add_argument("controller", help="a name, such as A1, AK or Fixed, or module:Class")
    parser.add_argument(
        "--range",
        dest="ranges",
        nargs=3,
        action="append",
        metavar=("NAME", "LOW", "HIGH"),
        help="search this argument here, instead of where its class says",
    )
    parser.add_argument("--effort", type=number, help="multiplies the slots simulated (1)")
    parser.add_argument("--seed", type=number, help="of the search (0)")
    parser.add_argument("--json", help="print one JSON object", **SWITCH)
    parser.add_argument("--quiet", dest="progress", action="store_false", help="no progress bar")
    add_scenario_flags(parser)

    parser = add_command(commands, reproduce, "reproduce")
    parser.add_argument(
        "--out", metavar="DIR", required=True, help="for the figures and their data"
    )
    parser.add_argument(
        "--precision", type=number, help="relative half-width of AK's interval (0.03)"
    )
    parser.add_argument("--slots", type=number, help="for each point, instead of a precision")
    parser.add_argument("--seed", **seed)
    add_worker_flags(parser)

    parser = add_command(commands, watch, "watch")
    parser.add_argument("controllers", nargs="+", help=f"each {CONTROLLER_HELP}")
    parser.add_argument("--slots", type=number, help="to show (200)")
    parser.add_argument("--seed", **seed)
    parser.add_argument(
        "--gif", metavar="FILE", help="save a GIF instead of showing the terminal view"
    )
    add_scenario_flags(parser)

    parser = add_command(commands, speed, "speed")
    parser.add_argument("--rounds", type=number, default=15, help="of each measurement (15)")
    parser.add_argument(
        "--training", action="store_true", help="also the environment's share of a training"
    )


def evaluate(controller: str, json: bool = False, **options: Any) -> None:
    """Score one controller in one scenario."""
    from mcra_gym.terminal import Table

    fields = mcra_gym.evaluate(controller, **scenario_keywords(options)).to_dict()
    if json:
        print(storage.to_json(fields))
        return
    scenario = _text(fields.pop("scenario"))
    title = f"{fields.pop('controller')}{' (oracle)' * fields.pop('oracle')} with {scenario}"
    if trace := fields.pop("trace"):
        title += f"\nThe trace has {_text(trace)}"
    rows, status = [], fields.pop("status")
    for name, value in fields.items():
        if status != "ok" and name in ("backlog", "delay"):
            rows.append([name, status, ""])
        elif value is not None and not name.endswith("_ci"):
            interval = " to ".join(map(_text, fields.get(f"{name}_ci") or ()))
            rows.append([name, _text(value), interval])
    Table(title, ["", "value", "95% interval"], rows).show()


def benchmark(controllers: list[str], **options: Any) -> None:
    """Compare controllers over a suite or a grid, on the same arrivals."""
    from mcra_gym.benchmarking import grid

    options = scenario_keywords(options)
    if keywords := {name: options.pop(name) for name in ("scenario", *KEYWORDS) if name in options}:
        if "suite" in options:
            raise InputError("give --suite or scenario flags, not both")
        options["suite"] = grid(**keywords)
    if controllers:
        options["controllers"] = controllers
    for table in mcra_gym.benchmark(**options).tables():
        table.show()
    if "out" in options:
        print(f"Wrote results.csv, results.md and figures to {options['out']}")


def tune(
    controller: str, ranges: Sequence[Sequence[str]] = (), json: bool = False, **options: Any
) -> None:
    """Fit a controller's arguments to a scenario, and print it as other commands take it."""
    spans = {}
    for name, *ends in ranges:
        if name in spans:
            raise InputError(f"--range {name} is given twice")
        try:
            spans[name] = tuple(map(number, ends))
        except ValueError:
            raise InputError(f"--range {name} takes two numbers, got {' '.join(ends)}") from None
    values = vars(mcra_gym.tune(controller, ranges=spans, **scenario_keywords(options)))["tuned"]
    call = Call(controller.partition("(")[0].strip(), (), values)
    print(storage.to_json({"controller": str(call), "tuned": values}) if json else call)


def reproduce(**options: Any) -> None:
    """Redraw the paper's figures."""
    from mcra_gym.benchmarking import paper

    for path in paper.reproduce(**options):
        print(f"Wrote {path}")


def watch(controllers: list[str], **options: Any) -> None:
    """Show controllers side by side on the same traffic."""
    from mcra_gym.rendering import watching

    watching.watch(controllers, **scenario_keywords(options))
    if "gif" in options:
        print(f"Wrote {options['gif']}")


def speed(rounds: int, training: bool) -> None:
    """Measure speed and memory against Gymnasium's CartPole."""
    from mcra_gym.benchmarking.speed import speed_tables

    for table in speed_tables(whole_number("rounds", rounds, 1, 1000), training):
        table.show()


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(
            f"{name} {_text(item)}" for name, item in value.items() if item is not None
        )
    return f"{value:.5g}" if isinstance(value, float) else str(value)
