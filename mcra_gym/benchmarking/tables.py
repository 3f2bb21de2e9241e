"""A comparison as text."""

import csv
import io
import math
import statistics
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from mcra_gym.benchmarking.metrics import sense
from mcra_gym.benchmarking.rows import (
    RARE_SHARES,
    Row,
    Standing,
    class_rows,
    column_in_words,
    has_value,
    interval,
    is_skewed,
    marked_names,
    printed_ends,
)
from mcra_gym.support.terminal import Table

Means = dict[str, tuple[Standing, float | None]]  # by controller: over the reference, and the bound
Names = dict[str, str]  # each controller's name with its marks

_MOST_NAMED = 6  # scenarios in one note


def csv_text(rows: list[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\r\n")
    writer.writerow({name: inert(name) for name in rows[0]})
    writer.writerows({name: inert(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def inert(value: Any) -> Any:
    """Text that starts like a formula gets an apostrophe, so that no spreadsheet runs it."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def result_tables(
    rows: list[Row], reference: str, means: Means, score: str, notes: Iterable[str]
) -> list[Table]:
    """`notes` go under the first table."""
    names = marked_names(rows)
    tables = [
        _scores(rows, names, reference, score)._replace(notes=tuple(notes)),
        _classes(class_rows(rows), names),
        _populations(rows, names, score),
        _losses(rows, names),
        _seeds(rows, score),
        _traces(rows),
        _tuned(rows, names),
        _summary(rows, names, reference, means, score),
        _messages(rows, names),
    ]
    return [_without_empty_columns(table) for table in tables if table.rows]


def reuse_table(title: str, pairs: list[tuple[str, str]], rows: list[Row]) -> Table:
    """The scenarios of each controller among the `pairs` (scenario, controller)."""
    names, scenarios = marked_names(rows), defaultdict(list)
    for scenario, controller in pairs:
        scenarios[controller].append(scenario)
    lines = [
        [names[controller], "all" if len(listed) * len(names) == len(rows) else "; ".join(listed)]
        for controller, listed in scenarios.items()
    ]
    return Table(title, ["controller", "scenarios"], lines, text_columns=2)


def bound_notes(reasons: dict[str, str | None]) -> list[str]:
    """What the bound is for, and a line for each reason why scenarios have none."""
    notes = ["The bound is for a K common to all devices."] * (None in reasons.values())
    for reason in filter(None, dict.fromkeys(reasons.values())):
        scenarios = [name for name, each in reasons.items() if each == reason]
        where = "; ".join(scenarios[:_MOST_NAMED])
        if len(scenarios) > _MOST_NAMED:
            where += f" and {len(scenarios) - _MOST_NAMED:,} more"
        notes.append(f"No bound{f' in {where}' * (len(scenarios) < len(reasons))}: {reason}.")
    return notes


def _scores(rows: list[Row], names: Names, reference: str, score: str) -> Table:
    header = ["scenario", "controller", score, "delay", f"vs {reference}", "/ bound"]
    header += ["p50/99/99.9", "replicas", "drained at", "status"]
    lines = []
    for row in rows:
        numbers = [row["status"]] + [""] * (len(header) - 3)
        if has_value(row, score):
            percentiles = [row[name] for name in ("delay_p50", "delay_p99", "delay_p999")]
            numbers = [
                _rare_share(row, score) if score in RARE_SHARES else estimate(row, score),
                "" if score == "delay" else estimate(row, "delay"),
                "reference" if row["controller"] == row["reference"] else against(row),
                _over_bound(row["over_bound"], row["bound_is_loose"]),
                "/".join(map(str, percentiles)) if all(percentiles) else "",
                estimate(row, "replicas_per_message", digits=3),
                _number(row["drain_time"], ".0f"),
                "" if row["status"] == "ok" else row["status"],
            ]
        lines.append([row["scenario"], names[row["controller"]], *numbers])
    scored = column_in_words(rows, score) + ", delay in slots" * (score != "delay")
    title = f"{scored} and replicas per message, with 95% intervals"
    return Table(title.capitalize(), header, lines, text_columns=2)


def _classes(rows: list[Row], names: Names) -> Table:
    lines = [
        [
            *(row["scenario"], names[row["controller"]], row["class"]),
            *(estimate(row, name) or row["status"] for name in ("cost", "delay")),
            *(_rare_share(row, name) for name in RARE_SHARES),
            estimate(row, "replicas_per_message", digits=3),
        ]
        for row in rows
    ]
    header = ["scenario", "controller", "class", "cost", "delay", "loss", "late", "replicas"]
    return Table("Each class's part of the cost, and its metrics", header, lines, text_columns=3)


def _populations(rows: list[Row], names: Names, score: str) -> Table:
    """These are measured even where devices starve, which is when they tell most."""
    columns = [name for name in ("age", "throughput", "fairness") if name != score]
    lines = [
        [row["scenario"], names[row["controller"]], *(estimate(row, name) for name in columns)]
        for row in rows
        if row["fairness"] is not None
    ]
    title = "Populations: throughput per channel and Jain's fairness, with 95% intervals"
    return Table(title, ["scenario", "controller", *columns], lines, text_columns=2)


def _losses(rows: list[Row], names: Names) -> Table:
    lines = [
        [
            row["scenario"],
            names[row["controller"]],
            _rare_share(row, "loss"),
            _rare_share(row, "deadline_miss"),
            _number(None if row["loss"] is None else row["attempts"], ".2f"),
        ]
        for row in rows
        if any(row[column] is not None for column in RARE_SHARES)
    ]
    title = "Shares of the messages that are dropped (loss) or miss the deadline (late)"
    header = ["scenario", "controller", "loss", "late", "attempts"]
    return Table(f"{title}, with 95% intervals", header, lines, text_columns=2)


def _seeds(rows: list[Row], score: str) -> Table:
    members, names = defaultdict(list), marked_names(rows, "group")
    for row in rows:
        if row["group"] != row["controller"]:
            members[row["scenario"], row["group"]].append(row)
    lines = []
    for (scenario, group), seeds in members.items():
        scores = [row[score] for row in seeds if has_value(row, score)]
        spread: list[float | None] = [None] * 4
        if len(scores) == len(seeds):  # a mean of only the stable seeds would look too good
            deviation = statistics.stdev(scores) if len(scores) > 1 else None
            best, worst = (min(scores), max(scores))[:: sense(score)]
            spread = [statistics.mean(scores), deviation, best, worst]
        statuses = [row["status"] for row in seeds]
        metastable = statuses.count("metastable")
        stable = f"{statuses.count('ok') + metastable} of {len(seeds)}"
        stable += f" ({metastable} metastable)" * bool(metastable)
        lines.append([scenario, names[group], stable, *(_number(each, "#.4g") for each in spread)])
    header = ["scenario", "agent", "stable seeds", "mean", "std. dev.", "best", "worst"]
    return Table(f"{_heading(score)} over training seeds", header, lines, text_columns=2)


def _traces(rows: list[Row]) -> Table:
    traces = {row["scenario"]: row["trace"] for row in rows if row["trace"]}
    return Table("What was read", ["scenario", "trace"], list(map(list, traces.items())), 2)


def _tuned(rows: list[Row], names: Names) -> Table:
    lines = [[r["scenario"], names[r["controller"]], r["tuned"]] for r in rows if r["tuned"]]
    return Table("What tuning found", ["scenario", "controller", "values"], lines, text_columns=3)


def _summary(rows: list[Row], names: Names, reference: str, means: Means, score: str) -> Table:
    scenarios, is_loose = len(rows) // len(names), any(row["bound_is_loose"] for row in rows)
    lines = [
        [
            names[controller],
            "reference" if controller == reference else change(standing.mean, standing.interval),
            "" if controller == reference else change(standing.worst, None),
            f"{standing.counted} of {scenarios}" if standing.counted < scenarios else "",
            str(standing.unstable or ""),
            str(standing.metastable or ""),
            _over_bound(over_bound, is_loose),
        ]
        for controller, (standing, over_bound) in means.items()
        if scenarios > 1
    ]
    header = ["controller", f"vs {reference}", "at worst", "counted", "unstable", "metastable"]
    header.append("/ bound")
    return Table(f"{_heading(score)} as a geometric mean over the scenarios", header, lines)


def _messages(rows: list[Row], names: Names) -> Table:
    """A controller's message stands once, however many scenarios gave it."""
    scenarios = defaultdict(list)
    for row in rows:
        if row["note"]:
            scenarios[row["controller"], row["note"]].append(row["scenario"])
    lines = []
    for (controller, note), listed in scenarios.items():
        is_everywhere = 1 < len(listed) == len(rows) // len(names)
        lines.append(["all" if is_everywhere else "; ".join(listed), names[controller], note])
    header = ["scenario", "controller", "message"]
    return Table("Errors and warnings", header, lines, text_columns=3)


def _heading(score: str) -> str:
    return score.replace("_", " ").capitalize()


def _without_empty_columns(table: Table) -> Table:
    kept = [
        n
        for n in range(len(table.header))
        if n < table.text_columns or any(row[n] for row in table.rows)
    ]
    header, *rows = ([line[n] for n in kept] for line in (table.header, *table.rows))
    return table._replace(header=header, rows=rows)


def estimate(row: Row, name: str, digits: int = 4) -> str:
    """A value with the wider side of its interval, or with both ends of a skewed one."""
    if row[name] is None:
        return ""
    if math.isinf(row[name]):
        return "inf"
    low, mean, high = interval(row, name)
    value = f"{mean:#.{digits}g}".rstrip(".")
    if is_skewed(low, mean, high):
        return "{1} [{0}, {2}]".format(*printed_ends(low, mean, high))
    return value if row[f"{name}_low"] is None else f"{value} ±{max(high - mean, mean - low):.2g}"


def _rare_share(row: Row, name: str) -> str:
    """Both ends are shown, because the interval of a rare event is far from symmetric."""
    if row[name] is None:
        return ""
    low, share, high = interval(row, name)
    if share == 0:
        return f"< {high:.2e}" if high else "0"
    return f"{share:.2e}" + f" [{low:.2e}, {high:.2e}]" * (low < high)


def against(row: Row, column: str = "over_reference") -> str:
    """The ratio in `column` as a change in percent."""
    low, high = row[f"{column}_low"], row[f"{column}_high"]
    return change(row[column], None if low is None else (low, high))


def change(ratio: float | None, ends: tuple[float, float] | None) -> str:
    """A ratio as a change in percent, with its interval as `estimate` prints it."""
    if ratio is None:
        return ""
    if ends and is_skewed(ends[0], ratio, ends[1]):
        return f"{ratio - 1:+.1%} [{ends[0] - 1:+.1%}, {ends[1] - 1:+.1%}]"
    margin = f" ±{100 * max(ends[1] - ratio, ratio - ends[0]):.1f}" if ends else ""
    return f"{ratio - 1:+.1%}{margin}"


def _over_bound(ratio: float | None, is_loose: bool) -> str:
    return "" if ratio is None else f"{ratio:.3f}{' (loose)' * is_loose}"


def _number(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)
