"""The commands that draw: time series, and the results of a benchmark."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import mcra_gym
from mcra_gym.cli.inputs import OVERWRITE, input_files, system_keywords
from mcra_gym.cli.options import CONTROLLER_HELP, add_command, add_scenario_flags, number
from mcra_gym.support import checks, storage
from mcra_gym.support.checks import InputError

FIGURE: dict[str, Any] = {"metavar": "FILE", "help": "draw the results to a .pdf, .svg or .png"}
WIDTH: dict[str, Any] = {"type": number, "metavar": "INCHES", "help": "of a figure (3.5)"}


def add_commands(commands: Any) -> None:
    parser = add_command(commands, record, "--seed")
    add = parser.add_argument
    add("controllers", nargs="+", help=f"each {CONTROLLER_HELP}")
    add("--slots", type=number, help="of each run (1,000, or until traffic that ends is delivered)")
    add("--runs", type=number, metavar="N", help="independent runs (32)")
    add("--warmup", type=number, metavar="SLOTS", help="played before the recording (0)")
    add("--csv", metavar="FILE", help="write a row for each controller, run and slot")
    add("--figure", **FIGURE)
    add("--delay-figure", metavar="FILE", help="likewise, the distribution of delay")
    add("--show", nargs="+", metavar="QUANTITY", help="in the figure (backlog p replicas)")
    add("--band", choices=("interval", "spread"), help="of the mean (the default), or of the runs")
    add("--window", type=number, metavar="SLOTS", help="averaged into one point of the figure")
    add("--width", **WIDTH)
    add("--overwrite", **OVERWRITE)
    add_scenario_flags(parser)

    add = add_command(commands, plot).add_argument
    add("folder", help="what mcra benchmark wrote with --out")
    add("--figure", required=True, **FIGURE)
    add("--column", metavar="NAME", help="of results.csv, such as delay, loss or over_reference")
    add(
        "--across",
        metavar="KEYWORD",
        help="the axis: a swept keyword, replicas_per_message, or scenario for dots",
    )
    add("--width", **WIDTH)
    add("--overwrite", **OVERWRITE)


def record(controllers: list[str], csv: str | None = None, **options: Any) -> None:
    """Record controllers slot by slot on the same arrivals, and draw them over time."""
    from mcra_gym.reports.series import USUAL_QUANTITIES, check_quantities

    look = {name: options.pop(name) for name in ("show", "band", "window") if name in options}
    if look and "figure" not in options:
        raise InputError(f"--{next(iter(look))} applies only with --figure")
    quantities = check_quantities(look.pop("show", USUAL_QUANTITIES))
    checks.whole_number("window", look.get("window", 1), 1)
    files = [csv, options.get("figure"), options.get("delay_figure")]
    storage.check_outputs(files, input_files(controllers, options), "overwrite" in options)
    draw_series, draw_delays = figure_writers(options, "figure", "delay_figure")
    options.pop("overwrite", None)
    recording = mcra_gym.record(controllers, **system_keywords(controllers, options))
    recording.table().show()
    if csv is not None:
        recording.to_csv(csv)
        print(f"Wrote {csv}")
    draw_series(recording.plot, quantities, **look)
    draw_delays(recording.plot_delays)


def plot(folder: str, **options: Any) -> None:
    """Draw the stored results of a benchmark for a paper."""
    (draw,) = figure_writers(options, "figure", sources=[folder])
    options.pop("overwrite", None)
    if "across" in options:
        options["across"] = options["across"].replace("-", "_")
    draw(mcra_gym.load_benchmark(folder).plot, **options)


def figure_writers(
    options: dict[str, Any], *flags: str, sources: Sequence[str] = ()
) -> list[Callable[..., None]]:
    """Take `flags` and the width out of `options`, and check them before any long work.

    Each flag gets a function that calls a plotting method and saves its figure, if it was given.
    `sources` are the controllers or folders that the command reads.
    """
    from mcra_gym.support import plotting

    if "width" in options and not options.keys() & flags:
        raise InputError("--width applies only with --figure")
    width = plotting.check_width(options.pop("width", plotting.COLUMN))
    # A benchmark that goes on from its folder draws its figure again, and --overwrite would
    # discard the scores.
    purpose = Path(options["out"]).as_posix() if "out" in options else None
    inputs, is_ours = input_files(sources, options), partial(plotting.was_saved_for, purpose)
    storage.check_outputs(map(options.get, flags), inputs, "overwrite" in options, is_ours)

    def writer(file: str | None) -> Callable[..., None]:
        path = None if file is None else plotting.figure_path(file)

        def write(method: Callable[..., Any], *arguments: Any, **keywords: Any) -> None:
            if path:
                plotting.save(method(*arguments, width=width, **keywords), path, purpose)
                print(f"Wrote {path}")

        return write

    return [writer(options.pop(flag, None)) for flag in flags]
