"""The commands that compare controllers and tune them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mcra_gym
from mcra_gym.cli.figures import FIGURE, WIDTH, figure_writers
from mcra_gym.cli.inputs import input_files
from mcra_gym.cli.options import (
    CONTROLLER_HELP,
    SWITCH,
    add_command,
    add_scenario_flags,
    add_worker_flags,
    number,
    scenario_keywords,
)
from mcra_gym.scenario.keywords import is_class_keyword
from mcra_gym.scenario.options import KEYWORDS
from mcra_gym.support import storage
from mcra_gym.support.calls import Call
from mcra_gym.support.checks import InputError

_REFERENCE_HELP = (
    "of the ratios, or best (best if no controllers are named, and otherwise Planner, or AK where "
    "Planner does not cover the scenario)"
)
_METRIC: dict[str, Any] = {
    "metavar": "NAME",
    "help": "to go by: cost (the default), throughput, loss, delay, deadline_miss or age",
}


def add_commands(commands: Any) -> None:
    add = (parser := add_command(commands, benchmark, "--seed --deadline --precision")).add_argument
    add("controllers", nargs="*", help=f"each {CONTROLLER_HELP} (the paper's and the strongest)")
    add("--reference", metavar="NAME", help=_REFERENCE_HELP)
    add("--metric", **_METRIC)
    add("--without-ak", dest="with_ak", action="store_false", help="do not add AK")
    add(
        "--suite",
        help="paper (the default, but a training folder brings its system), realistic, wide, "
        "anywhere, procedure, any-procedure, 3gpp, physics, any-physics or devices; or give "
        "scenario flags",
    )
    add("--out", metavar="DIR", help="for results; the same command goes on from them")
    add("--resume", help="also reuse the stored scores of module:Class: it is unchanged", **SWITCH)
    add("--slots", type=number, help="for each scenario, instead of a precision of 0.015")
    add("--figure", **FIGURE)
    add("--width", **WIDTH)
    add_worker_flags(parser)
    add_scenario_flags(parser, several=True)

    add = (parser := add_command(commands, tune, "--seed --deadline --json")).add_argument
    add("controller", help="a name, such as A1, AK or Fixed, or module:Class")
    ends: dict[str, Any] = {"nargs": 3, "metavar": ("NAME", "LOW", "HIGH"), "action": "append"}
    add("--range", dest="ranges", help="search an argument here, not where its class says", **ends)
    add("--law", metavar="K,K,...", help="fit a law of replicas over these values, as in 2,3,8")
    add("--metric", **_METRIC)
    add("--effort", type=number, help="multiplies the slots simulated (1)")
    add("--quiet", dest="progress", action="store_false", help="no progress bar")
    add_scenario_flags(parser)


def benchmark(controllers: list[str], **options: Any) -> None:
    """Compare controllers over a suite or a grid, on the same arrivals."""
    from mcra_gym.benchmarking import grid
    from mcra_gym.benchmarking.entrants import AK, BEST, BLIND_RIVALS, PAPER_CONTROLLERS, RIVALS
    from mcra_gym.benchmarking.store import REPORTS

    (draw,) = figure_writers(options, "figure", sources=controllers)
    if "out" in options:
        results = [Path(options["out"], name) for name in REPORTS]
        storage.check_outputs(results, input_files((), options), overwrite=True)
    options = scenario_keywords(options | _trained_system(controllers, options))
    names = [name for name in ("scenario", *KEYWORDS) if name in options]
    if keywords := {
        name: options.pop(name) for name in [*names, *filter(is_class_keyword, options)]
    }:
        if "suite" in options:
            raise InputError("give --suite or scenario flags, not both")
        options["suite"] = grid(**keywords)
    if not controllers and options.get("suite") == "any-physics":
        controllers = ["Universal", *BLIND_RIVALS]
    elif not controllers:
        options.setdefault("reference", BEST)
        controllers = [
            name for name in PAPER_CONTROLLERS + RIVALS if options["with_ak"] or name != AK
        ]
    comparison = mcra_gym.benchmark(controllers, **options)
    for table in comparison.tables():
        table.show()
    if "out" in options:
        print(f"Wrote results.csv, results.md, results.tex and figures to {options['out']}")
    draw(comparison.plot)
    print(comparison.verdict())


def _trained_system(controllers: list[str], options: dict[str, Any]) -> dict[str, Any]:
    """The `scenario` that a training folder brings, for the flags of a grid to change."""
    from mcra_gym.benchmarking.axes import axis_values
    from mcra_gym.control.trained_system import system_for, trainings_among

    flags = scenario_keywords({name: options[name] for name in KEYWORDS if name in options})
    if "trace" in options:  # which can be read only once the channels are known
        flags["traffic"] = "poisson"
    if not flags or "scenario" in options or not any(trainings_among(controllers)):
        return {}
    first = {name: (axis_values(name, value, 3) or [value])[0] for name, value in flags.items()}
    return {"scenario": system_for(controllers, None, first)}


def tune(
    controller: str,
    ranges: Sequence[Sequence[str]] = (),
    law: str | None = None,
    json: bool = False,
    **options: Any,
) -> None:
    """Fit a controller's arguments to a scenario, and print it as other commands take it."""
    spans: dict[str, Any] = {}
    if law is not None:
        if not re.fullmatch(r"\d+(,\d+)*", law):
            raise InputError(f"--law takes whole numbers, as in 2,3,8, got {law!r}")
        spans["replicas"] = set(map(int, law.split(",")))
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
