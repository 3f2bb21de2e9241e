"""The one description of a system that environments, evaluation and commands share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mcra_gym.scenario import options
from mcra_gym.scenario.coverage import ARRIVALS, CONDITIONS, FEEDBACK, Coverage, ModelWarning
from mcra_gym.scenario.named_receivers import as_receiver, check_cancellation
from mcra_gym.scenario.options import ALTERNATIVES, KEYWORDS, OPTIONS, PAPER_KEYWORDS, Options
from mcra_gym.scenario.population import check_population
from mcra_gym.scenario.random_traffic import RandomTraffic
from mcra_gym.scenario.traffic import Schedule, make_schedule, traffic_fields
from mcra_gym.slot.receiver import NoCapacityError
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError
from mcra_gym.traces import Trace

if TYPE_CHECKING:
    from mcra_gym.slot.sampling import Physics

REALISTIC: dict[str, dict[str, Any]] = {
    "burst": {"channels": 54, "traffic": "beta", "devices": 10_000},
    "burst-overload": {"channels": 54, "traffic": "beta", "devices": 30_000},
    "blind": {"utilization_range": (0.1, 0.9), "error_prob_range": (0.0, 0.4)},
    "delayed": {"utilization": 0.7, "feedback_delay": 4},
    "periodic": {"utilization": 0.7, "feedback_interval": 16},
    "lossy": {"utilization": 0.6, "feedback_loss": 0.1, "errors_as_collisions": True},
    "varying": {"utilization": 0.6, "channel_range": (5, 15)},
}
# 3GPP TR 37.868's cell at 5 ms a slot, with a barring time of 4 s and an announcement every 80 ms.
_LTE = REALISTIC["burst-overload"] | {
    "error_prob": 1 / math.e,
    "power_ramping": True,
    "max_attempts": 10,
    "backoff": (1, 5),
    "grants": 15,
    "barring_slots": 800,
    "feedback_interval": 16,
    "drop_penalty": 4000,
}
_DEAF = {"errors_as_collisions": True, "collisions_as_idle": True}
PROCEDURE: dict[str, dict[str, Any]] = {
    "urgent": {"utilization": 0.3, "lifetime": 2},
    "lte": _LTE,
    "lte-deaf": _LTE | _DEAF,
    "coded": {"channels": 32, "load": 0.345, "cancellation": True},
}
# The standard has 16 barring factors, and changes them at most every 640 ms. A device sends one
# preamble an attempt, and reads a new factor in the next broadcast, 80 ms later.
_STANDARD = _LTE | {
    "barring_factors": True,
    "feedback_interval": 128,
    "controls": ("p",),
    "feedback_delay": 16,
}
STANDARD_CELLS: dict[str, dict[str, Any]] = {
    "lte-3gpp": _STANDARD,
    "lte-3gpp-deaf": _STANDARD | _DEAF,
}
PHYSICS: dict[str, dict[str, Any]] = {
    "capture": {"error_prob": 0.0, "load": 0.55, "receiver": "Capture(20, 3, successive=True)"},
    "jammed": {"load": 0.12, "receiver": "Jammer(4, 0.02)"},
    "noma": {"channels": 8, "load": 0.375, "receiver": "PowerLevels(2)"},
}
_ELASTIC = {"controls": ("p", "replicas", "channels"), "channel_price": 0.2}
NAMED_SCENARIOS = REALISTIC | PROCEDURE | STANDARD_CELLS | PHYSICS | {"elastic": _ELASTIC}


# Under these keywords no controller delivers more than `Scenario.service_load`.
_OVERLOAD_CHECK = Coverage(
    *ARRIVALS,
    *CONDITIONS,
    *FEEDBACK,
    *("lifetime", "max_attempts", "backoff", "barring_slots", "barring_factors", "power_ramping"),
    *("grants", "collisions_as_idle", "cancellation", "receiver", "drop_penalty", "energy_price"),
    *("controls", "channel_price"),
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
    """

    schedule: Schedule | None = field(compare=False, repr=False)

    def __init__(self, **keywords: Any) -> None:
        checks.known_keywords(keywords, KEYWORDS)
        given = {name: value for name, value in keywords.items() if value is not None}
        for alternatives in ALTERNATIVES:
            if len(both := [name for name in alternatives if name in given]) > 1:
                raise InputError(f"give {both[0]} or {both[1]}, not both")
        given = {name: KEYWORDS[name].kind.check(name, value) for name, value in given.items()}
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
        self._set("_given", given)
        check_population(self)
        if "backoff" in self.controls and not self.backoff:
            raise InputError("to control the backoff, give its range too, as in backoff=(1, 20)")
        for name, ranges in options.NEEDS.items():
            if getattr(self, name) != OPTIONS[name].default and not given.keys() & ranges:
                checks.warn(f"{name} has no effect without {' or '.join(ranges)}")
        for name in ("backoff", "power_ramping"):
            if getattr(self, name) and 1 in (self.max_attempts, self.lifetime):
                checks.warn(f"{name} has no effect if lifetime or max_attempts allow no retry")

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
        if isinstance(self.traffic, RandomTraffic):
            return (self.traffic.rate or 0.0) / self.channels
        if self.utilization_range:
            return _middle(self.utilization_range) * self.capacity_load
        return self.load or 0.0

    @property
    def traffic_memory(self) -> float:
        """The slots over which a user's random traffic stays correlated; 0 for any other."""
        return self.traffic.memory if isinstance(self.traffic, RandomTraffic) else 0.0

    @property
    def traffic_excess_variance(self) -> float:
        """What a user's endless traffic adds per slot to Poisson's variance; 0 for any other."""
        if self.schedule or not isinstance(self.traffic, RandomTraffic):
            return 0.0
        return max(self.traffic.variance - (self.traffic.rate or 0.0), 0.0)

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
        is_endless = self.schedule is None and not self.can_lose
        return is_endless and not self._capacity_gaps() and self.headroom < 1e-12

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
        return {
            name: value
            for name, value in values.items()
            if value is not None and (name in PAPER_KEYWORDS or value != OPTIONS[name].default)
        }

    def describe(self) -> dict[str, Any]:
        """`keywords()` as JSON values; a trace or a function appears as a digest of it."""
        values = self.keywords()
        if isinstance(traffic := self.traffic, RandomTraffic):
            fields = traffic_fields(traffic)
            values["traffic"] = fields or f"random:{traffic.digest(self.duration)[:16]}"
        elif self.schedule and not isinstance(traffic, str):
            values["traffic"] = f"{self.schedule.kind}:{self.schedule.digest()[:16]}"
        if self.receiver:
            values["receiver"] = self.receiver.describe()
        return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}

    def trace_summary(self) -> dict[str, Any] | None:
        """What was read, if the traffic is a trace."""
        return self.traffic.summary(self.channels) if isinstance(self.traffic, Trace) else None

    def label(self) -> str:
        """A short name for tables and figures."""
        if name := next((name for name in NAMED_SCENARIOS if make_scenario(name) == self), None):
            return name
        numbers = f"M={self.channels} γ={self.mean_error_prob:.3g} u={self.utilization:.3g}"
        return numbers if self.is_paper_model else f"{numbers} with options"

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
                f"load {self.mean_load:.4g} is at or above the capacity {limit:.4g}: "
                f"the backlog grows without end under every controller{unless}",
                OverloadWarning,
            )


def make_scenario(
    scenario: str | Scenario | Mapping[str, Any] | None = None, **keywords: Any
) -> Scenario:
    """A validated system.

    Args:
        scenario: a name, a `Scenario` or a dict of keywords; by default the paper's system.
        **keywords: those of `Scenario`, which change `scenario`.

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
        refuse_environment(scenario, "a scenario")
        base = dict(NAMED_SCENARIOS[checks.one_of("scenario", scenario, NAMED_SCENARIOS)])
    # A new keyword replaces the ones of the base that it could not stand beside.
    for alternatives in ALTERNATIVES:
        if any(keywords.get(name) is not None for name in alternatives):
            base = {name: value for name, value in base.items() if name not in alternatives}
    if (traffic := keywords.get("traffic")) is not None:
        kept = options.TRAFFIC_KEYWORDS.get(traffic, ()) if isinstance(traffic, str) else ()
        unfit = {name for names in options.TRAFFIC_KEYWORDS.values() for name in names} - set(kept)
        base = {name: value for name, value in base.items() if name not in {*unfit, "duration"}}
    return Scenario(**(base | keywords))


def refuse_environment(value: Any, expected: str) -> None:
    """Scoring runs no environment, so taking its scenario unasked would ignore its wrappers."""
    if not all(hasattr(value, name) for name in ("unwrapped", "step", "action_space")):
        return
    scenario = "get_attr('scenario')[0]" if hasattr(value, "num_envs") else "scenario"
    raise InputError(
        f"expected {expected}, and got an environment. Scoring takes only its scenario, without "
        f"its modes and wrappers: write env.unwrapped.{scenario} for a scenario, as in "
        f"benchmark(controllers, {{'mine': env.unwrapped.{scenario}}})"
    )


def _middle(pair: tuple[float, float]) -> float:
    return (pair[0] + pair[1]) / 2
