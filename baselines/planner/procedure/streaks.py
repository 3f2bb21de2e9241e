"""What a forecast misses by taking each attempt of a device to fail independently.

A device that has just failed is probably in a crowd, and that crowd retries with it. So failures
come in streaks. The mean backlog hardly shows this, but a drop needs a whole streak, and with
replicas drops are often ten times as many as independence gives.
"""

import math

from mcra_gym.support.jit import Record, inline, kernel

from .contention import TINY

# These were fitted to simulations of random systems under a held control.
_ONSET = 2.5  # attempts, after which a device that still fails is taken to be in a streak
_LINGERING = 0.2  # by how much each further replica prolongs the crowds that streaks leave
_RISE = 8  # attempts over which that effect builds up


@inline
def can_streak(system: Record, slots: int) -> bool:
    return bool(slots > _ONSET * system.retry_slots)


@kernel
def streak_cost(belief: Record, slot: Record, system: Record, p: float, slots: int) -> float:
    """The further cost of `slot`, which is the last of `slots` under one control."""
    attempt_prob = (1.0 if system.barring_slots else p) / system.retry_slots
    attempts = attempt_prob * slots - _ONSET
    if attempts <= 0:
        return 0.0
    # A retry meets a larger crowd than a first attempt does. A streak is two such steps further.
    step = min(slot.leave_probs[0] / slot.new_leave_prob, 1.0)
    success = TINY * slot.leave_probs[0]
    for stage in range(system.stages):
        success += slot.old_by_stage[stage] * slot.leave_probs[stage]
    success = min(success / slot.old, 1 - TINY)
    in_streak = success * step**2

    tries = min(attempts, system.max_attempts - _ONSET)
    wait = min(slots, system.lifetime) - _ONSET / attempt_prob
    extra = slot.exhausted * _excess(success, in_streak, tries)
    extra += slot.expired * _excess(attempt_prob * success, attempt_prob * in_streak, wait)
    dropped = slot.exhausted + slot.expired
    extra = min(extra, max(slot.new - dropped, 0.0))

    lingering = _LINGERING * (slot.replicas - 1) * min(attempts / _RISE, 1.0)
    lingering *= min((1 - step) / (1 - success), 1.0)
    cost = belief.waiting + system.drop_penalty * (dropped + extra)
    return float(system.drop_penalty * extra + lingering * cost)


@inline
def _excess(success: float, in_streak: float, rounds: float) -> float:
    """The share by which failing for so many rounds is likelier in a streak."""
    log_ratio = max(rounds, 0.0) * math.log((1 - in_streak) / (1 - success))
    return math.expm1(min(log_ratio, 100.0))
