"""The jobs of a benchmark. Each has a key, which changes with whatever decides its numbers."""

import hashlib
import math
import time
import warnings
from typing import Any, NamedTuple

from mcra_gym.benchmarking.entrants import AK, BEST, PLANNER, PLANNER_OR_AK, Entrant, planner_covers
from mcra_gym.benchmarking.metrics import has_score, sense
from mcra_gym.benchmarking.snapshots import Snapshot, unsendable, without_users_imports
from mcra_gym.benchmarking.suites import has_users_draw
from mcra_gym.evaluation import evaluate
from mcra_gym.scenario import OverloadWarning, Scenario
from mcra_gym.scenario.coverage import ModelWarning
from mcra_gym.support import storage
from mcra_gym.support.dispatcher import SOURCE_DIGEST
from mcra_gym.support.generators import borrowed_generators
from mcra_gym.theory.bound import is_bound_loose, scenario_bound, why_no_bound

PILOT_SLOTS = 200_000
MAX_AUTOMATIC_SLOTS = 30_000_000
# Neither the length of the scored runs nor the choice of the best rival may depend on those runs.
_PILOT_SEED = 2**41
_SELECTION_SEEDS = 2**43
_UNREPORTED = (
    OverloadWarning,  # `benchmark` has already given it
    DeprecationWarning,
    PendingDeprecationWarning,
    ImportWarning,
    ResourceWarning,
)

Content = dict[str, Any]  # what a job found, as it is stored


class HeldScenario:
    def __init__(self, scenario: Scenario, name: str) -> None:
        self.description = scenario.describe()
        self.is_reusable = not has_users_draw(self.description)
        self.snapshot = Snapshot(scenario, f"the scenario {name!r}")


class SetupJob(NamedTuple):
    """Decides how many slots a scenario gets, and finds its bound."""

    name: str
    scenario: HeldScenario
    slots: int | None
    precision: float
    metric: str
    deadline: int | None
    package_digest: str = SOURCE_DIGEST

    @property
    def key(self) -> str:
        return _key("setup", self, self.slots, self.precision, self.metric, self.deadline)

    @property
    def is_reusable(self) -> bool:
        return self.scenario.is_reusable

    def is_done(self, stored: Content | None) -> bool:
        return stored is not None


class ScoreJob(NamedTuple):
    """Scores one controller in one scenario."""

    name: str  # of the scenario
    scenario: HeldScenario
    entrant: Entrant
    slots: int
    seed: int
    deadline: int | None
    reference: str
    metric: str
    package_digest: str = SOURCE_DIGEST

    @property
    def has_selection_run(self) -> bool:
        """Whether it is also run on other seeds, by which the best rival is selected."""
        return self.reference == BEST and self.entrant.is_classical

    @property
    def needs_coverage(self) -> bool:
        """Whether this is the default Planner, which plays only the scenarios that it covers."""
        is_default = self.reference == PLANNER_OR_AK and self.entrant.is_added
        return is_default and self.entrant.label == PLANNER

    @property
    def key(self) -> str:
        controller = self.entrant.label, self.entrant.fingerprint, self.entrant.origin
        request = self.slots, self.seed, self.deadline, self.metric, self.needs_coverage
        return _key("score", self, controller, *request)

    @property
    def is_reusable(self) -> bool:
        return self.scenario.is_reusable and self.entrant.is_reusable

    def is_done(self, stored: Content | None) -> bool:
        """A job that raised is tried again, since the cause may have been mended."""
        if stored is None or stored["error"]:
            return False
        return "selection_cost" in stored or not self.has_selection_run


Job = SetupJob | ScoreJob


def run_on_worker(job: Job) -> tuple[str, Content]:
    what = f"the controller {job.entrant.label!r}" if isinstance(job, ScoreJob) else job.name
    if job.package_digest != SOURCE_DIGEST:
        raise unsendable("this benchmark", "the worker has another mcra-gym")
    with without_users_imports(what):
        return run_job(job)


def run_job(job: Job) -> tuple[str, Content]:
    """The job's key and its content, which reports a controller's errors."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")  # whatever the filters of this process are
        for category in _UNREPORTED:
            warnings.simplefilter("ignore", category)
        content = _set_up(job) if isinstance(job, SetupJob) else _score(job)
    categories = {str(each.message): each.category for each in caught}
    model_warnings = {
        message: category.__name__
        for message, category in categories.items()
        if issubclass(category, ModelWarning)
    }
    return job.key, content | {"note": " ".join(categories), "model_warnings": model_warnings}


def _set_up(job: SetupJob) -> Content:
    scenario = job.scenario.snapshot.copy()
    return {
        "slots": job.slots or _slots_for_precision(scenario, job),
        "bound": scenario_bound(scenario),
        "bound_is_loose": is_bound_loose(scenario),
        "why_no_bound": why_no_bound(scenario),
    }


def _slots_for_precision(scenario: Scenario, job: SetupJob) -> int:
    pilot = evaluate(
        AK, scenario=scenario, slots=PILOT_SLOTS, seed=_PILOT_SEED, deadline=job.deadline
    )
    if not has_score(pilot, job.metric):
        return 5 * PILOT_SLOTS
    if (value := getattr(pilot, job.metric)) == 0:
        return MAX_AUTOMATIC_SLOTS
    half_width = getattr(pilot, f"{job.metric}_ci")[1] / value - 1
    pilots = math.ceil(pilot.slots / PILOT_SLOTS * (half_width / job.precision) ** 2)
    return min(max(pilots, 1) * PILOT_SLOTS, MAX_AUTOMATIC_SLOTS)


def _score(job: ScoreJob) -> Content:
    started = time.monotonic()
    with borrowed_generators(job.seed):  # loading a model reseeds them
        controller, scenario = job.entrant.snapshot.copy(), job.scenario.snapshot.copy()
    if job.needs_coverage and not planner_covers(scenario):
        return {"result": None, "error": None}
    try:
        with borrowed_generators(job.seed):
            result = evaluate(
                controller,
                scenario=scenario,
                slots=job.slots,
                seed=job.seed,
                device_delays=True,
                deadline=job.deadline,
            )
        content: Content = {"result": result.to_dict(with_runs=True), "error": None}
        if job.has_selection_run:
            content["selection_cost"] = _selection_cost(controller, scenario, job)
    except (Exception, SystemExit) as error:  # one controller's failure must not stop the others
        return {"result": None, "error": f"{type(error).__name__}: {error}"}
    return content | {"seconds": round(time.monotonic() - started, 2)}


def _selection_cost(controller: Any, scenario: Scenario, job: ScoreJob) -> float | None:
    """The metric, signed so that lower is better. It is None if this run gives no score."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a row's notes are about its scored run
        request: dict[str, Any] = {"slots": job.slots, "seed": _SELECTION_SEEDS + job.seed}
        result = evaluate(controller, scenario=scenario, deadline=job.deadline, **request)
    if not has_score(result, job.metric):
        return None
    return sense(job.metric) * float(getattr(result, job.metric))


def _key(kind: str, job: Job, *settings: Any) -> str:
    # Two scenarios with a user's draw may differ in what their descriptions leave out.
    scenario = job.scenario.description, None if job.scenario.is_reusable else job.name
    text = storage.to_json([job.package_digest, scenario, settings])
    return f"{kind}-{hashlib.sha256(text.encode()).hexdigest()[:20]}"
