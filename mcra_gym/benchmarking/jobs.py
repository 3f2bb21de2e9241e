"""The jobs of a benchmark. Each has a key, which changes with whatever decides its numbers."""

import hashlib
import math
import time
import warnings
from typing import Any, NamedTuple

from mcra_gym.benchmarking.entrants import BEST, REFERENCE, Entrant
from mcra_gym.benchmarking.origins import PACKAGE_DIGEST
from mcra_gym.benchmarking.picklers import CopyFailure
from mcra_gym.benchmarking.snapshots import Snapshot, without_users_imports
from mcra_gym.benchmarking.suites import has_users_draw
from mcra_gym.evaluation import evaluate
from mcra_gym.scenario import OverloadWarning, Scenario
from mcra_gym.scenario.coverage import ModelWarning
from mcra_gym.support import storage
from mcra_gym.support.generators import borrowed_generators
from mcra_gym.theory.bound import is_bound_loose, scenario_bound, why_no_bound
from mcra_gym.traces import Trace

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
# What a controller raises on a worker if it looks for something that only the caller has.
_NOT_FOUND = (KeyError, NameError, AttributeError, ImportError, FileNotFoundError)

Content = dict[str, Any]  # what a job found, as it is stored


class HeldScenario:
    """A scenario that can be sent to a worker, even if its traffic or receiver is a user's code."""

    def __init__(self, scenario: Scenario) -> None:
        self.description = scenario.describe()
        self.is_reusable = not has_users_draw(self.description)
        has_users_traffic = not isinstance(scenario.traffic, str | Trace)
        has_users_receiver = scenario.receiver is not None and scenario.receiver.text() is None
        self._held = Snapshot(scenario) if has_users_traffic or has_users_receiver else scenario
        self.can_be_sent = isinstance(self._held, Scenario) or self._held.can_be_sent

    def copy(self, share_code: bool) -> Scenario:
        return self._held if isinstance(self._held, Scenario) else self._held.copy(share_code)


class SetupJob(NamedTuple):
    """Decides how many slots a scenario gets, and finds its bound."""

    name: str
    scenario: HeldScenario
    slots: int | None
    precision: float
    package_digest: str = PACKAGE_DIGEST

    @property
    def key(self) -> str:
        return _key("setup", self, self.slots, self.precision)

    @property
    def can_be_sent(self) -> bool:
        return self.scenario.can_be_sent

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
    package_digest: str = PACKAGE_DIGEST

    @property
    def has_selection_run(self) -> bool:
        """Whether it is also run on other seeds, by which the best rival is selected."""
        return self.reference == BEST and self.entrant.is_classical

    @property
    def key(self) -> str:
        controller = self.entrant.label, self.entrant.fingerprint, self.entrant.origin
        return _key("score", self, controller, self.slots, self.seed, self.deadline)

    @property
    def can_be_sent(self) -> bool:
        return self.scenario.can_be_sent and self.entrant.snapshot.can_be_sent

    @property
    def is_reusable(self) -> bool:
        return self.scenario.is_reusable and self.entrant.is_reusable

    def is_done(self, stored: Content | None) -> bool:
        """A job that raised is tried again, since the cause may have been mended."""
        if stored is None or stored["error"]:
            return False
        return "selection_cost" in stored or not self.has_selection_run


Job = SetupJob | ScoreJob


def run_on_worker(job: Job) -> tuple[str, Content | None]:
    """The job's key, and its content or None if only the caller's process can run it."""
    if job.package_digest != PACKAGE_DIGEST:
        return job.key, None
    try:
        with without_users_imports():
            return job.key, _run(job, retried=_NOT_FOUND)
    except CopyFailure:
        return job.key, None


def run_in_caller(job: Job) -> Content:
    try:
        return _run(job)
    except CopyFailure:
        return _run(job, share_code=True)


def _run(job: Job, share_code: bool = False, retried: tuple[type, ...] = ()) -> Content:
    """A controller's errors are reported in the content, unless they are among the `retried`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")  # whatever the filters of this process are
        for category in _UNREPORTED:
            warnings.simplefilter("ignore", category)
        if isinstance(job, SetupJob):
            content = _set_up(job, job.scenario.copy(share_code))
        else:
            content = _score(job, share_code, retried)
    categories = {str(each.message): each.category for each in caught}
    model_warnings = {
        message: category.__name__
        for message, category in categories.items()
        if issubclass(category, ModelWarning)
    }
    return content | {"note": " ".join(categories), "model_warnings": model_warnings}


def _set_up(job: SetupJob, scenario: Scenario) -> Content:
    return {
        "slots": job.slots or _slots_for_precision(scenario, job.precision),
        "bound": scenario_bound(scenario),
        "bound_is_loose": is_bound_loose(scenario),
        "why_no_bound": why_no_bound(scenario),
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


def _score(job: ScoreJob, share_code: bool, retried: tuple[type, ...]) -> Content:
    started = time.monotonic()
    with borrowed_generators(job.seed):  # loading a model reseeds them
        controller, scenario = job.entrant.snapshot.copy(share_code), job.scenario.copy(share_code)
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
        if isinstance(error, retried):
            raise CopyFailure from error
        return {"result": None, "error": f"{type(error).__name__}: {error}"}
    return content | {"seconds": round(time.monotonic() - started, 2)}


def _selection_cost(controller: Any, scenario: Scenario, job: ScoreJob) -> float | None:
    """None if the controller is not stable in this run."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a row's notes are about its scored run
        seed = _SELECTION_SEEDS + job.seed
        result = evaluate(controller, scenario=scenario, slots=job.slots, seed=seed)
    return result.cost if result.stable else None


def _key(kind: str, job: Job, *settings: Any) -> str:
    # Two scenarios with a user's draw may differ in what their descriptions leave out.
    scenario = job.scenario.description, None if job.scenario.is_reusable else job.name
    text = storage.to_json([job.package_digest, scenario, settings])
    return f"{kind}-{hashlib.sha256(text.encode()).hexdigest()[:20]}"
