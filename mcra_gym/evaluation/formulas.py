"""How each metric of a `Result` is computed. A formula returns None where it does not apply."""

import math

import numpy as np

from mcra_gym.evaluation.intervals import (
    Estimate,
    PerRun,
    Term,
    cost_interval,
    log_interval,
    mean_interval,
    rate_interval,
    share_interval,
)
from mcra_gym.evaluation.measurement import Measurement
from mcra_gym.evaluation.rare_events import is_rare
from mcra_gym.scenario import Scenario

_COLLIDING = 2  # the devices that fail together in a rare collision
# With fewer errors than this, most drops come from two devices that collide until both are dropped.
_FEW_ERRORS = 0.1


def backlog(measured: Measurement) -> Estimate:
    waiting = Term(measured.total("backlog"), 1, _wait_after_collision(measured.scenario))
    return _per_channel_and_slot(measured, waiting.counts, [waiting])


def cost(measured: Measurement) -> Estimate:
    scenario, replicas = measured.scenario, measured.total("replicas")
    if scenario.population:
        return log_interval(measured.run_costs)
    terms = [term for each in measured.members for term in _terms_of_devices(each)]
    if scenario.energy_price:
        terms.append(Term(replicas, scenario.energy_price, 1))
    if scenario.channel_price:
        terms.append(Term(measured.total("open"), scenario.channel_price, 1))
    return _per_channel_and_slot(measured, measured.cost, terms)


def _terms_of_devices(measured: Measurement) -> list[Term]:
    """What the waiting and the drops of one class add to the cost."""
    scenario, weight = measured.scenario, measured.scenario.weight
    collision = _wait_after_collision(scenario)
    if collision:  # the devices also pay for sending again
        usual_replicas = measured.total("replicas").sum() / max(measured.messages.sum(), 1)
        collision += _COLLIDING * scenario.energy_price * usual_replicas / weight
    drops = Term(measured.total("dropped"), weight * scenario.drop_penalty, _lost_at_once(scenario))
    return [Term(measured.total("backlog"), weight, collision), *[drops] * scenario.can_drop]


def open_channels(measured: Measurement) -> Estimate | None:
    scenario = measured.scenario
    if "channels" not in scenario.controls or scenario.schedule:
        return None
    return mean_interval(measured.total("open") * scenario.channels / measured.channel_slots)


def age(measured: Measurement) -> Estimate | None:
    if not measured.scenario.population:
        return None
    return log_interval(measured.total("age") / measured.device_slots)


def fairness(measured: Measurement) -> Estimate | None:
    """Taken in each run, since pooled runs would hide that each starves other devices."""
    deliveries = measured.deliveries[measured.deliveries.any(axis=1)].astype(float)
    if len(deliveries) < 2:
        return None
    indices = deliveries.mean(axis=1) ** 2 / (deliveries**2).mean(axis=1)
    mean, (low, high) = mean_interval(indices)
    return mean, (max(low, 0.0), max(min(high, 1.0), mean))


def delay(measured: Measurement) -> Estimate:
    scenario = measured.scenario
    if scenario.follows_devices:
        found = _per_delivery(measured, "delay", _wait_after_collision(scenario))
        return found or (math.nan, (math.nan, math.nan))
    load = measured.load
    if load == 0:
        return 1.0, (1.0, 1.0)
    mean, (low, high) = backlog(measured)
    return 1 + mean / load, (1 + low / load, 1 + high / load)  # Little's law


def attempts(measured: Measurement) -> Estimate | None:
    return _per_delivery(measured, "attempts", _COLLIDING)


def loss(measured: Measurement) -> Estimate | None:
    if not (measured.scenario.can_lose and measured.messages.any()):
        return None
    dropped = measured.total("dropped")
    return share_interval(dropped, measured.messages, _lost_at_once(measured.scenario))


def success(measured: Measurement) -> Estimate | None:
    if not measured.messages.any():
        return None
    _, (low, high) = loss(measured) or (0.0, (0.0, 0.0))
    share = float(measured.total("delivered").sum() / measured.messages.sum())
    return share, (min(1 - high, share), max(1 - low, share))


def deadline_miss(measured: Measurement) -> Estimate | None:
    scenario, delays, deadline = measured.scenario, measured.delays, measured.deadline
    if delays is None or deadline is None or not measured.messages.any():
        return None
    event_size = _lost_at_once(scenario)
    longest_life = max(each.lifetime or math.inf for each in scenario.members)
    if deadline < longest_life:  # otherwise only a drop misses it
        event_size = max(event_size, delays.late_at_once())
    return share_interval(delays.late + measured.total("dropped"), measured.messages, event_size)


def throughput(measured: Measurement) -> Estimate:
    channel_slots = np.full(measured.runs, float(measured.channel_slots))
    return rate_interval(measured.total("delivered"), channel_slots)


def replicas_per_message(measured: Measurement) -> Estimate | None:
    if not measured.messages.any():
        return None
    mean, (low, high) = rate_interval(measured.total("replicas"), measured.messages)
    # Under a fixed K, runs without a retry all agree. The retries that they missed cost replicas.
    retries = measured.total("attempts") - measured.total("delivered")
    if is_rare(retries.sum(), retries - retries.mean()):
        rate, (fewest, most) = rate_interval(retries, measured.messages, _COLLIDING)
        low = min(low, mean * (1 + fewest) / (1 + rate))
        high = max(high, mean * (1 + most) / (1 + rate))
    return mean, (low, high)


def drain_time(measured: Measurement) -> Estimate | None:
    return None if measured.drain_times is None else mean_interval(measured.drain_times)


def device_delay_mean(measured: Measurement) -> float | None:
    if measured.delays is None or not (histogram := measured.delays.histogram).any():
        return None
    return float(histogram @ np.arange(len(histogram)) / histogram.sum())


def delay_quantile(measured: Measurement, share: float) -> int | None:
    if measured.delays is None or not (histogram := measured.delays.histogram).any():
        return None
    return int(np.searchsorted(np.cumsum(histogram), share * histogram.sum()))


def run_values(measured: Measurement) -> dict[str, PerRun]:
    """For the metrics that are compared run by run, values whose mean is the metric."""
    scenario, delivered = measured.scenario, measured.total("delivered")
    dropped, backlogs = (
        measured.total("dropped"),
        measured.total("backlog") / measured.channel_slots,
    )
    values = {"backlog": backlogs, "cost": measured.run_costs}
    values["throughput"] = delivered / measured.channel_slots
    if not scenario.follows_devices:
        values["delay"] = 1 + backlogs / (measured.load or 1)
    elif delivered.any():
        values["delay"] = _linearized(measured.total("delay"), delivered)
    if scenario.can_lose and measured.messages.any():
        values["loss"] = _linearized(dropped, measured.messages)
    if measured.delays and measured.deadline and measured.messages.any():
        values["deadline_miss"] = _linearized(measured.delays.late + dropped, measured.messages)
    if scenario.population:
        values["age"] = measured.total("age") / measured.device_slots
    return values


def _linearized(counts: PerRun, exposures: PerRun) -> PerRun:
    """The rate of all runs, plus each run's share in its error (the delta method)."""
    rate = counts.sum() / exposures.sum()
    return np.asarray(rate + (counts - rate * exposures) / exposures.mean())


def _lost_at_once(scenario: Scenario) -> float:
    """The messages that an event which no run saw is taken to drop."""
    return _COLLIDING if scenario.mean_error_prob < _FEW_ERRORS else 1


def _wait_after_collision(scenario: Scenario) -> float:
    """The slots that the devices of one collision wait, all together, until they try again."""
    return _COLLIDING * max(
        min(1 + sum(each.backoff or (0, 0)) / 2, (each.lifetime or math.inf) - 1)
        for each in scenario.members
    )


def _per_channel_and_slot(measured: Measurement, totals: PerRun, terms: list[Term]) -> Estimate:
    mean = float(np.mean(totals / measured.channel_slots))
    low, high = (end / measured.channel_slots for end in cost_interval(terms))
    return mean, (min(low, mean), max(high, mean))  # whatever the rounding


def _per_delivery(measured: Measurement, name: str, event_size: float) -> Estimate | None:
    """The mean of a count that is at least 1 for each delivery. What exceeds 1 may be rare."""
    delivered = measured.total("delivered")
    if not delivered.any():
        return None
    excess, (low, high) = rate_interval(measured.total(name) - delivered, delivered, event_size)
    return 1 + excess, (1 + low, 1 + high)
