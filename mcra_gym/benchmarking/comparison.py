"""The results of a benchmark, and the ways to read and save them."""

import statistics
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mcra_gym.benchmarking import latex, tables
from mcra_gym.benchmarking.entrants import AK, BEST, PLANNER, PLANNER_OR_AK
from mcra_gym.benchmarking.metrics import COST
from mcra_gym.benchmarking.rows import (
    Outcome,
    Row,
    Standing,
    class_rows,
    column_in_words,
    cost_column,
    make_row,
    standing,
)
from mcra_gym.benchmarking.sweeps import Coordinates, is_measured
from mcra_gym.benchmarking.verdict import verdict
from mcra_gym.evaluation import Result
from mcra_gym.support import checks, storage
from mcra_gym.support.checks import InputError
from mcra_gym.support.terminal import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ENERGY_OMITTED = (
    "the scores are from before energy_price entered the cost, and leave it out: "
    "run the benchmark again to count it"
)
_MIXED_REFERENCE = "The reference is Planner where it covers the scenario, and otherwise AK."
_METASTABLE = "Metastable: the figures hold until a crowd forms, which it then does not clear."
_DROPS_OMITTED = (
    "Note: in these stored results, replicas per message and the share that is late are of the "
    "delivered messages only."
)


def omits_energy(settings: dict[str, Any]) -> bool:
    """Whether these are the settings of a stored benchmark whose cost ignored its energy price."""
    has_price = any("energy_price" in each for each in settings["scenarios"].values())
    return has_price and settings.get("format_version") in (1, 2)


class Comparison:
    """`rows` has one dictionary for each scenario and controller, as in results.csv.

    `score` names the column that they are ranked by, and `swept` the keywords that vary.
    `reused` has the pairs (scenario, controller) that `benchmark` took from its folder, and
    `scored_again` those that the folder held but that it did not take.
    """

    def __init__(self, outcomes: list[Outcome], settings: dict[str, Any]) -> None:
        self.settings, self._outcomes = settings, outcomes
        self.reused: list[tuple[str, str]] = []
        self.scored_again: list[tuple[str, str]] = []
        named = {(outcome.scenario, outcome.controller): outcome for outcome in outcomes}
        scenarios, chosen = settings["scenarios"], settings.get("references", {})
        self._references = {s: named.get((s, chosen.get(s, AK))) for s in scenarios}
        self._coordinates = Coordinates(scenarios)
        self.score: str = settings.get("metric", COST)
        if self.score == COST:
            self.score = cost_column(outcomes, counts_energy=not omits_energy(settings))
        self.swept = self._coordinates.swept
        self.rows = [
            make_row(o, scenarios[s], named.get((s, AK)), self._references[s], self.score)
            | self._coordinates.columns(s)
            for (s, _), o in named.items()
        ]
        columns = dict.fromkeys(column for row in self.rows for column in row)
        self.rows = [columns | row for row in self.rows]  # not all have the same classes

    @property
    def controllers(self) -> list[str]:
        return list(dict.fromkeys(outcome.controller for outcome in self._outcomes))

    def row(self, scenario: str, controller: str) -> Row:
        return {(r["scenario"], r["controller"]): r for r in self.rows}[scenario, controller]

    def result(self, scenario: str, controller: str) -> Result | None:
        """What `evaluate` returned, or None if the controller raised or did not play."""
        return {outcome[:2]: outcome.result for outcome in self._outcomes}[scenario, controller]

    def geometric_mean(self, controller: str, column: str = "over_bound") -> float | None:
        """Over all scenarios. It is None unless every one of them has a value above zero."""
        values = [row[column] for row in self.rows if row["controller"] == controller]
        return statistics.geometric_mean(values) if values and all(values) else None

    def standing(self, controller: str) -> Standing:
        """The geometric mean of `over_reference`, with its paired 95% interval."""
        checks.one_of("controller", controller, self.controllers)
        outcomes = [outcome for outcome in self._outcomes if outcome.controller == controller]
        return standing(outcomes, self._references, self.score)

    def against(self, reference: str) -> "Comparison":
        """The same results, with another of their controllers as the reference."""
        checks.one_of("reference", reference, self.controllers)
        references = dict.fromkeys(self.settings["scenarios"], reference)
        changes = {"reference": reference, "references": references}
        return Comparison(self._outcomes, self.settings | changes)

    def verdict(self, *controllers: str) -> str:
        """One sentence on the best of `controllers`, by default of those that you named.

        It is compared with AK, and with the reference or else the best other real controller.
        Two are level if the paired 95% interval of their ratio holds 1.
        """
        groups = dict.fromkeys(outcome.group for outcome in self._outcomes)
        named = [checks.one_of("controller", each, groups) for each in controllers]
        listed = self.settings.get("controllers", ())
        named = named or [entry["group"] for entry in listed if not entry.get("added")]
        named = [group for group in named if group != self._reference] or named
        references = self._references
        if self._reference == PLANNER_OR_AK:  # AK has a clause of its own
            references = {s: o if o and o.group == PLANNER else None for s, o in references.items()}
        sentence = verdict(self._outcomes, self.rows, references, self.score, named)
        return sentence + " These scores are without energy." * omits_energy(self.settings)

    def tables(self) -> list[Table]:
        stored = {
            "Stored scores that were reused": self.reused,
            "Stored scores that were replaced by scoring again": self.scored_again,
        }
        return self._results() + [
            tables.reuse_table(title, pairs, self.rows) for title, pairs in stored.items() if pairs
        ]

    def markdown(self) -> str:
        return "\n".join(table.markdown() for table in self.tables())

    def to_dataframe(self) -> Any:
        """`rows` as a pandas DataFrame."""
        import pandas

        return pandas.DataFrame(self.rows)

    def latex(self, column: str | None = None, *, transpose: bool = False) -> str:
        """A `tabular` of the score or another column: scenarios down, and controllers across."""
        column = self._checked(column)
        notes = self._notes(with_bound=column in ("bound", "over_bound"))
        return latex.tabular(self.rows, column, self._in_words(column), transpose, notes)

    def plot(
        self, column: str | None = None, *, across: str | None = None, width: float = 3.5
    ) -> "Figure":
        """The score or another column, in a figure `width` inches wide.

        A sweep is drawn as lines along the keyword `across`, by default that with the most values.
        Any other suite, or `across="scenario"`, gives dots. With a metric as `across`, such as
        `replicas_per_message` in a sweep of `energy_price`, a sweep is drawn as a front. A class's
        metrics are columns such as `urgent.delay`.
        """
        from mcra_gym.benchmarking.figures import Chart

        column = self._checked(column)
        if is_measured(across):
            self._checked(across)
        chart = Chart(self.rows, column, self._in_words(column), self.score)
        return chart.figure(self._coordinates.sweep(across), width)

    def save(self, folder: str | Path) -> None:
        """Write results.csv, results.md, results.tex and the figures."""
        from mcra_gym.support import plotting

        folder = storage.make_folder(folder)
        storage.write_text(folder / "results.csv", tables.csv_text(self.rows))
        results = "\n".join(table.markdown() for table in self._results())
        storage.write_text(
            folder / "results.md", results
        )  # nothing on reuse: resuming changes no file
        if latex.may_replace(tex := folder / "results.tex"):
            storage.write_text(tex, self.latex())
        else:
            checks.warn(f"{tex} is left as it is, because mcra-gym did not write it")
        for name, column in (("backlog.png", self.score), ("relative.png", "over_reference")):
            plotting.save(self.plot(column, width=plotting.WIDE), folder / name)
        if rows := class_rows(self.rows):
            plotting.save(_class_delays(rows, plotting.WIDE), folder / "classes.png")

    def _checked(self, column: str | None) -> str:
        """`column` if it has numbers to show. The default is the score."""
        if column is None:
            return self.score
        numeric = [k for row in self.rows for k, v in row.items() if _is_number(v)]
        choices = [name for name in numeric if not name.endswith(("_low", "_high"))]
        choices = list(dict.fromkeys([self.score, "over_reference", *choices]))
        is_known = isinstance(column, str) and column in self.rows[0]
        if is_known and column not in choices:
            is_empty = all(row[column] in (None, "") for row in self.rows)
            problem = "is empty in this suite" if is_empty else "is not a quantity"
            raise InputError(f"the column {column} {problem}. Choose from: {', '.join(choices)}")
        return checks.one_of("column", column, choices)

    def _in_words(self, column: str) -> str:
        whose = "the best classical controller" if self._reference == BEST else self._reference
        score = self.score.replace("_", " ")
        words = {
            "over_reference": f"{score} over that of {whose}",
            "over_ak": f"{score} over that of AK",
            "minus_ak": f"{score} minus that of AK",
            "over_bound": f"{score} over the bound",
        }.get(column) or column_in_words(self.rows, column)
        is_unpriced = omits_energy(self.settings) and "cost" in words
        return words + ", without energy" * is_unpriced

    def _notes(self, with_bound: bool = True) -> list[str]:
        reasons = {outcome.scenario: outcome.why_no_bound for outcome in self._outcomes}
        notes = tables.bound_notes(reasons) if with_bound else []
        notes += [_MIXED_REFERENCE] * (self._reference == PLANNER_OR_AK)
        notes += [_METASTABLE] * any(row["status"] == "metastable" for row in self.rows)
        has_drops = any(row["loss"] for row in self.rows)
        notes += [_DROPS_OMITTED] * (has_drops and self.settings.get("format_version") == 2)
        return notes + [f"Note: {ENERGY_OMITTED}."] * omits_energy(self.settings)

    @property
    def _reference(self) -> str:
        return str(self.settings.get("reference", AK))

    def _results(self) -> list[Table]:
        means = {
            name: (self.standing(name), self.geometric_mean(name)) for name in self.controllers
        }
        return tables.result_tables(self.rows, self._reference, means, self.score, self._notes())

    def _repr_markdown_(self) -> str:
        return self.markdown()


def _class_delays(rows: list[Row], width: float) -> "Figure":
    from mcra_gym.benchmarking.figures import Chart

    rows = [row | {"scenario": f"{row['scenario']}: {row['class']}"} for row in rows]
    return Chart(rows, "delay", column_in_words(rows, "delay"), COST).figure(None, width)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
