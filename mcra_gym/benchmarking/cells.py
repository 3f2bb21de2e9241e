"""The jobs of a benchmark. Each leaves one file, named after all that decides its numbers."""

import hashlib
import math
import time
import warnings
from typing import Any, NamedTuple

from mcra_gym import storage
from mcra_gym.benchmarking.entrants import REFERENCE, Entrant
from mcra_gym.evaluation import evaluate
from mcra_gym.scenario import OverloadWarning, Scenario
from mcra_gym.theory.bound import scenario_bound

PILOT_SLOTS = 200_000
MAX_AUTOMATIC_SLOTS = 30_000_000
_PILOT_SEED = 2**41  # apart from the scored runs, so that their length does not depend on them


class Plan(NamedTuple):
    """Decides how many slots a scenario gets, and finds its bound."""

    name: str
    scenario: Scenario
    slots: int | None
    precision: float

    @property
    def key(self) -> str:
        return _key("plan", self.scenario.describe(), self.slots, self.precision)


class Cell(NamedTuple):
    """One controller in one scenario."""

    name: str
    scenario: Scenario
    entrant: Entrant
    slots: int
    seed: int
    deadline: int | None

    @property
    def key(self) -> str:
        scenario, controller = self.scenario.describe(), self.entrant.fingerprint
        return _key("cell", scenario, controller, self.slots, self.seed, self.deadline)


def run_job(job: Plan | Cell) -> tuple[str, dict[str, Any]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", OverloadWarning)
        content = _plan(job) if isinstance(job, Plan) else _score(job)
    notes = dict.fromkeys(str(warning.message) for warning in caught)
    return job.key, content | {"note": " ".join(notes)}


def _plan(plan: Plan) -> dict[str, Any]:
    return {
        "slots": plan.slots or _slots_for_precision(plan),
        "bound": scenario_bound(plan.scenario),
    }


def _slots_for_precision(plan: Plan) -> int:
    pilot = evaluate(REFERENCE, scenario=plan.scenario, slots=PILOT_SLOTS, seed=_PILOT_SEED)
    if not pilot.stable:
        return 5 * PILOT_SLOTS
    if pilot.backlog == 0:
        return MAX_AUTOMATIC_SLOTS
    half_width = pilot.backlog_ci[1] / pilot.backlog - 1
    pilots = math.ceil(pilot.slots / PILOT_SLOTS * (half_width / plan.precision) ** 2)
    return min(max(pilots, 1) * PILOT_SLOTS, MAX_AUTOMATIC_SLOTS)


def _score(cell: Cell) -> dict[str, Any]:
    started = time.monotonic()
    try:
        result = evaluate(
            cell.entrant.unpack(),
            scenario=cell.scenario,
            slots=cell.slots,
            seed=cell.seed,
            device_delays=True,
            deadline=cell.deadline,
        )
    except (Exception, SystemExit) as error:  # one controller's failure must not stop the others
        return {"result": None, "error": f"{type(error).__name__}: {error}"}
    seconds = round(time.monotonic() - started, 2)
    return {"result": result.to_dict(with_runs=True), "error": None, "seconds": seconds}


def _key(kind: str, *settings: Any) -> str:
    return f"{kind}-{hashlib.sha256(storage.to_json(settings).encode()).hexdigest()[:20]}"
