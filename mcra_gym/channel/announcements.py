"""From what the base station announces to what is in force: its interval, delay and rounding."""

from mcra_gym.channel.state import State
from mcra_gym.control.announcement import (
    NO_LAW,
    UNLIMITED,
    Control,
    new_control,
    plain_control,
    read_control,
    under_way,
    write_control,
)
from mcra_gym.scenario.options import BARRING_FACTORS
from mcra_gym.support.jit import Record, inline, kernel


@inline
def start_announcements(state: State, rules: Record, lane: int) -> None:
    """Until the first one applies, every field is as if it were no control."""
    seen = state.seen[lane]
    _make_latest(rules, seen, plain_control(1.0, 1, UNLIMITED))
    for position in range(rules.feedback_delay):
        write_control(_latest(seen), state.queue[lane, position])
    _put_in_force(seen, _latest(seen))


@inline
def announce(state: State, rules: Record, lane: int, control: Control) -> None:
    """Write the announcement, and the one that comes into force, to the lane's `seen` record."""
    seen = state.seen[lane]
    if state.is_beyond_paper:
        if rules.feedback_interval == 1 or seen.slot % rules.feedback_interval == 0:
            _make_latest(rules, seen, control)
        in_force = _latest(seen)
        if rules.feedback_delay > 0:
            oldest = under_way(state.queue[lane, : rules.feedback_delay], seen.slot, 0)
            in_force = read_control(oldest)
            write_control(_latest(seen), oldest)
        _put_in_force(seen, in_force)
    else:
        seen.p = seen.announced_p = control.p
        seen.announced_replicas = control.replicas
        seen.replicas = min(control.replicas, seen.channels)


@inline
def _make_latest(rules: Record, seen: Record, control: Control) -> None:
    p = control.p if rules.controls_p else 1.0
    seen.announced_p = nearest_barring_factor(p) if rules.barring_factors else p
    seen.announced_replicas = control.replicas if rules.controls_replicas else 1
    seen.announced_law = control.law if rules.controls_replicas else NO_LAW
    channels = control.channels if rules.controls_channels else UNLIMITED
    seen.announced_channels = min(channels, rules.max_channels)
    backoff = control.backoff if rules.controls_backoff else UNLIMITED
    seen.announced_backoff = min(backoff, rules.backoff_high)


@inline
def _latest(seen: Record) -> Control:
    return new_control(
        seen.announced_p,
        seen.announced_replicas,
        seen.announced_channels,
        seen.announced_backoff,
        seen.announced_law,
    )


@inline
def _put_in_force(seen: Record, control: Control) -> None:
    seen.open_channels = min(control.channels, seen.channels)
    seen.p, seen.replicas = control.p, min(control.replicas, seen.open_channels)
    seen.backoff, seen.law = control.backoff, control.law


@kernel
def nearest_barring_factor(p: float) -> float:
    nearest = 0.0
    for factor in BARRING_FACTORS:
        nearest = factor if abs(factor - p) < abs(nearest - p) else nearest
    return nearest
