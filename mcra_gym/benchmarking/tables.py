"""A comparison as text."""

import csv
import io
import statistics
from collections import defaultdict
from typing import TYPE_CHECKING, Any

from mcra_gym.terminal import Table

if TYPE_CHECKING:
    from mcra_gym.benchmarking.comparison import Comparison, Row


def csv_text(rows: list["Row"]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\r\n")
    writer.writeheader()
    writer.writerows({name: _inert(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def result_tables(comparison: "Comparison") -> list[Table]:
    rows = comparison.rows
    tables = [_scores(rows), _seeds(rows), _summary(comparison), _notes(rows)]
    return [_without_empty_columns(table) for table in tables if table.rows]


def reuse_tables(comparison: "Comparison") -> list[Table]:
    scenarios, total = defaultdict(list), len(comparison.settings["scenarios"])
    for scenario, controller in comparison.reused:
        scenarios[controller].append(scenario)
    lines = [
        [controller, "all" if len(names) == total else "; ".join(names)]
        for controller, names in scenarios.items()
    ]
    title = "Stored scores that were reused"
    return [Table(title, ["controller", "scenarios"], lines, text_columns=2)] if lines else []


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def _scores(rows: list["Row"]) -> Table:
    header = ["scenario", "controller", "backlog", "delay", "vs AK", "/ bound", "p50/99/99.9"]
    header += ["late", "replicas", "drained at"]
    lines = []
    for row in rows:
        numbers = [row["status"]] + [""] * (len(header) - 3)
        if row["status"] == "ok":
            percentiles = [row[name] for name in ("delay_p50", "delay_p99", "delay_p999")]
            numbers = [
                estimate(row, "backlog"),
                estimate(row, "delay"),
                against_ak(row),
                _number(row["over_bound"], ".3f"),
                "/".join(map(str, percentiles)) if all(percentiles) else "",
                _number(row["deadline_miss"], ".2e"),
                _number(row["replicas_per_message"], ".2f"),
                _number(row["drain_time"], ".0f"),
            ]
        lines.append([row["scenario"], _name(row), *numbers])
    title = "Backlog per channel and delay in slots, with 95% intervals; replicas per message"
    return Table(title, header, lines, text_columns=2)


def _seeds(rows: list["Row"]) -> Table:
    members = defaultdict(list)
    for row in rows:
        if row["group"] != row["controller"]:
            members[row["scenario"], row["group"]].append(row)
    lines = []
    for (scenario, group), seeds in members.items():
        backlogs = [row["backlog"] for row in seeds if row["status"] == "ok"]
        spread: list[float | None] = [None] * 4
        if len(backlogs) == len(seeds):  # a mean over the survivors would flatter the agent
            deviation = statistics.stdev(backlogs) if len(backlogs) > 1 else None
            spread = [statistics.mean(backlogs), deviation, min(backlogs), max(backlogs)]
        stable = f"{len(backlogs)} of {len(seeds)}"
        lines.append([scenario, group, stable, *(_number(value, "#.4g") for value in spread)])
    header = ["scenario", "agent", "stable seeds", "mean", "std. dev.", "best", "worst"]
    return Table("Backlog over training seeds", header, lines, text_columns=2)


def _summary(comparison: "Comparison") -> Table:
    names = {row["controller"]: _name(row) for row in comparison.rows}
    lines = []
    for controller, name in names.items() if len(comparison.rows) > len(names) else ():
        means = [comparison.geometric_mean(controller, key) for key in ("over_ak", "over_bound")]
        lines.append([name, *(_number(mean, ".3f") for mean in means)])
    return Table(
        "Backlog as a geometric mean over the scenarios", ["controller", "/ AK", "/ bound"], lines
    )


def _notes(rows: list["Row"]) -> Table:
    lines = [[row["scenario"], row["controller"], row["note"]] for row in rows if row["note"]]
    return Table(
        "Errors and warnings", ["scenario", "controller", "message"], lines, text_columns=3
    )


def _without_empty_columns(table: Table) -> Table:
    kept = [
        n
        for n in range(len(table.header))
        if n < table.text_columns or any(row[n] for row in table.rows)
    ]
    header, *rows = ([line[n] for n in kept] for line in (table.header, *table.rows))
    return table._replace(header=header, rows=rows)


def _name(row: "Row") -> str:
    return f"{row['controller']} (oracle)" if row["oracle"] else str(row["controller"])


def estimate(row: "Row", name: str) -> str:
    mean, low, high = row[name], row[f"{name}_low"], row[f"{name}_high"]
    return f"{mean:#.4g} ±{max(high - mean, mean - low):.2g}"


def against_ak(row: "Row") -> str:
    if row["over_ak"] is None or row["minus_ak_low"] == row["minus_ak_high"]:
        return ""
    margin = (row["minus_ak_high"] - row["minus_ak"]) / (row["backlog"] - row["minus_ak"])
    return f"{row['over_ak'] - 1:+.1%} ±{100 * margin:.1f}"


def _number(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)
