"""The commands that run controllers. Each imports its machinery when it runs, so help is quick."""

import math
from typing import Any

import mcra_gym
from mcra_gym.cli.inputs import OVERWRITE, input_files, system_keywords
from mcra_gym.cli.options import (
    CONTROLLER_HELP,
    SWITCH,
    add_command,
    add_scenario_flags,
    add_worker_flags,
    number,
)
from mcra_gym.support import storage
from mcra_gym.support.checks import whole_number

_IN_THE_TITLE = (
    *("controller", "oracle", "tuned_on_scenario", "scenario", "trace", "classes"),
    *("status", "stable", "clears_crowd"),
)
_SAME_FOR_ALL = ("seed", "slots", "runs", "warmup", "deadline", "tuned")  # classes


def add_commands(commands: Any) -> None:
    add = (parser := add_command(commands, evaluate, "--seed --deadline --json")).add_argument
    add("controller", help=CONTROLLER_HELP)
    add("--slots", type=number, help="measured, over all runs (1,000,000)")
    add("--warmup", type=number, metavar="SLOTS", help="of each run (from the load)")
    add("--device-delays", help="report delay percentiles", **SWITCH)
    add_scenario_flags(parser)

    add = (parser := add_command(commands, reproduce, "--seed --precision")).add_argument
    add("--out", metavar="DIR", required=True, help="for the figures and their data")
    add("--slots", type=number, help="for each point, instead of a precision of 0.03")
    add("--format", help="of the figures: png (the default), pdf or svg")
    add("--width", type=number, metavar="INCHES", help="of a figure (9 for png, otherwise 3.5)")
    add_worker_flags(parser)

    add = (parser := add_command(commands, watch, "--seed")).add_argument
    add("controllers", nargs="+", help=f"each {CONTROLLER_HELP}")
    add("--slots", type=number, help="to show (200)")
    add("--gif", metavar="FILE", help="save a GIF instead of showing the terminal view")
    add("--overwrite", **OVERWRITE)
    add_scenario_flags(parser)

    add = add_command(commands, speed).add_argument
    add("--rounds", type=number, default=15, help="of each measurement (15)")
    add("--training", action="store_true", help="also the environment's share of a training")


def evaluate(controller: str, json: bool = False, **options: Any) -> None:
    """Score one controller in one scenario."""
    from mcra_gym.benchmarking.rows import marked_names
    from mcra_gym.control.trained_system import keywords_text

    fields = mcra_gym.evaluate(controller, **system_keywords(controller, options)).to_dict()
    if json:
        print(storage.to_json(fields))
        return
    (controller,) = marked_names([fields]).values()
    _show_result(f"{controller} with {keywords_text(fields['scenario'])}", fields, _IN_THE_TITLE)
    for name, own in fields.get("classes", {}).items():
        _show_result(f"The class {name}", own, (*_IN_THE_TITLE, *_SAME_FOR_ALL))
    if fields["status"] == "metastable":
        print("It did well from an empty backlog, but did not clear a crowd, so it can jam.")


def _show_result(title: str, fields: dict[str, Any], left_out: tuple[str, ...]) -> None:
    from mcra_gym.control.trained_system import keywords_text
    from mcra_gym.evaluation.result import METRICS
    from mcra_gym.support.terminal import Table

    if trace := fields["trace"]:
        title += f"\nThe trace has {keywords_text(trace)}"
    rows = [["status", status := fields["status"], ""]]
    for name, value in fields.items():
        if status != "ok" and name in METRICS and not math.isfinite(value or 0):
            rows.append([name, status, ""])
        elif value is not None and name not in left_out and not name.endswith("_ci"):
            interval = " to ".join(map(keywords_text, fields.get(f"{name}_ci") or ()))
            rows.append([name, keywords_text(value), interval])
    Table(title, ["", "value", "95% interval"], rows).show()


def reproduce(**options: Any) -> None:
    """Redraw the paper's figures."""
    from mcra_gym.reports import paper

    for path in paper.reproduce(**options):
        print(f"Wrote {path}")


def watch(controllers: list[str], overwrite: bool = False, **options: Any) -> None:
    """Show controllers side by side on the same traffic."""
    from mcra_gym.reports import watching

    storage.check_outputs([options.get("gif")], input_files(controllers, options), overwrite)
    watching.watch(controllers, **system_keywords(controllers, options))
    if "gif" in options:
        print(f"Wrote {options['gif']}")


def speed(rounds: int, training: bool) -> None:
    """Measure speed and memory against Gymnasium's CartPole."""
    from mcra_gym.reports.device_speed import device_speed
    from mcra_gym.reports.speed import speed_tables

    for table in speed_tables(rounds := whole_number("rounds", rounds, 1, 1000)):
        table.show()
    device_speed(rounds).show()
    if training:
        share = mcra_gym.agents.environment_share()
        print(f"The environment takes {share:.1%} of the time of the default training.")
