"""The results of a benchmark as tidy rows, with paired statistics and summaries."""

import math
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcra_gym import storage
from mcra_gym.benchmarking.entrants import REFERENCE
from mcra_gym.benchmarking.tables import csv_text, result_tables, reuse_tables
from mcra_gym.evaluation import Result
from mcra_gym.evaluation.intervals import mean_interval
from mcra_gym.terminal import Table

Row = dict[str, Any]

_COLUMNS = """scenario controller group oracle status channels load error_prob
    backlog backlog_low backlog_high delay delay_low delay_high
    minus_ak minus_ak_low minus_ak_high over_ak bound over_bound
    throughput throughput_low throughput_high replicas_per_message
    device_delay_mean delay_p50 delay_p99 delay_p999 deadline deadline_miss
    drain_time drain_time_low drain_time_high arrivals slots runs warmup seed note""".split()  # noqa: SIM905


class Outcome(NamedTuple):
    scenario: str
    controller: str
    group: str
    result: Result | None  # None if the controller raised
    bound: float | None
    note: str


class Comparison:
    """`rows` has one dictionary for each scenario and controller, as in results.csv.

    `reused` has the pairs (scenario, controller) that `benchmark` took from its folder.
    """

    def __init__(self, outcomes: list[Outcome], settings: dict[str, Any]) -> None:
        self.settings = settings
        self.reused: list[tuple[str, str]] = []
        references = {o.scenario: o.result for o in outcomes if o.controller == REFERENCE}
        self.rows = [
            _row(o, references.get(o.scenario), settings["scenarios"][o.scenario]) for o in outcomes
        ]

    def row(self, scenario: str, controller: str) -> Row:
        return {(row["scenario"], row["controller"]): row for row in self.rows}[
            scenario, controller
        ]

    def geometric_mean(self, controller: str, column: str = "over_bound") -> float | None:
        """Over all scenarios. It is None unless every one of them has a value above zero."""
        values = [row[column] for row in self.rows if row["controller"] == controller]
        return statistics.geometric_mean(values) if values and all(values) else None

    def tables(self) -> list[Table]:
        return result_tables(self) + reuse_tables(self)

    def markdown(self) -> str:
        return "\n".join(table.markdown() for table in self.tables())

    def save(self, folder: str | Path) -> None:
        """Write results.csv, results.md and the figures."""
        from mcra_gym.benchmarking.figures import save_figures

        folder = storage.make_folder(folder)
        storage.write_text(folder / "results.csv", csv_text(self.rows))
        results = "\n".join(table.markdown() for table in result_tables(self))
        storage.write_text(folder / "results.md", results)  # the same however often it resumed
        save_figures(self.rows, folder)

    def _repr_markdown_(self) -> str:
        return self.markdown()


def _row(outcome: Outcome, reference: Result | None, scenario: dict[str, Any]) -> Row:
    values: Row = scenario | outcome._asdict() | {"status": "error"}
    if result := outcome.result:
        values = result.to_dict() | values | {"status": "ok" if result.stable else "unstable"}
        if outcome.bound:
            values["over_bound"] = result.backlog / outcome.bound
        if reference and reference.stable:
            values |= _against(result, reference)
        for name in ("backlog", "delay", "throughput", "drain_time", "minus_ak"):
            values[f"{name}_low"], values[f"{name}_high"] = values.get(f"{name}_ci") or (None, None)
    return {column: values.get(column) for column in _COLUMNS}


def _against(result: Result, reference: Result) -> dict[str, Any]:
    """Run r of both met the same arrivals, so their difference is less noisy than either."""
    ratio = {"over_ak": result.backlog / reference.backlog if reference.backlog else None}
    if not result.stable:
        return ratio | {"minus_ak": math.inf}
    mean, interval = mean_interval(np.subtract(result.run_backlogs, reference.run_backlogs))
    return ratio | {"minus_ak": mean, "minus_ak_ci": interval}
