"""The jobs of a benchmark. Each leaves one file, named after all that decides its numbers."""

import hashlib
import math
import time
import warnings
from typing import Any, NamedTuple

from mcra_gym.benchmarking.entrants import BEST, REFERENCE, Entrant
from mcra_gym.benchmarking.parcels import Parcel, UndeliverableError
from mcra_gym.benchmarking.surroundings import are_unchanged, recording_files, seeded_globals
from mcra_gym.evaluation import evaluate
from mcra_gym.scenario import OverloadWarning, Scenario
from mcra_gym.scenario.random_traffic import RandomTraffic
from mcra_gym.support import storage
from mcra_gym.theory.bound import is_bound_loose, scenario_bound
from mcra_gym.traces import Trace

PILOT_SLOTS = 200_000
MAX_AUTOMATIC_SLOTS = 30_000_000
_PILOT_SEED = 2**41  # apart from the scored runs, so that their length does not depend on them
_AUDITION_SEEDS = 2**43  # likewise, so that the best rival is not just the luckiest
_UNREPORTED = (
    OverloadWarning,  # the caller has had it
    DeprecationWarning,
    PendingDeprecationWarning,
    ImportWarning,
    ResourceWarning,
)


class Stage:
    """A scenario that can be sent to a worker, even if its traffic is a user's function."""

    def __init__(self, scenario: Scenario) -> None:
        self.description = scenario.describe()
        parcel = None if isinstance(scenario.traffic, str | Trace) else Parcel(scenario)
        self._content = parcel or scenario
        self.travels = parcel is None or parcel.is_sealed
        # The description covers a schedule, but not traffic whose code runs during a cell.
        self.digest = (
            parcel.digest if parcel and isinstance(scenario.traffic, RandomTraffic) else None
        )
        self.is_certain = self.digest is None or self.travels

    def open(self) -> Scenario:
        return self._content if isinstance(self._content, Scenario) else self._content.open()


class Plan(NamedTuple):
    """Decides how many slots a scenario gets, and finds its bound."""

    name: str
    stage: Stage
    slots: int | None
    precision: float

    @property
    def key(self) -> str:
        return _key("plan", self.stage.description, self.slots, self.precision)

    @property
    def travels(self) -> bool:
        return self.stage.travels

    def accepts(self, stored: dict[str, Any] | None) -> bool:
        return stored is not None and "bound_is_loose" in stored


class Cell(NamedTuple):
    """One controller in one scenario."""

    name: str
    stage: Stage
    entrant: Entrant
    slots: int
    seed: int
    deadline: int | None
    reference: str

    @property
    def auditions(self) -> bool:
        """Whether it also runs on other seeds, to be chosen as the best."""
        return self.reference == BEST and self.entrant.is_classical

    @property
    def key(self) -> str:
        parcel = self.entrant.parcel
        # Two controllers may differ in just what their digests do not cover.
        controller = parcel.digest if parcel.is_sealed else [parcel.digest, self.entrant.label]
        scenario = self.stage.description, self.stage.digest
        return _key("cell", scenario, controller, self.slots, self.seed, self.deadline)

    @property
    def travels(self) -> bool:
        return self.stage.travels and self.entrant.parcel.is_sealed

    def accepts(self, stored: dict[str, Any] | None) -> bool:
        """Whether what is stored under its key certainly applies. An error may have been mended."""
        is_certain = self.stage.is_certain and self.entrant.parcel.is_sealed
        if stored is None or stored["error"] or not is_certain:
            return False
        if self.auditions and "audition" not in stored:
            return False
        return isinstance(files := stored.get("files_read"), dict) and are_unchanged(files)


def run_job(job: Plan | Cell) -> tuple[str, dict[str, Any] | None]:
    """The job's key, and its content unless this worker cannot make a true copy of its parts."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")  # whatever the filters of this process are
        for category in _UNREPORTED:
            warnings.simplefilter("ignore", category)
        try:
            content = _plan(job) if isinstance(job, Plan) else _score(job)
        except UndeliverableError:
            return job.key, None
    notes = dict.fromkeys(str(warning.message) for warning in caught)
    return job.key, content | {"note": " ".join(notes)}


def _plan(plan: Plan) -> dict[str, Any]:
    scenario = plan.stage.open()
    return {
        "slots": plan.slots or _slots_for_precision(scenario, plan.precision),
        "bound": scenario_bound(scenario),
        "bound_is_loose": is_bound_loose(scenario),
    }


def _slots_for_precision(scenario: Scenario, precision: float) -> int:
    pilot = evaluate(REFERENCE, scenario=scenario, slots=PILOT_SLOTS, seed=_PILOT_SEED)
    if not pilot.stable:
        return 5 * PILOT_SLOTS
    if pilot.cost == 0:
        return MAX_AUTOMATIC_SLOTS
    half_width = pilot.cost_ci[1] / pilot.cost - 1
    pilots = math.ceil(pilot.slots / PILOT_SLOTS * (half_width / precision) ** 2)
    return min(max(pilots, 1) * PILOT_SLOTS, MAX_AUTOMATIC_SLOTS)


def _score(cell: Cell) -> dict[str, Any]:
    started = time.monotonic()
    with seeded_globals(cell.seed):  # loading a model reseeds them
        controller, scenario = cell.entrant.parcel.open(), cell.stage.open()
    try:
        with seeded_globals(cell.seed), recording_files() as files:
            result = evaluate(
                controller,
                scenario=scenario,
                slots=cell.slots,
                seed=cell.seed,
                device_delays=True,
                deadline=cell.deadline,
            )
        audition = {"audition": _audition(controller, scenario, cell)} if cell.auditions else {}
    except (Exception, SystemExit) as error:  # one controller's failure must not stop the others
        return {"result": None, "error": f"{type(error).__name__}: {error}"}
    return {
        "result": result.to_dict(with_runs=True),
        "error": None,
        "seconds": round(time.monotonic() - started, 2),
        "files_read": files,
        **audition,
    }


def _audition(controller: Any, scenario: Scenario, cell: Cell) -> float | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the row's notes are about its score
        seed = _AUDITION_SEEDS + cell.seed
        result = evaluate(controller, scenario=scenario, slots=cell.slots, seed=seed)
    return result.cost if result.stable else None


def _key(kind: str, *settings: Any) -> str:
    return f"{kind}-{hashlib.sha256(storage.to_json(settings).encode()).hexdigest()[:20]}"
