"""The forms of `traffic`, and the schedule of those that end."""

import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from mcra_gym.scenario.random_traffic import MAX_DEVICES as MAX_DEVICES
from mcra_gym.scenario.random_traffic import MAX_MEAN, MarkovChain, RandomTraffic, markov_traffic
from mcra_gym.support.checks import InputError, one_of, plain, real_number, whole_number
from mcra_gym.support.generators import without_global_generators
from mcra_gym.traces import MAX_SLOTS, Trace

# 3GPP TR 37.868 at 5 ms a slot: (alpha, beta) of the activation time's Beta law, and its slots.
BURST_MODELS = {"uniform": (1, 1, 12_000), "beta": (3, 4, 2_000)}

_FEWEST_REPEATS, _MOST_REPEATS = 2_000, 200_000  # calls that look for chance in a function
_ADVICE = "write a function draw(rng) that yields it, and pass mcra_gym.RandomTraffic(draw)"


@dataclass(frozen=True, eq=False)
class Schedule:
    """What arrives in each of `slots`; nothing arrives in the others.

    A value is a number of devices (`counts`), the mean of a Poisson number (`means`), or the
    chance that a device which has not yet arrived does so (`hazards`). Random traffic (`drawn`)
    lists no slots, since every run has its own, and nor does Poisson traffic that ends (`steady`).
    """

    kind: Literal["counts", "means", "hazards", "drawn", "steady"]
    slots: NDArray[np.int64]
    values: NDArray[np.float64]
    duration: int
    devices: float  # expected arrivals in one pass

    def expected_arrivals(self) -> NDArray[np.float64]:
        """The mean number in each of `slots`."""
        if self.kind != "hazards":
            return self.values
        still_to_come = np.cumprod(np.append(1.0, 1 - self.values[:-1]))
        arrivals: NDArray[np.float64] = self.devices * still_to_come * self.values
        return arrivals

    def digest(self) -> str:
        header = f"{self.kind} {self.duration} {self.devices}".encode()
        return hashlib.sha256(header + self.slots.tobytes() + self.values.tobytes()).hexdigest()


def as_traffic(value: Any) -> Any:
    """A name, a function, a `Trace` or `RandomTraffic`, from any form that a user may give."""
    if isinstance(value, Iterator) or inspect.isgeneratorfunction(value):
        raise InputError(f"traffic cannot be a bare iterator or generator: {_ADVICE}")
    if isinstance(value, str | Trace | RandomTraffic) or callable(value):
        return plain(value)
    if not isinstance(value, Mapping):
        return Trace.from_counts(value)
    if set(value) == {"rates", "transitions"}:
        return markov_traffic(**value)
    if set(value) == {"slots", "counts", "duration"}:
        return Trace(**value)
    raise InputError(
        "traffic as a dict must hold rates and transitions, or slots, counts and duration, "
        f"got the keys {list(value)[:5]}"
    )


def traffic_fields(traffic: Any) -> dict[str, Any] | None:
    """The dict from which `as_traffic` rebuilds a trace or Markov traffic."""
    if isinstance(traffic, Trace):
        return {"slots": traffic.slots, "counts": traffic.counts, "duration": traffic.duration}
    if isinstance(traffic, RandomTraffic) and isinstance(chain := traffic.draw, MarkovChain):
        return {"rates": plain(chain.rates), "transitions": plain(chain.transitions)}
    return None


def make_schedule(traffic: Any, devices: int | None, duration: int | None) -> Schedule | None:
    """The schedule of a scenario's traffic, or None if it never ends."""
    if isinstance(traffic, str):
        one_of("traffic", traffic, ["poisson", *BURST_MODELS])
        if traffic in BURST_MODELS:
            return _burst(traffic, devices, duration)
    if devices is not None:
        raise InputError("devices applies only to traffic='uniform' or traffic='beta'")
    if isinstance(traffic, RandomTraffic):
        return _drawn(traffic, duration)
    if callable(traffic):
        return _poisson_means(traffic, duration)
    if duration is not None:
        raise InputError(
            "duration applies only to traffic that is 'uniform', 'beta', a function or random"
        )
    if isinstance(traffic, Trace):
        slots, counts = np.array(traffic.slots), traffic.counts.astype(np.float64)
        return Schedule("counts", slots, counts, traffic.duration, traffic.arrivals)
    return None


def steady_until(duration: int, devices: float) -> Schedule:
    return Schedule("steady", np.zeros(0, np.int64), np.zeros(0), duration, devices)


def _burst(model: str, devices: int | None, duration: int | None) -> Schedule:
    from scipy.special import betainc

    alpha, beta, standard_duration = BURST_MODELS[model]
    devices = whole_number("devices", devices, 1, MAX_DEVICES)
    slots = _slots(standard_duration if duration is None else duration)
    still_to_come = betainc(beta, alpha, np.linspace(1, 0, len(slots) + 1))
    hazards = np.clip(1 - still_to_come[1:] / still_to_come[:-1], 0, 1)
    return Schedule("hazards", slots, hazards, len(slots), devices)


def _drawn(traffic: RandomTraffic, duration: int | None) -> Schedule | None:
    if duration is None:
        if traffic.rate is None:
            raise InputError(
                "endless traffic needs its mean arrivals per slot: pass RandomTraffic(draw, "
                "rate=...), or give the scenario a duration"
            )
        return None
    duration = whole_number("duration", duration, 1, MAX_SLOTS)
    rate = float(traffic.sample(duration).mean()) if traffic.rate is None else traffic.rate
    return Schedule("drawn", np.zeros(0, np.int64), np.zeros(0), duration, rate * duration)


def _poisson_means(mean_of_slot: Callable[[int], float], duration: int | None) -> Schedule:
    if duration is None:
        raise InputError(
            "duration must be a whole number for a traffic function. "
            f"For endless traffic, {_ADVICE}"
        )
    slots = _slots(duration)
    means = [real_number(f"traffic({t})", mean_of_slot(t), 0, MAX_MEAN) for t in range(len(slots))]
    if not _repeats(mean_of_slot, means):
        raise InputError(
            "the traffic function is random, or keeps state, but it is called only once for each "
            f"slot, so all runs would meet that one draw. For random traffic, {_ADVICE}"
        )
    return Schedule("means", slots, np.array(means), len(slots), sum(means))


def _repeats(mean_of_slot: Callable[[int], float], means: list[float]) -> bool:
    calls = min(max(len(means), _FEWEST_REPEATS), _MOST_REPEATS)
    slots = [call % len(means) for call in range(calls)]
    try:
        return without_global_generators(
            lambda: all(float(mean_of_slot(slot)) == means[slot] for slot in slots)
        )
    except Exception:  # also from an iterator that the first pass used up
        return False


def _slots(duration: int | None) -> NDArray[np.int64]:
    return np.arange(whole_number("duration", duration, 1, MAX_SLOTS), dtype=np.int64)
