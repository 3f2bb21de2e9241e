"""The access procedure as a fluid: how many devices are ready or asleep, by their failures so far.

A crowd is an array [(READY, ASLEEP), failures]. Barred devices are not in it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Setting
from mcra_gym.support.jit import Record, inline, kernel, record_type

from .laws import Array

READY, ASLEEP = 0, 1
_MOST_STAGES = 12  # the last one stands for all later attempts

CELL = record_type(
    stages="i8",
    attempts="f8",  # that a device may make
    wake_prob="f8",  # of a sleeping device in a slot, as if its backoff were geometric
    expiry_prob="f8",  # of a device that is held back in a slot
    barring_slots="i8",
    grants="f8",
    feedback_loss="f8",
    drop_penalty="f8",
    power_ramping="?",
    errors_as_collisions="?",
    collisions_as_idle="?",
    # What the coming slot has, or what the last one did, which `play` leaves here.
    channels="f8",
    error_prob="f8",
    intensity="f8",  # replicas per channel
    intact_share="f8",
    failure_prob="f8",
    dropped="f8",
)


def new_cell(setting: Setting) -> NDArray[np.void]:
    cell, gap = np.zeros(1, CELL), 1 + sum(setting.backoff or (0,)) / 2
    attempts = setting.max_attempts or math.inf
    if setting.lifetime:
        attempts = min(attempts, 1 + (setting.lifetime - 1) // gap)
        cell["expiry_prob"] = 1 / setting.lifetime
    is_plain = attempts == math.inf and not setting.power_ramping
    cell["stages"], cell["attempts"] = 2 if is_plain else min(attempts, _MOST_STAGES), attempts
    cell["wake_prob"], cell["grants"] = 1 / gap, setting.grants or math.inf
    cell["barring_slots"], cell["drop_penalty"] = setting.barring_slots or 0, setting.drop_penalty
    for name in ("feedback_loss", "power_ramping", "errors_as_collisions", "collisions_as_idle"):
        cell[name] = getattr(setting, name)
    return cell


@kernel
def play(crowd: Array, cell: Record, p: float, replicas: int, served: float, work: Array) -> None:
    """Move `crowd` through a slot in which a share p of the ready transmit.

    `served` is the N_s that was seen, or negative for the expected one.
    """
    sent = 0.0
    for stage in range(cell.stages):
        sent += p * crowd[READY, stage]
    cell.intensity = sent * replicas / cell.channels
    alone, corrupted = math.exp(-cell.intensity), cell.error_prob
    heard = intact = 1e-12
    for stage in range(cell.stages):
        chance = alone * (1 - corrupted)
        work[stage] = chance if replicas == 1 else 1 - (1 - chance) ** replicas
        heard += p * crowd[READY, stage] * work[stage]
        intact += p * crowd[READY, stage] * (1 - corrupted)
        corrupted *= cell.error_prob if cell.power_ramping else 1.0
    cell.intact_share = intact / sent if sent > 1e-6 else 1 - cell.error_prob
    if served < 0:
        served = _granted(heard, cell.grants, cell.channels)
    scale = served / heard * (1 - cell.feedback_loss)
    cell.failure_prob = max(1 - scale * work[cell.stages - 1], 0.0)

    cell.dropped = moved = 0.0
    for stage in range(cell.stages):
        held = (1 - p) * crowd[READY, stage]
        failed = p * crowd[READY, stage] * max(1 - scale * work[stage], 0.0)
        asleep, moved = crowd[ASLEEP, stage] + moved, failed
        if stage == cell.stages - 1:
            exhausted = failed / (cell.attempts - stage)
            asleep += failed - exhausted
            cell.dropped += exhausted
        cell.dropped += held * cell.expiry_prob
        crowd[READY, stage] = held * (1 - cell.expiry_prob) + asleep * cell.wake_prob
        crowd[ASLEEP, stage] = asleep * (1 - cell.wake_prob)


@inline
def _granted(heard: float, grants: float, channels: float) -> float:
    """The mean of min(heard, grants), if the number heard is normal."""
    spread = math.sqrt(heard * max(1 - heard / channels, 0.1))
    excess = (heard - grants) / spread
    if excess < -4:
        return heard
    density = math.exp(-(excess**2) / 2) / math.sqrt(2 * math.pi)
    return max(heard - spread * (density + excess * math.erfc(-excess / math.sqrt(2)) / 2), 0.0)


@inline
def log_likelihood(cell: Record, seen: Record) -> float:
    """Of the counts in the slot just played. Under Poisson traffic its channels are independent."""
    intensity = cell.intensity + 0.05 / cell.channels
    idle = math.exp(-intensity)
    single = intensity * idle * (cell.intact_share if cell.errors_as_collisions else 1.0) + 1e-9
    if cell.collisions_as_idle:
        return float(seen.single * math.log(single) + seen.idle * math.log1p(-single))
    collided = max(1 - idle - single, 1e-9)
    return float(
        seen.single * math.log(single) + seen.collided * math.log(collided) - seen.idle * intensity
    )


@inline
def size(crowd: Array) -> float:
    total = 0.0
    for stage in range(crowd.shape[1]):
        total += crowd[READY, stage] + crowd[ASLEEP, stage]
    return total


@inline
def copy(crowd: Array, source: Array) -> None:
    for stage in range(crowd.shape[1]):
        crowd[READY, stage], crowd[ASLEEP, stage] = source[READY, stage], source[ASLEEP, stage]


@kernel
def cost_ahead(
    crowd: Array,
    cell: Record,
    inflow: float,
    p: float,
    replicas: int,
    slots: int,
    price: float,
    work: Array,
) -> float:
    """The cost of holding one control. A device that is barred or left over costs `price`."""
    admitted, sending = (p * inflow, 1.0) if cell.barring_slots else (inflow, p)
    cost = slots * (inflow - admitted) * price
    for _ in range(slots):
        crowd[READY, 0] += admitted
        play(crowd, cell, sending, replicas, -1.0, work)
        cost += size(crowd) + cell.drop_penalty * cell.dropped
    for stage in range(cell.stages):
        risk = cell.failure_prob ** (cell.attempts - stage) if cell.attempts < math.inf else 0.0
        worth = price + (cell.drop_penalty - price) * risk
        cost += (crowd[READY, stage] + crowd[ASLEEP, stage]) * worth
    return cost
