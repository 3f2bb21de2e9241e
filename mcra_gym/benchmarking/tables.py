"""A comparison as text."""

import csv
import io
import statistics
from collections import defaultdict
from typing import Any

from mcra_gym.benchmarking.rows import Row, Standing, marked_name
from mcra_gym.support.terminal import Table

Means = dict[str, tuple[Standing, float | None]]  # by controller: over the reference, and the bound


def csv_text(rows: list[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\r\n")
    writer.writeheader()
    writer.writerows({name: inert(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def result_tables(rows: list[Row], reference: str, means: Means, score: str) -> list[Table]:
    tables = [_scores(rows, reference, score), _seeds(rows, score), _traces(rows), _tuned(rows)]
    tables += [_summary(rows, reference, means, score), _notes(rows)]
    return [_without_empty_columns(table) for table in tables if table.rows]


def reuse_tables(reused: list[tuple[str, str]], total: int) -> list[Table]:
    scenarios = defaultdict(list)
    for scenario, controller in reused:
        scenarios[controller].append(scenario)
    lines = [
        [controller, "all" if len(names) == total else "; ".join(names)]
        for controller, names in scenarios.items()
    ]
    title = "Stored scores that were reused"
    return [Table(title, ["controller", "scenarios"], lines, text_columns=2)] if lines else []


def inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def _scores(rows: list[Row], reference: str, score: str) -> Table:
    header = ["scenario", "controller", score, "delay", f"vs {reference}", "/ bound"]
    header += ["p50/99/99.9", "late", "success", "attempts", "replicas", "drained at"]
    lines = []
    for row in rows:
        numbers = [row["status"]] + [""] * (len(header) - 3)
        if row["status"] == "ok":
            percentiles = [row[name] for name in ("delay_p50", "delay_p99", "delay_p999")]
            numbers = [
                estimate(row, score),
                estimate(row, "delay"),
                "reference" if row["controller"] == row["reference"] else against(row),
                _over_bound(row["over_bound"], row["bound_is_loose"]),
                "/".join(map(str, percentiles)) if all(percentiles) else "",
                _number(row["deadline_miss"], ".2e"),
                _number(row["success"] if score == "cost" else None, ".2%"),
                _number(row["attempts"] if score == "cost" else None, ".2f"),
                _number(row["replicas_per_message"], ".2f"),
                _number(row["drain_time"], ".0f"),
            ]
        lines.append([row["scenario"], marked_name(row), *numbers])
    title = f"{score} per channel and delay in slots, with 95% intervals; replicas per message"
    return Table(title.capitalize(), header, lines, text_columns=2)


def _seeds(rows: list[Row], score: str) -> Table:
    members = defaultdict(list)
    for row in rows:
        if row["group"] != row["controller"]:
            members[row["scenario"], row["group"]].append(row)
    lines = []
    for (scenario, group), seeds in members.items():
        scores = [row[score] for row in seeds if row["status"] == "ok"]
        spread: list[float | None] = [None] * 4
        if len(scores) == len(seeds):  # a mean over the survivors would flatter the agent
            deviation = statistics.stdev(scores) if len(scores) > 1 else None
            spread = [statistics.mean(scores), deviation, min(scores), max(scores)]
        stable = f"{len(scores)} of {len(seeds)}"
        lines.append([scenario, group, stable, *(_number(value, "#.4g") for value in spread)])
    header = ["scenario", "agent", "stable seeds", "mean", "std. dev.", "best", "worst"]
    return Table(f"{score.capitalize()} over training seeds", header, lines, text_columns=2)


def _traces(rows: list[Row]) -> Table:
    traces = {row["scenario"]: row["trace"] for row in rows if row["trace"]}
    return Table("What was read", ["scenario", "trace"], list(map(list, traces.items())), 2)


def _tuned(rows: list[Row]) -> Table:
    lines = [[row["scenario"], row["controller"], row["tuned"]] for row in rows if row["tuned"]]
    return Table("What tuning found", ["scenario", "controller", "values"], lines, text_columns=3)


def _summary(rows: list[Row], reference: str, means: Means, score: str) -> Table:
    names = {row["controller"]: marked_name(row) for row in rows}
    scenarios, is_loose = len(rows) // len(names), any(row["bound_is_loose"] for row in rows)
    lines = [
        [
            names[controller],
            "reference" if controller == reference else change(standing.mean, standing.interval),
            "" if controller == reference else change(standing.worst, None),
            f"{standing.counted} of {scenarios}" if standing.counted < scenarios else "",
            str(standing.unstable or ""),
            _over_bound(over_bound, is_loose),
        ]
        for controller, (standing, over_bound) in means.items()
        if scenarios > 1
    ]
    header = ["controller", f"vs {reference}", "at worst", "counted", "unstable", "/ bound"]
    return Table(f"{score.capitalize()} as a geometric mean over the scenarios", header, lines)


def _notes(rows: list[Row]) -> Table:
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


def estimate(row: Row, name: str) -> str:
    mean, low, high = row[name], row[f"{name}_low"], row[f"{name}_high"]
    return "" if mean is None else f"{mean:#.4g} ±{max(high - mean, mean - low):.2g}"


def against(row: Row, column: str = "over_reference") -> str:
    low, high = row[f"{column}_low"], row[f"{column}_high"]
    return change(row[column], None if low is None else (low, high))


def change(ratio: float | None, interval: tuple[float, float] | None) -> str:
    """A ratio as a change in percent, with the wider side of its interval."""
    if ratio is None:
        return ""
    return f"{ratio - 1:+.1%}" + (f" ±{100 * (interval[1] - ratio):.1f}" if interval else "")


def _over_bound(ratio: float | None, is_loose: bool) -> str:
    return "" if ratio is None else f"{ratio:.3f}{' (loose)' * is_loose}"


def _number(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)
