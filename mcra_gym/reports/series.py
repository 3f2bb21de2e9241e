"""What `record` returns, and the ways to read and save it."""

import csv
import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.benchmarking.tables import inert
from mcra_gym.control.trained_system import keywords_text
from mcra_gym.scenario.classes import ByClass
from mcra_gym.support import checks, storage
from mcra_gym.support.checks import InputError
from mcra_gym.support.terminal import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Counts = NDArray[np.integer[Any]]


class Quantity(NamedTuple):
    label: str
    record: str  # of the simulator's state
    field: str
    is_read_before: bool = False  # the field describes the coming slot, not the last one
    control: str | None = None  # it is recorded only where this is a control


QUANTITIES = {
    "backlog": Quantity("backlog (devices)", "hidden", "backlog"),
    "arrivals": Quantity("arrivals", "hidden", "arrivals", is_read_before=True),
    "delivered": Quantity("deliveries", "hidden", "delivered"),
    "dropped": Quantity("drops", "hidden", "dropped"),
    "idle": Quantity("idle channels", "seen", "idle"),
    "single": Quantity("single channels", "seen", "single"),
    "collided": Quantity("collided channels", "seen", "collided"),
    "heard": Quantity("devices heard", "seen", "delivered"),
    "p": Quantity("probability p", "seen", "p"),
    "replicas": Quantity("replicas K", "seen", "replicas"),
    "channels": Quantity("channels M", "seen", "channels", is_read_before=True),
    "open_channels": Quantity("open channels", "seen", "open_channels", control="channels"),
    "backoff": Quantity("backoff (slots)", "seen", "backoff", control="backoff"),
    "age": Quantity("mean age (slots)", "hidden", "age"),  # of a population only
}
_SHARED = ("idle", "single", "collided", "channels")  # by all classes
USUAL_QUANTITIES = ("backlog", "p", "replicas")


class Recorded:
    """The figures and tables of one series, or of several."""

    def _all_series(self) -> list["Series"]:
        raise NotImplementedError

    def _shown_series(self) -> list["Series"]:
        """With traffic classes, figures and tables show each class."""
        return [
            shown
            for whole in self._all_series()
            for shown in [
                replace(own, controller=f"{own.controller}: {name}")
                for name, own in whole.classes.items()
            ]
            or [whole]
        ]

    def plot(
        self,
        quantities: str | Sequence[str] = USUAL_QUANTITIES,
        *,
        band: str = "interval",
        window: int | None = None,
        width: float = 3.5,
    ) -> "Figure":
        """A panel for each quantity, with its mean over the runs and over `window` slots.

        `band` is the mean's 95% `interval`, or the `spread` of the middle 90% of the runs. By
        default `window` leaves 200 points at most. `width` is in inches.
        """
        from mcra_gym.reports.series_figures import over_time

        labels = {name: QUANTITIES[name].label for name in check_quantities(quantities)}
        if "age" in labels and self._all_series()[0].age is None:
            raise InputError("only a population has an age: set population=N")
        for name in labels:
            if getattr(self._all_series()[0], name) is None:
                raise InputError(f"{name} is recorded only where it is among the controls")
        return over_time(self._shown_series(), labels, band, window, width)

    def plot_delays(self, *, width: float = 3.5) -> "Figure":
        """The share of messages that miss each deadline. A dropped message misses them all."""
        from mcra_gym.reports.series_figures import delay_tails

        return delay_tails(self._shown_series(), width)

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each controller, run and slot."""
        import pandas

        frames = [
            pandas.DataFrame({"controller": s.controller} | s.columns()) for s in self._all_series()
        ]
        return pandas.concat(frames, ignore_index=True)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the same rows to a file."""
        storage.make_folder(Path(path).parent)
        with (
            storage.atomically(Path(path)) as partial,
            partial.open("w", encoding="utf-8", newline="") as file,
        ):
            writer = csv.writer(file)
            writer.writerow(["controller", *map(inert, self._all_series()[0].columns())])
            for series in self._all_series():
                label = itertools.repeat(inert(series.controller))
                writer.writerows(zip(label, *series.columns().values(), strict=False))

    def table(self) -> Table:
        first = self._all_series()[0]
        title = f"Devices in a run, as means over {first.runs:,} runs of {len(first.slot):,} slots"
        header = ["controller", "backlog", "peak", "left waiting", "delivered", "dropped", "delay"]
        rows = [_summary(series) for series in self._shown_series()]
        losses = [series.loss for series in self._shown_series()]
        if any(loss is not None for loss in losses):
            header.append("loss")
            for row, loss in zip(rows, losses, strict=True):
                row.append("" if loss is None else f"{loss:.3g}")
            title += ". The delay is that of the delivered"
        if first.age is not None:
            header.append("age")
            for row, series in zip(rows, self._shown_series(), strict=True):
                row.append(f"{np.mean(series.columns()['age']):,.2f}")
        return Table(
            title, header, rows, notes=(f"The system has {keywords_text(first.scenario)}",)
        )

    def _repr_markdown_(self) -> str:
        return self.table().markdown()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Series(Recorded):
    """One controller's runs. Each quantity is an array of shape (slots, runs)."""

    controller: str
    oracle: bool
    tuned_on_scenario: bool = False  # whether it was handed the whole scenario, hidden parts too
    scenario: dict[str, Any]
    seed: int
    slot: Counts  # the number of each recorded slot
    delay_counts: Counts | None  # entry d: devices of all runs delivered with a delay of d slots
    loss: float | None = None  # the share of messages dropped; None where nothing can be
    backlog: Counts  # devices on all channels together, after the slot
    arrivals: Counts
    delivered: Counts  # for the first time
    dropped: Counts
    idle: Counts
    single: Counts
    collided: Counts
    heard: Counts  # N_s, which includes repeats after a lost acknowledgement
    p: NDArray[np.float64]  # in force in the slot, as is `replicas`
    replicas: Counts
    channels: Counts
    open_channels: Counts | None = None  # where they are a control, as is the next
    backoff: Counts | None = None
    age: NDArray[np.float64] | None = None  # the mean over a population, after the slot
    # With them, this series has the classes' sums, and the announcements to the lightest.
    classes: ByClass["Series"] = field(default_factory=ByClass)

    @property
    def runs(self) -> int:
        return int(self.backlog.shape[1])

    def columns(self) -> dict[str, NDArray[Any]]:
        """Flat arrays, run after run."""
        run, slot = np.meshgrid(np.arange(self.runs), self.slot)
        arrays = {"run": run, "slot": slot} | {name: getattr(self, name) for name in QUANTITIES}
        for member, own in self.classes.items():
            arrays |= {f"{member}.{k}": getattr(own, k) for k in QUANTITIES if k not in _SHARED}
        return {name: array.T.ravel() for name, array in arrays.items() if array is not None}

    def _all_series(self) -> list["Series"]:
        return [self]

    def __repr__(self) -> str:
        return f"<Series of {self.controller}: {len(self.slot):,} slots, {self.runs:,} runs>"


class Recording(Recorded, dict[str, Series]):
    """The `Series` of several controllers, by label."""

    def _all_series(self) -> list[Series]:
        return list(self.values())


def check_quantities(quantities: str | Sequence[str]) -> list[str]:
    names = [quantities] if isinstance(quantities, str) else list(quantities)
    if not names:
        raise InputError(f"name a quantity to draw. Choose from: {', '.join(QUANTITIES)}")
    return [checks.one_of("quantity", name, QUANTITIES) for name in names]


def _summary(series: Series) -> list[str]:
    backlog, counts = series.backlog, series.delay_counts
    devices = (
        backlog,
        backlog.max(axis=0),
        backlog[-1],
        series.delivered.sum(axis=0),
        series.dropped.sum(axis=0),
    )
    delay = ""
    if counts is not None and counts.any():
        delay = f"{np.average(np.arange(len(counts)), weights=counts):,.2f}"
    name = series.controller + " (oracle)" * series.oracle
    name += " (tuned on scenario)" * series.tuned_on_scenario
    return [name, *(f"{values.mean():,.2f}" for values in devices), delay]
