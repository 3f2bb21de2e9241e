"""Fits a controller's arguments to a scenario, and the rivals that do so by themselves."""

import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from mcra_gym.benchmarking.batch_search import STEPS, can_batch, search_in_batches
from mcra_gym.benchmarking.metrics import COST, METRICS, checked_metric
from mcra_gym.benchmarking.ranges import SearchSpace
from mcra_gym.benchmarking.suites import has_users_draw
from mcra_gym.benchmarking.trials import METASTABLE_HANDICAP, Trial, make_trial
from mcra_gym.control import Controller, Setting, View
from mcra_gym.control.loading import find_factory, load_controller
from mcra_gym.scenario import Scenario, make_scenario
from mcra_gym.scenario.keywords import check_keywords
from mcra_gym.support import checks, storage
from mcra_gym.support.calls import Call, parse_call
from mcra_gym.support.checks import InputError
from mcra_gym.support.terminal import progress_bar

_TUNING_SEEDS = 2**42  # above the seeds of scores, validation and pilot runs
_SURVEY, _POLISH = 30, 12  # trials for each argument
# The ranks that enter the final round. A short trial can miss that a choice jams now and then,
# so some lower ranks, which tend to be more cautious, enter too.
_FINALISTS = (0, 1, 3, 6, 12, 24)
_REFUSED = 1e30  # the cost of arguments that the controller does not take
_FOUND: dict[str, dict[str, Any]] = {}  # what the self-tuning rivals have found in this process


def tune(
    controller: Any,
    *,
    scenario: str | Scenario | None = None,
    metric: str = COST,
    deadline: int | None = None,
    seed: int = 0,
    ranges: Mapping[str, Any] | None = None,
    effort: float = 1.0,
    progress: bool = True,
    **keywords: Any,
) -> Controller:
    """A controller with the arguments that give the best metric; they are in its `tuned`.

    In steady traffic it prefers arguments with which the controller also clears a crowd, unless
    the best of those are more than twice as bad.

    Args:
        controller: a name, `module:Class` or a class, which declares what to search in its
            attribute `ranges`. Arguments given with a name stay fixed.
        scenario: a name, a `Scenario` or a dict of keywords; by default the paper's system.
        metric: `cost`, `throughput`, `loss`, `delay`, `deadline_miss` or `age`.
        deadline: in slots, for the metric `deadline_miss`.
        seed: of the random numbers, which no score uses.
        ranges: adds to or replaces those: for each argument a pair (low, high), a `Range`, or a
            list of choices. A set, as in `{"replicas": {2, 3, 8}}`, fits a law over its members,
            and a dict of ranges an argument that is a dict, such as one by class.
        effort: multiplies the slots simulated.
        progress: whether to show a progress bar.
        **keywords: those of `Scenario`, which change `scenario`.

    Examples:
        >>> tuned = mcra_gym.tune("A1", utilization=0.5, effort=0.01, progress=False)
        >>> sorted(tuned.tuned)
        ['a', 'b']
    """
    check_keywords(keywords, tune.__kwdefaults__ or ())
    system = make_scenario(scenario, **keywords)
    system.warn_if_overloaded()
    seed = _TUNING_SEEDS + 3 * checks.whole_number("seed", seed, 0)
    effort = checks.real_number("effort", effort, 0.001, 1000)
    space = SearchSpace(*_factory(controller), ranges, Setting.of(system))
    deadline = None if deadline is None else checks.whole_number("deadline", deadline, 1)
    metric = checked_metric(metric, deadline, [system])
    if deadline and metric != "deadline_miss":
        raise InputError("a deadline changes the tuning only with the metric deadline_miss")
    trials = [make_trial(system, seed + n, effort * 4**n, metric, deadline) for n in range(3)]
    search, total = _search, _search_steps(space)
    if can_batch(space):
        search, total = search_in_batches, STEPS
    with progress_bar(f"Tuning {space.name}", total, progress) as show:
        values = search(space, trials, show)
        show(total)
    return _with_values(space.factory, values)


def _with_values(factory: Callable[..., Any], values: dict[str, Any]) -> Controller:
    controller = load_controller(factory(**values))
    if hasattr(controller, "__dict__"):
        vars(controller)["tuned"] = values
    return controller


def _factory(controller: Any) -> tuple[str, Callable[..., Any], dict[str, Any]]:
    if isinstance(controller, str):
        call = parse_call(controller) or Call(controller, (), {})
        factory, given = find_factory(call)
        if isinstance(factory, type) and issubclass(factory, SelfTuning):
            raise InputError(f"{call.name} tunes itself: to see it done, tune {factory.base}")
        return call.name, factory, given
    if not callable(controller) or (
        hasattr(controller, "act") and not isinstance(controller, type)
    ):
        raise InputError(
            f"tune makes many controllers, so it takes a name or a class, got {controller!r}"
        )
    return getattr(controller, "__name__", "the controller"), controller, {}


class _Round:
    """One round of the search. An optimizer calls it with a point, for the log of its cost."""

    def __init__(self, space: SearchSpace, trial: Trial, count: Callable[[], None]) -> None:
        self.space, self.trial, self.count = space, trial, count
        self.costs: dict[str, tuple[float, dict[str, Any], list[float]]] = {}

    def __call__(self, point: Sequence[float]) -> float:
        return math.log(self.cost(self.space.values(point), list(point)) + 1e-12)

    def cost(self, values: dict[str, Any], point: list[float]) -> float:
        if (key := repr(values)) not in self.costs:
            best = min((entry[0] for entry in self.costs.values()), default=math.inf)
            cost = _REFUSED
            if not self.space.refusal(values):
                cost = self.trial.cost(load_controller(self.space.factory(**values)), best)
            self.costs[key] = cost, values, point
            self.count()
        return self.costs[key][0]

    def ranking(self) -> list[tuple[float, dict[str, Any], list[float]]]:
        return sorted(self.costs.values(), key=lambda entry: entry[0])


def _search_steps(space: SearchSpace) -> int:
    """The most work that `_search` does, in trials of the survey's length."""
    steps = len(space.searched) * (_SURVEY + 4 * _POLISH) + 16 * (len(_FINALISTS) + 2)
    special = space.special_case()
    return steps + (len(special.searched) * (_SURVEY + 4 * _POLISH) + 16 if special else 0)


def _search(space: SearchSpace, trials: list[Trial], show: Callable[[int], None]) -> dict[str, Any]:
    """Survey the cube by DIRECT, polish by Nelder and Mead, and let longer runs pick the winner."""
    if not space.searched:
        return space.values([])
    steps = 0

    def new_round(space: SearchSpace, number: int) -> _Round:
        def count() -> None:
            nonlocal steps
            steps += 4**number
            show(steps)

        return _Round(space, trials[number], count)

    survey = new_round(space, 0)
    finalists = _finalists(survey, new_round(space, 1))
    if defaults := space.default_values():
        finalists.insert(1, defaults)
    if special := space.special_case():
        finalists.append(_finalists(new_round(special, 0), new_round(special, 1))[0])
    final = new_round(space, 2)
    for values in finalists:
        final.cost(values, [])
    return _lasting_winner(final, survey)


def _lasting_winner(final: _Round, survey: _Round) -> dict[str, Any]:
    """Send the leaders a crowd and play them on, until one has a cost that no other can beat.

    All finalists may jam in the end, so the survey's choices stand by.
    """
    trial, (lowest, winner, _) = final.trial, final.ranking()[0]
    least = _REFUSED

    def made(values: dict[str, Any]) -> Controller:
        return load_controller(final.space.factory(**values))

    for leaders in (final.ranking(), survey.ranking()[:: len(survey.space.searched)]):
        for cost, values, _ in leaders:
            if cost >= least or least <= lowest:
                break
            handicap = 1 if survey.trial.recovers(made(values)) else METASTABLE_HANDICAP
            if handicap * cost >= least:
                continue
            has_population = trial.scenario.population
            lasting = trial.lasting_cost(made(values)) if has_population else final.cost(values, [])
            if handicap * lasting < least:
                least, winner = handicap * lasting, values
    return winner


def _finalists(survey: _Round, polish: _Round) -> list[dict[str, Any]]:
    """The polished best point, and then more cautious ones."""
    from scipy.optimize import direct, minimize

    size = len(survey.space.searched)
    direct(survey, [(0, 1)] * size, maxfun=_SURVEY * size, locally_biased=False)

    start = np.array(survey.ranking()[0][2])
    simplex = [start, *(start + np.diag(np.where(start < 0.5, 0.1, -0.1)))]
    options = {"maxfev": _POLISH * size, "initial_simplex": simplex, "xatol": 0.005}
    minimize(polish, start, method="Nelder-Mead", bounds=[(0, 1)] * size, options=options)

    ranking = polish.ranking()[:1] + survey.ranking()
    finalists = [ranking[place][1] for place in _FINALISTS if place < len(ranking)]
    return [*finalists, polish.ranking()[len(polish.costs) // 2][1]]


class SelfTuning(Controller):
    """Stands for `base` with the arguments that `tune` finds for the scenario that it meets.

    Unless it is given a `metric`, it tunes for that of the benchmark, or else for the cost.
    """

    base: ClassVar[str]

    def __init__(
        self,
        seed: int = 0,
        effort: float = 1.0,
        *,
        metric: str | None = None,
        deadline: int | None = None,
    ) -> None:
        self.seed = checks.whole_number("seed", seed, 0)
        self.effort = checks.real_number("effort", effort, 0.001, 1000)
        self.metric = None if metric is None else checks.one_of("metric", metric, METRICS)
        self.deadline = deadline

    def for_metric(self, metric: str, deadline: int | None) -> Self:
        other = copy.copy(self)
        other.metric, other.deadline = metric, deadline if metric == "deadline_miss" else None
        return other

    def for_scenario(self, scenario: Scenario) -> Controller:
        description = scenario.describe()
        options: dict[str, Any] = {"seed": self.seed, "effort": self.effort, "progress": False}
        options |= {"metric": self.metric or COST, "deadline": self.deadline}
        key = storage.to_json([self.base, options, description])
        if key not in _FOUND or has_users_draw(description):
            _FOUND[key] = vars(tune(self.base, scenario=scenario, **options))["tuned"]
        return _with_values(_factory(self.base)[1], dict(_FOUND[key]))

    def reset(self, setting: Setting, lanes: int) -> None:
        """For a loop of one's own. Scoring knows the whole scenario, and calls `for_scenario`."""
        if setting.load is None or setting.error_prob is None or setting.channels_vary:
            raise InputError(
                f"a setting does not tell {self.base}-tuned how this system changes: "
                "use the controller that its for_scenario(scenario) returns"
            )
        self._controller = self.for_scenario(setting._as_scenario())
        self._controller.reset(setting, lanes)

    def act(self, view: View) -> Any:
        return self._controller.act(view)


@functools.cache  # a pickle needs one class for each name
def __getattr__(name: str) -> type[SelfTuning]:
    """The classes that the entry points name: `TunedAK` is the rival that tunes `AK`."""
    if not name.startswith("Tuned"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return type(name, (SelfTuning,), {"base": name.removeprefix("Tuned")})
