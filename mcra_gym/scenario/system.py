"""The one description of a system that environments, evaluation and commands share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mcra_gym.scenario import options
from mcra_gym.scenario.classes import CLASS_KEYWORDS, MAX_WEIGHT, Classes, Keywords
from mcra_gym.scenario.coverage import ARRIVALS, CONDITIONS, FEEDBACK, Coverage, ModelWarning
from mcra_gym.scenario.keywords import check_keywords, merged, with_class_keywords
from mcra_gym.scenario.named import NAMED_SCENARIOS
from mcra_gym.scenario.named_receivers import as_receiver, check_cancellation
from mcra_gym.scenario.options import ALTERNATIVES, KEYWORDS, OPTIONS, PAPER_KEYWORDS, Options
from mcra_gym.scenario.population import check_population
from mcra_gym.scenario.random_traffic import RandomTraffic
from mcra_gym.scenario.traffic import Schedule, make_schedule, steady_until, traffic_fields
from mcra_gym.slot.receiver import NoCapacityError
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError
from mcra_gym.traces import Trace

if TYPE_CHECKING:
    from mcra_gym.slot.sampling import Physics

# Under these keywords no controller delivers more than `Scenario.service_load`.
_OVERLOAD_CHECK = Coverage(
    *ARRIVALS,
    *CONDITIONS,
    *FEEDBACK,
    *("lifetime", "max_attempts", "backoff", "barring_slots", "barring_factors", "power_ramping"),
    *("grants", "collisions_as_idle", "cancellation", "receiver", "drop_penalty", "energy_price"),
    *("controls", "channel_price", "classes"),
)


class OverloadWarning(UserWarning):
    """The load is at or above capacity, so the backlog grows without end."""


def capacity(
    error_prob: float,
    channels: int | None = None,
    cancellation: bool = False,
    receiver: Any = None,
) -> float:
    """The load per channel below which a controller can be stable, with a common K.

    Args:
        error_prob: γ, the chance that a replica is corrupted.
        channels: M, which matters only with `cancellation` or a `receiver`.
        cancellation: whether the receiver cancels interference. The value is then sampled, to about
            0.5%.
        receiver: other physics than collisions, which is sampled likewise. If it has memory, the
            value is for a controller that does not follow that memory.

    Examples:
        >>> round(theory.capacity(0.2), 4)
        0.2943
    """
    of_collisions = (1 - error_prob) / math.e
    if not checks.flag("cancellation", cancellation) and receiver is None:
        return of_collisions
    from mcra_gym.slot.laws import peak

    best = peak(checked_physics(channels, error_prob, cancellation, receiver))
    # With one replica each, there is nothing to cancel.
    return of_collisions if receiver is None and best.replicas == 1 else best.load


def checked_physics(channels: Any, error_prob: Any, cancellation: Any, receiver: Any) -> "Physics":
    from mcra_gym.slot.sampling import Physics

    physics = Physics(
        checks.channel_count(channels),
        checks.error_probability(error_prob),
        checks.flag("cancellation", cancellation),
        None if receiver is None else as_receiver(receiver),
    )
    check_cancellation(physics.receiver, physics.cancellation)
    return physics


@dataclass(frozen=True, kw_only=True, init=False)
class Scenario(Options):
    """A validated system. The page docs/scenarios.md gives the exact rules of each field.

    `load` is None where the traffic is not steady, and `error_prob` where it is redrawn.

    With `classes`, `load`, `initial_backlog` and `schedule` are those of all classes together. The
    other fields that a class may set are those of the lightest class that has a control.
    """

    schedule: Schedule | None = field(compare=False, repr=False)
    weight = 1.0  # of a class, in the cost

    def __init__(self, **keywords: Any) -> None:
        check_keywords(keywords)
        given = _checked(with_class_keywords(keywords))
        self._settle(given)
        self._set("_given", given)
        for name, needed in options.NEEDS.items():
            users = [each for each in self.members if getattr(each, name) != OPTIONS[name].default]
            if users and not any(each._has_any(*needed) for each in users):
                checks.warn(f"{name} has no effect without {' or '.join(needed)}")
        for name in ("backoff", "power_ramping"):
            users = [each for each in self.members if getattr(each, name)]
            if users and all(1 in (each.max_attempts, each.lifetime) for each in users):
                checks.warn(f"{name} has no effect if lifetime or max_attempts allow no retry")

    def _settle(self, given: Keywords) -> None:
        if "classes" in given:
            self._settle_classes(given)
            return
        for name, option in OPTIONS.items():
            self._set(name, given.get(name, option.default))
        self._set("schedule", make_schedule(self.traffic, self.devices, self.duration))
        check_cancellation(self.receiver, self.cancellation)
        if self.receiver:
            self._set("receiver", self.receiver.in_population(self.population or 0))
        self._settle_channels("channels" in given)
        if self.error_prob_range:
            self._set("error_prob", None)
        self._settle_load(given)
        check_population(self)
        if "backoff" in self.controls and not self.backoff:
            raise InputError("to control the backoff, give its range too, as in backoff=(1, 20)")

    def _settle_classes(self, given: Keywords) -> None:
        if refused := [name for name in ("population", "utilization_range") if name in given]:
            raise InputError(f"classes cannot be combined with {refused[0]}")
        # An open channel is open for all, so no class bears its price.
        shared = {k: v for k, v in given.items() if k not in ("classes", "channel_price")}
        systems, own = {}, {}
        inherited: Keywords = {}
        for name, keywords in given["classes"].items():
            try:
                systems[name], own[name], taken = _class_system(shared, keywords)
            except InputError as error:
                raise InputError(f"in the class {name!r}: {error}") from None
            inherited |= taken
        schedule = _end_together(list(systems.values()))
        classes = Classes(systems, own, inherited)
        members = list(classes.values())
        for name in (*OPTIONS, "weight"):
            self._set(name, getattr(members[classes.lead], name))
        loads = [each.load for each in members if each.load is not None]
        self._set("load", math.fsum(loads) if len(loads) == len(members) else None)
        starts = zip(*(each.initial_backlog for each in members), strict=True)
        self._set("initial_backlog", tuple(map(sum, starts)))
        self._set("channel_price", given.get("channel_price", 0.0))
        self._set("schedule", schedule)
        self._set("classes", classes)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _settle_channels(self, is_given: bool) -> None:
        low, high = self.channel_range or (10, 10)
        if not is_given:
            self._set("channels", (low + high) // 2)
        elif self.channel_range and not low <= self.channels <= high:
            raise InputError(
                f"channels must lie in channel_range {low}-{high}, got {self.channels}"
            )

    def _settle_load(self, given: dict[str, Any]) -> None:
        for name in options.LOAD_KEYWORDS:
            if self.traffic != "poisson" and name in given:
                raise InputError(f"{name} applies only to traffic='poisson'")
        if self.traffic != "poisson" or self.utilization_range:
            self._set("load", None)
        elif "utilization" in given:
            self._set("load", given["utilization"] * self.capacity_load)

    def changed(self, **keywords: Any) -> "Scenario":
        """As if `keywords` had been given too, so that a given `utilization` stays.

        `scenario` among them replaces this one.
        """
        if "scenario" not in keywords:
            return make_scenario(vars(self).get("_given", self.keywords()), **keywords)
        if keywords["scenario"] is None:
            raise InputError("scenario must be a name, a Scenario or a dict of keywords, got None")
        return make_scenario(**keywords)

    @property
    def mean_channels(self) -> float:
        return _middle(self.channel_range) if self.channel_range else self.channels

    @property
    def mean_error_prob(self) -> float:
        return _middle(self.error_prob_range) if self.error_prob_range else self.error_prob or 0.0

    @property
    def capacity_load(self) -> float:
        """The load at utilization 1."""
        return capacity(self.mean_error_prob) * (self.mean_channels / self.channels)

    @property
    def service_load(self) -> float:
        """The most that can be heard per channel and slot.

        It is an upper limit, as if power ramping removed all errors and every grant were used.
        """
        error_prob = 0.0 if self.power_ramping else self.mean_error_prob
        load = self._receiver_capacity(error_prob) or capacity(error_prob)
        return min(
            load * (self.mean_channels / self.channels), (self.grants or math.inf) / self.channels
        )

    def _receiver_capacity(self, error_prob: float) -> float | None:
        try:
            return capacity(error_prob, round(self.mean_channels), self.cancellation, self.receiver)
        except NoCapacityError:
            return None

    @property
    def mean_load(self) -> float:
        """Arrivals per channel and slot: in the long run, or while the traffic lasts."""
        if self.schedule:
            return self.schedule.devices / self.schedule.duration / self.channels
        if self.classes:
            return math.fsum(each.mean_load for each in self.members)
        if isinstance(self.traffic, RandomTraffic):
            return (self.traffic.rate or 0.0) / self.channels
        if self.utilization_range:
            return _middle(self.utilization_range) * self.capacity_load
        return self.load or 0.0

    @property
    def random_traffics(self) -> list[RandomTraffic]:
        return [each.traffic for each in self.members if isinstance(each.traffic, RandomTraffic)]

    @property
    def traffic_memory(self) -> float:
        """The slots over which a user's random traffic stays correlated; 0 for any other."""
        return max((each.memory for each in self.random_traffics), default=0.0)

    @property
    def traffic_excess_variance(self) -> float:
        """What a user's endless traffic adds per slot to Poisson's variance; 0 for any other."""
        endless = [] if self.schedule else self.random_traffics
        return sum(max(each.variance - (each.rate or 0.0), 0.0) for each in endless)

    @property
    def utilization(self) -> float:
        return self.mean_load / self.capacity_load

    @property
    def headroom(self) -> float:
        """The share of capacity left free, counting repeats after lost acknowledgements."""
        return 1 - self.utilization * (self.capacity_load / self.service_load) / (
            1 - self.feedback_loss
        )

    @property
    def overloaded(self) -> bool:
        """Whether the backlog is known to grow without end."""
        # A controller that follows a receiver's memory may get past the sampled capacity.
        return self._is_past_capacity and not (self.receiver and self.receiver.memory)

    @property
    def _is_past_capacity(self) -> bool:
        """Never for traffic that ends, nor where losses drain a queue at any load."""
        if self.schedule or not self.lossless_load or self._capacity_gaps():
            return False
        return self.lossless_load / (1 - self.feedback_loss) > self.service_load * (1 - 1e-12)

    @property
    def lossless_load(self) -> float:
        """The mean load of the classes that wait until they are delivered."""
        return math.fsum(each.mean_load for each in self.members if not each.can_lose)

    def _capacity_gaps(self) -> list[str]:
        is_unknown = self.receiver and self._receiver_capacity(self.mean_error_prob) is None
        return _OVERLOAD_CHECK.gaps(self) + [f"the receiver {self.receiver!r}"] * bool(is_unknown)

    @property
    def is_paper_model(self) -> bool:
        """Whether every extension of the paper's model is off."""
        return set(self.keywords()) <= {*PAPER_KEYWORDS, "initial_backlog", "energy_price"}

    def keywords(self) -> dict[str, Any]:
        """The fewest keywords that rebuild this scenario, with the paper's three."""
        values = {name: getattr(self, name) for name in OPTIONS}
        if self.classes:
            values = {name: value for name, value in values.items() if name not in CLASS_KEYWORDS}
        fewest = {
            name: value
            for name, value in values.items()
            if value is not None and (name in PAPER_KEYWORDS or value != OPTIONS[name].default)
        }
        if self.classes:
            given = {name: dict(own) for name, own in self.classes.given.items()}
            return fewest | self.classes.inherited | {"classes": given}
        return fewest

    def describe(self) -> dict[str, Any]:
        """`keywords()` as JSON values; a trace or a function appears as a digest of it."""
        return self._described(self.keywords())

    def _described(self, keywords: Keywords) -> Keywords:
        values = {name: list(v) if isinstance(v, tuple) else v for name, v in keywords.items()}
        if not isinstance(traffic := values.get("traffic", ""), str):
            values["traffic"] = next(
                m for m in self.members if m.traffic is traffic
            )._traffic_text()
        if self.receiver and "receiver" in values:
            values["receiver"] = self.receiver.describe()
        if "classes" in values:
            values["classes"] = {k: self._described(v) for k, v in keywords["classes"].items()}
        return values

    def _traffic_text(self) -> Any:
        if isinstance(traffic := self.traffic, RandomTraffic):
            return traffic_fields(traffic) or f"random:{traffic.digest(self.duration)[:16]}"
        assert self.schedule is not None
        return f"{self.schedule.kind}:{self.schedule.digest()[:16]}"

    def trace_summary(self) -> dict[str, Any] | None:
        """What was read, if the traffic is a trace."""
        trace = None if self.classes else self.traffic
        return trace.summary(self.channels) if isinstance(trace, Trace) else None

    def label(self) -> str:
        """A short name for tables and figures."""
        if name := next((name for name in NAMED_SCENARIOS if make_scenario(name) == self), None):
            return name
        numbers = f"M={self.channels} γ={self.mean_error_prob:.3g} u={self.utilization:.3g}"
        extension = "classes" if self.classes else "options"
        return numbers if self.is_paper_model else f"{numbers} with {extension}"

    def warn_if_overloaded(self) -> None:
        if self.population:  # its backlog is at most N
            return
        if gaps := self._capacity_gaps():
            checks.warn(
                f"the capacity with {', '.join(gaps)} is not known, so overload is not checked",
                ModelWarning,
            )
        elif self._is_past_capacity:
            unless = " that announces a common K" if self.cancellation or self.receiver else ""
            if not self.overloaded:
                unless += " and does not follow the receiver's memory"
            limit = self.service_load * (1 - self.feedback_loss)
            checks.warn(
                f"load {self.lossless_load:.4g} is at or above the capacity {limit:.4g}: "
                f"the backlog grows without end under every controller{unless}",
                OverloadWarning,
            )


def make_scenario(
    scenario: str | Scenario | Mapping[str, Any] | None = None, **keywords: Any
) -> Scenario:
    """A validated system.

    Args:
        scenario: a name, a `Scenario` or a dict of keywords; by default the paper's system.
        **keywords: those of `Scenario`, which change `scenario`. One such as `urgent.load` changes
            a class.

    Examples:
        >>> scenario = mcra_gym.make_scenario("delayed", channels=20)
        >>> scenario.channels, scenario.feedback_delay
        (20, 4)
    """
    if isinstance(scenario, Scenario):
        if not keywords:
            return scenario
        base = scenario.keywords()
    elif isinstance(scenario, Mapping):
        # `dataclasses.asdict`, by which Gymnasium saves a `Scenario`, adds the derived schedule.
        base = {str(name): value for name, value in scenario.items() if name != "schedule"}
    elif scenario is None:
        base = {}
    else:
        base = dict(NAMED_SCENARIOS[checks.one_of("scenario", scenario, NAMED_SCENARIOS)])
    made = Scenario(**merged(base, keywords))
    for name in CLASS_KEYWORDS if made.classes else ():
        if keywords.get(name) is not None and made.classes and name not in made.classes.inherited:
            raise InputError(
                f"{name} would change nothing, since no class takes it from the scenario. Give it "
                f"to a class, with the keyword '{next(iter(made.classes))}.{name}' or with --class"
            )
    return made


def _checked(keywords: Keywords) -> Keywords:
    """Without those that are None."""
    given = {name: value for name, value in keywords.items() if value is not None}
    for alternatives in ALTERNATIVES:
        if len(both := [name for name in alternatives if name in given]) > 1:
            raise InputError(f"give {both[0]} or {both[1]}, not both")
    return {name: KEYWORDS[name].kind.check(name, value) for name, value in given.items()}


def _class_system(shared: Keywords, keywords: Keywords) -> tuple[Scenario, Keywords, Keywords]:
    """A class's scenario, its own keywords once checked, and those that it takes from `shared`.

    A keyword that is None is off, whatever the scenario has.
    """
    own = _checked({name: value for name, value in keywords.items() if name != "weight"})
    changes = dict(own)
    if own.keys() & set(options.LOAD_KEYWORDS):
        changes.setdefault("traffic", "poisson")
    off = [name for name in options.DEVICE_KEYWORDS if keywords.get(name, 0) is None]
    full = {name: value for name, value in merged(shared, changes).items() if name not in off}
    system = object.__new__(Scenario)
    system._settle(full)
    taken = {name: full[name] for name in CLASS_KEYWORDS if name in full and name not in changes}
    if (weight := keywords.get("weight")) is not None:
        own["weight"] = checks.real_number("weight", weight, 1 / MAX_WEIGHT, MAX_WEIGHT)
        system._set("weight", own["weight"])
    return system, own | dict.fromkeys(off), taken


def _end_together(members: list[Scenario]) -> Schedule | None:
    """End the endless classes with the longest of the others, and return the schedule of all."""
    duration = max((each.schedule.duration for each in members if each.schedule), default=0)
    if not duration:
        return None
    for each in (each for each in members if not each.schedule):
        if isinstance(each.traffic, RandomTraffic):
            each._set("duration", duration)
            each._set("schedule", make_schedule(each.traffic, None, duration))
        else:
            each._set("schedule", steady_until(duration, each.mean_load * each.channels * duration))
    return steady_until(duration, sum(each.schedule.devices for each in members if each.schedule))


def _middle(pair: tuple[float, float]) -> float:
    return (pair[0] + pair[1]) / 2
