"""A loose bound for traffic that ends: a queue that uses every grant in every slot."""

import numpy as np

from mcra_gym.scenario import Scenario


def grant_queue_cost(scenario: Scenario) -> float | None:
    """Its cost under the mean arrivals, which random ones can only raise, since it is convex.

    A drop shortens the queue for at most the rest of a busy period. Where that could save more than
    the drop's penalty, this is no bound, and the result is None.
    """
    schedule, grants = scenario.schedule, scenario.grants
    assert schedule is not None
    assert grants is not None
    slots = np.append(schedule.slots, 2**62).tolist()
    backlog = total = 0.0
    busy = longest_busy = 0
    for entry, arrivals in enumerate(schedule.expected_arrivals().tolist()):
        backlog += arrivals
        gap = slots[entry + 1] - slots[entry]
        draining = min(int(backlog // grants), gap)  # slots after which some still wait
        total += draining * (backlog - grants * (draining + 1) / 2)
        backlog = max(backlog - gap * grants, 0.0)
        longest_busy = max(longest_busy, busy + draining)
        busy = busy + draining if backlog > 0 else 0
    if scenario.can_drop and longest_busy > scenario.drop_penalty:
        return None
    return total / (schedule.duration * scenario.channels)
