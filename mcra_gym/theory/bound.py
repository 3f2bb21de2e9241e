"""The feasible bound: the best that a controller told the exact backlog can do."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from mcra_gym.scenario import Scenario, capacity, make_scenario
from mcra_gym.scenario.coverage import ARRIVALS, CONDITIONS, WITH_CHANNELS, Coverage
from mcra_gym.scenario.named_receivers import as_receiver
from mcra_gym.scenario.options import KEYWORDS, USUAL_CONTROLS
from mcra_gym.scenario.system import checked_physics
from mcra_gym.slot.receiver import NoCapacityError
from mcra_gym.slot.sampling import Physics
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError
from mcra_gym.support.waiting import waiting
from mcra_gym.theory import two_classes
from mcra_gym.theory.chains import MAX_UTILIZATION, BacklogChain
from mcra_gym.theory.delivered import MAX_EXACT_CHANNELS
from mcra_gym.theory.grant_queue import grant_queue_cost
from mcra_gym.theory.holding import least_held_backlog
from mcra_gym.theory.iteration import least_backlog

MAX_INTERVAL = 128
MAX_CHOSEN_CHANNELS = 32  # where they are a control; each number needs laws of its own
_SMALLEST_SAMPLED = 5e-4  # below it, too few failures are sampled
# With an interval or sampled laws, more would take minutes and gigabytes.
MAX_HELD_UTILIZATION = 0.95
MAX_CLASS_UTILIZATION = 0.9

_HAS_MEMORY = "the receiver has memory, which a controller could learn to foresee"

_TIGHT = Coverage(
    *("channels", "load", "error_prob", "initial_backlog", "feedback_interval"),
    *("cancellation", "receiver", "channel_price"),
    *("channel_change_prob", "redraw_slots", "drop_penalty"),  # these have no effect by themselves
    controls=WITH_CHANNELS,
)
_TIGHT_WITH_CLASSES = Coverage(
    *("channels", "load", "error_prob", "initial_backlog", "channel_price", "classes", "controls")
)
# These can only raise the cost, so the bound that ignores them still holds.
_VALID = _TIGHT.plus(
    *("feedback_delay", "feedback_loss", "errors_as_collisions", "collisions_as_idle"),
    *("grants", "barring_factors", "energy_price", "controls"),
)
_GRANT_QUEUE = _VALID.plus(
    *ARRIVALS,
    *CONDITIONS,
    *("lifetime", "max_attempts", "backoff", "barring_slots", "power_ramping"),
)


def feasible_bound(
    channels: int,
    load: float | None = None,
    error_prob: float = 0.2,
    feedback_interval: int = 1,
    cancellation: bool = False,
    receiver: Any = None,
    channel_price: float | None = None,
    classes: Mapping[str, Mapping[str, Any]] | None = None,
) -> float:
    """The least mean backlog per channel of a controller told the backlog but not the arrivals.

    Such a controller knows all that a real one could, so no real controller does better. The value
    comes from policy iteration over a fine grid of (p, K), so it is for a K common to all devices.

    Args:
        channels: M, up to 64.
        load: λ, the arrivals per channel and slot.
        error_prob: γ, the chance that a replica is corrupted.
        feedback_interval: it is told at each announcement, and its (p, K) holds for this many
            slots.
        cancellation: the value then rests on sampled slots, and is good to about 1% above 0.01, and
            3% at 0.001.
        receiver: other physics than collisions, which is sampled likewise. It must have no memory.
        channel_price: with it the controller also chooses the open channels, each of which costs
            so much in a slot, and the value is the least cost. This takes only the paper's model,
            on up to 32 channels.
        classes: two traffic classes, each with its own (p, K), and the value is the least cost.
            This takes only the paper's model, on up to 16 channels.

    Examples:
        >>> round(theory.feasible_bound(10, load=0.7 * theory.capacity(0.2), error_prob=0.2), 4)
        0.1492
    """
    if classes is not None:
        if feedback_interval != 1 or cancellation or receiver or channel_price is not None:
            raise InputError("classes take no feedback_interval, cancellation, receiver or price")
        system = make_scenario(channels=channels, load=load, error_prob=error_prob, classes=classes)
        bound, reason = _bound_or_reason(system)
        if bound is None:
            raise InputError(f"there is no bound for these classes: {reason}")
        return bound
    load = checks.real_number("load", load, 0)
    if receiver is not None and (receiver := as_receiver(receiver)).memory:
        raise InputError(f"there is no bound under {receiver!r}: {_HAS_MEMORY}")
    chain = BacklogChain(channels, load, error_prob, cancellation, receiver)
    interval = checks.whole_number("feedback_interval", feedback_interval, 1, MAX_INTERVAL)
    if (
        interval > 1 or chain.physics.is_sampled
    ) and chain.utilization > MAX_HELD_UTILIZATION + 1e-12:
        raise InputError(
            f"with feedback_interval, cancellation or a receiver, load must be at most "
            f"{MAX_HELD_UTILIZATION} of capacity, got {chain.utilization:.6g} of it"
        )
    if channel_price is None:
        return _feasible_bound(chain.physics, float(load), interval, USUAL_CONTROLS, 0.0)
    if interval > 1 or chain.physics.is_sampled:
        raise InputError("channel_price takes no feedback_interval, cancellation or receiver")
    checks.whole_number("channels with a channel_price", channels, 1, MAX_CHOSEN_CHANNELS)
    price = KEYWORDS["channel_price"].kind.check("channel_price", channel_price)
    return _feasible_bound(chain.physics, float(load), 1, (*USUAL_CONTROLS, "channels"), price)


def scenario_bound(scenario: Scenario) -> float | None:
    """None where `why_no_bound` has a reason."""
    return _bound_or_reason(scenario)[0]


def why_no_bound(scenario: Scenario) -> str | None:
    """A phrase for a table's note, or None if the scenario has a bound."""
    return _bound_or_reason(scenario)[1]


def is_bound_loose(scenario: Scenario) -> bool:
    """Whether the scenario has a handicap that its bound leaves out."""
    if scenario.classes:
        return bool(_TIGHT_WITH_CLASSES.gaps(scenario))
    allows_replicas = (
        bool(scenario.cancellation or scenario.receiver) and scenario.max_replicas == 1
    )
    is_held_longer = _interval_in_reach(scenario) < scenario.feedback_interval
    return bool(_TIGHT.gaps(scenario)) or allows_replicas or is_held_longer


def _bound_or_reason(scenario: Scenario) -> tuple[float | None, str | None]:
    if scenario.classes:
        return _class_bound_or_reason(scenario)
    if scenario.schedule and scenario.grants and not _GRANT_QUEUE.gaps(scenario):
        cost = grant_queue_cost(scenario)
        return (cost, None) if cost else (None, "the grants alone do not force a cost")
    if gaps := _VALID.gaps(scenario):
        return None, f"it does not cover {', '.join(gaps)}"
    if scenario.channels > MAX_EXACT_CHANNELS:
        return None, f"it is computed for up to {MAX_EXACT_CHANNELS} channels"
    if scenario.receiver and scenario.receiver.memory:
        return None, _HAS_MEMORY
    load, error_prob, channels = scenario.mean_load, scenario.mean_error_prob, scenario.channels
    receiving = scenario.cancellation, scenario.receiver
    if "channels" in scenario.controls and (any(receiving) or channels > MAX_CHOSEN_CHANNELS):
        return None, f"it chooses among up to {MAX_CHOSEN_CHANNELS} collision channels"
    try:
        limit = capacity(error_prob, channels, *receiving)
    except NoCapacityError:
        return None, "the receiver has no capacity within reach"
    most = MAX_HELD_UTILIZATION if any(receiving) else MAX_UTILIZATION
    if scenario.overloaded or load > most * limit + 1e-13:
        return None, "the load is too near the capacity, or above it"
    physics, interval = (
        checked_physics(channels, error_prob, *receiving),
        _interval_in_reach(scenario),
    )
    chosen_price = scenario.channel_price * ("channels" in scenario.controls)
    bound = _feasible_bound(physics, load, interval, scenario.controls, chosen_price)
    if any(receiving) and bound < _SMALLEST_SAMPLED:
        return None, "failures are too rare to be sampled"
    return bound + (scenario.channel_price - chosen_price), None


def _class_bound_or_reason(scenario: Scenario) -> tuple[float | None, str | None]:
    members = scenario.members
    gaps = [name for each in members for name in _VALID.gaps(each)]
    gaps += [name for name in ("cancellation", "receiver") if getattr(scenario, name)]
    gaps += ["channels as a control"] * any("channels" in each.controls for each in members)
    if gaps:
        return None, f"with classes it does not cover {', '.join(dict.fromkeys(gaps))}"
    if len(members) != 2 or scenario.channels > two_classes.MAX_CHANNELS:
        return None, f"it covers two classes on up to {two_classes.MAX_CHANNELS} channels"
    if scenario.utilization > MAX_CLASS_UTILIZATION + 1e-12:
        return None, f"with classes it covers up to {MAX_CLASS_UTILIZATION} of the capacity"
    first, second = (
        two_classes.Class(
            each.mean_load * each.channels,
            each.weight,
            *(n in each.controls for n in USUAL_CONTROLS),
        )
        for each in members
    )
    bound = _least_class_cost(scenario.channels, scenario.mean_error_prob, (first, second))
    if bound is None:
        return None, "the backlogs of these classes grow too long"
    return bound + scenario.channel_price, None


_least_class_cost = lru_cache(maxsize=1024)(
    waiting("computing the feasible bound")(two_classes.least_cost)
)


def _interval_in_reach(scenario: Scenario) -> int:
    """Announcing more often cannot hurt, so any divisor of the interval gives a bound."""
    if "channels" in scenario.controls:
        return 1
    is_sampled = scenario.cancellation or scenario.receiver
    longest = (
        MAX_INTERVAL if is_sampled or scenario.utilization <= MAX_HELD_UTILIZATION + 1e-12 else 1
    )
    return max(n for n in range(1, longest + 1) if scenario.feedback_interval % n == 0)


@lru_cache(maxsize=1024)
@waiting("computing the feasible bound")
def _feasible_bound(
    physics: Physics, load: float, interval: int, controls: tuple[str, ...], channel_price: float
) -> float:
    chain = BacklogChain(physics.channels, load, *physics[1:], controls, channel_price)
    if interval > 1 or physics.is_sampled:
        return chain.converged(lambda states: least_held_backlog(chain, states, interval))
    return chain.converged(lambda states: least_backlog(chain, states))
