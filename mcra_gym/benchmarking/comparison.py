"""The results of a benchmark, and the ways to read and save them."""

import statistics
from pathlib import Path
from typing import Any

from mcra_gym.benchmarking import tables
from mcra_gym.benchmarking.entrants import REFERENCE
from mcra_gym.benchmarking.rows import Outcome, Row, Standing, make_row, standing
from mcra_gym.evaluation import Result
from mcra_gym.support import checks, storage
from mcra_gym.support.terminal import Table


class Comparison:
    """`rows` has one dictionary for each scenario and controller, as in results.csv.

    `reused` has the pairs (scenario, controller) that `benchmark` took from its folder.
    """

    def __init__(self, outcomes: list[Outcome], settings: dict[str, Any]) -> None:
        self.settings, self._outcomes = settings, outcomes
        self.reused: list[tuple[str, str]] = []
        named = {(outcome.scenario, outcome.controller): outcome for outcome in outcomes}
        scenarios, chosen = settings["scenarios"], settings.get("references", {})
        self._references = {s: named.get((s, chosen.get(s, REFERENCE))) for s in scenarios}
        self.rows = [
            make_row(o, scenarios[s], named.get((s, REFERENCE)), self._references[s])
            for (s, _), o in named.items()
        ]

    @property
    def controllers(self) -> list[str]:
        return list(dict.fromkeys(outcome.controller for outcome in self._outcomes))

    def row(self, scenario: str, controller: str) -> Row:
        return {(r["scenario"], r["controller"]): r for r in self.rows}[scenario, controller]

    def result(self, scenario: str, controller: str) -> Result | None:
        """What `evaluate` returned, or None if the controller raised."""
        return {outcome[:2]: outcome.result for outcome in self._outcomes}[scenario, controller]

    def geometric_mean(self, controller: str, column: str = "over_bound") -> float | None:
        """Over all scenarios. It is None unless every one of them has a value above zero."""
        values = [row[column] for row in self.rows if row["controller"] == controller]
        return statistics.geometric_mean(values) if values and all(values) else None

    def standing(self, controller: str) -> Standing:
        """The geometric mean of `over_reference`, with its paired 95% interval."""
        checks.one_of("controller", controller, self.controllers)
        return standing([o for o in self._outcomes if o.controller == controller], self._references)

    def against(self, reference: str) -> "Comparison":
        """The same results, with another of their controllers as the reference."""
        checks.one_of("reference", reference, self.controllers)
        references = dict.fromkeys(self.settings["scenarios"], reference)
        changes = {"reference": reference, "references": references}
        return Comparison(self._outcomes, self.settings | changes)

    def tables(self) -> list[Table]:
        return self._results() + tables.reuse_tables(self.reused, len(self.settings["scenarios"]))

    def markdown(self) -> str:
        return "\n".join(table.markdown() for table in self.tables())

    def save(self, folder: str | Path) -> None:
        """Write results.csv, results.md and the figures."""
        from mcra_gym.benchmarking.figures import save_figures

        folder = storage.make_folder(folder)
        storage.write_text(folder / "results.csv", tables.csv_text(self.rows))
        results = "\n".join(table.markdown() for table in self._results())
        storage.write_text(folder / "results.md", results)  # the same however often it resumed
        save_figures(self.rows, folder, self._reference)

    @property
    def _reference(self) -> str:
        return str(self.settings.get("reference", REFERENCE))

    def _results(self) -> list[Table]:
        means = {
            name: (self.standing(name), self.geometric_mean(name)) for name in self.controllers
        }
        return tables.result_tables(self.rows, self._reference, means)

    def _repr_markdown_(self) -> str:
        return self.markdown()
