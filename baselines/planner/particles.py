"""The Planner under the access procedure: a particle filter over fluids, and plans played ahead."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcra_gym.control import Controller, Setting, View
from mcra_gym.control.tracking import new_trackers, track
from mcra_gym.slot.streams import STREAM, poisson, seed_streams, uniform
from mcra_gym.support.jit import Record, inline, kernel, record_type

from . import fluid
from .fluid import ASLEEP, READY
from .laws import Array, note_announcement

_PARTICLES = 96
_FUTURES = 4  # particles that each plan is played on
_FACTORS = (1.0, 0.94, 1.06, 0.86, 1.16, 0.75, 1.35, 0.55, 1.8, 0.2, 1e9)  # of the first guess of p
_RATE_DRIFT = 0.02  # of a hidden rate in a slot, times the root of M
_TREND_DRIFT = 2e-4  # of its slope, times M
_JUMP_PROB = 0.005
_DOUBT_PROB = 1e-4

_RULE = record_type(
    stride="i8",  # slots between decisions
    horizon="i8",  # slots for which a plan is played
    base_price="f8",  # of a waiting device, before the time that the others keep it waiting
    highest_price="f8",
)
_PARTICLE = record_type(
    rate="f8", trend="f8", log_weight="f8"
)  # the rate also makes up for wrong `returns`
_BARRED = record_type(count="f8", returning="f8", served="f8")


class Memory(NamedTuple):
    """What is remembered, with a row for each lane. The last lane of the first two is spare."""

    crowds: Array  # [lane, particle, (ready, asleep), failures]
    particles: NDArray[np.void]
    barred: NDArray[np.void]
    returns: Array  # [lane, slot modulo the longest barring]: the change of `returning` then
    pending: Array
    trackers: NDArray[np.void]  # for a hidden γ
    streams: NDArray[np.void]
    work: Array


class FluidPlanner(Controller):
    def reset(self, setting: Setting, lanes: int) -> None:
        self._cell = cell = fluid.new_cell(setting)
        barring, interval = setting.barring_slots or 0, setting.feedback_interval
        gap = 1 / cell["wake_prob"][0]
        # An admitted device shows its cost only over several attempts.
        stride = interval * max(min(int(gap), barring // 8) // interval, 1)
        horizon = stride + setting.feedback_delay // 2 + 8 * min(gap, 8) * (barring > 0)
        highest = setting.lifetime + setting.drop_penalty if setting.lifetime else math.inf
        base = 1.3 * barring + math.e * gap
        self._rule = np.array([(stride, horizon, base, highest)], _RULE)
        streams = np.zeros(lanes, STREAM)
        seed_streams(streams, np.zeros(lanes, np.uint64), 0)
        self._memory = Memory(
            np.zeros((lanes + 1, _PARTICLES, 2, cell["stages"][0])),
            np.zeros((lanes + 1, _PARTICLES), _PARTICLE),
            np.zeros(lanes, _BARRED),
            np.zeros((lanes, math.ceil(1.3 * barring) + 2)),
            np.ones((lanes, setting.feedback_delay, 2)),
            new_trackers(setting, lanes),
            streams,
            np.zeros(cell["stages"][0]),
        )

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        p, replicas = controls = np.empty((2, len(view)))
        _act(self._memory, self._rule, self._cell, view.records, controls)
        return p, replicas


@kernel
def _act(
    memory: Memory,
    rules: NDArray[np.void],
    cells: NDArray[np.void],
    views: NDArray[np.void],
    controls: Array,
) -> None:
    rule, cell = rules[0], cells[0]
    for lane in range(len(views)):
        seen = views[lane]
        track(memory.trackers[lane], seen)
        note_announcement(memory.pending[lane], seen)
        cell.error_prob = memory.trackers[lane].error_prob
        if seen.slot == 0:
            _start(memory, lane, seen)
        else:
            _observe(memory, cell, lane, seen)
        controls[0, lane], controls[1, lane] = seen.announced_p, seen.announced_replicas
        if seen.slot % rule.stride == 0:
            cell.channels = seen.channels
            controls[0, lane], controls[1, lane] = _decide(memory, rule, cell, lane, seen)


@kernel
def _start(memory: Memory, lane: int, seen: Record) -> None:
    for number in range(_PARTICLES):
        guess = 0.3 * seen.channels * (number / _PARTICLES) ** 3
        memory.particles[lane, number].rate = (
            guess if math.isnan(seen.arrival_rate) else seen.arrival_rate
        )


@kernel
def _observe(memory: Memory, cell: Record, lane: int, seen: Record) -> None:
    """Move every particle through the last slot, and weigh it by the counts."""
    stream, barred = memory.streams[lane], memory.barred[lane]
    cell.channels = seen.idle + seen.single + seen.collided
    admitted, sending = (seen.p, 1.0) if cell.barring_slots else (1.0, seen.p)
    for number in range(_PARTICLES):
        particle, crowd = memory.particles[lane, number], memory.crowds[lane, number]
        _let_rate_move(particle, stream, seen, barred.returning)
        mean = admitted * (particle.rate + barred.returning)
        crowd[READY, 0] += poisson(stream, mean, math.exp(-mean))
        _doubt(particle, crowd, cell, stream, seen, barred)
        fluid.play(crowd, cell, sending, seen.replicas, float(seen.delivered), memory.work)
        particle.log_weight += fluid.log_likelihood(cell, seen) / seen.replicas
    barred.served += (seen.delivered - barred.served) / 8
    rate = _reweigh(memory, lane, 0.5)
    if cell.barring_slots:
        _note_barred(
            memory.returns[lane], barred, cell, (1 - seen.p) * (rate + barred.returning), seen.slot
        )


@inline
def _let_rate_move(particle: Record, stream: Record, seen: Record, returning: float) -> None:
    """A hidden rate drifts, and now and then jumps."""
    spread = _RATE_DRIFT * math.sqrt(seen.channels)
    if not math.isnan(seen.arrival_rate):
        particle.rate += 0.05 * (seen.arrival_rate - particle.rate)
        spread *= returning > 1e-6
    elif uniform(stream) < _JUMP_PROB:
        spread = 0.1 * seen.channels
    if math.isnan(seen.arrival_rate):
        particle.trend += (
            _TREND_DRIFT * seen.channels * (uniform(stream) - 0.5) - 0.005 * particle.trend
        )
        particle.rate += particle.trend
    particle.rate = (
        abs(particle.rate + returning + spread * math.sqrt(12) * (uniform(stream) - 0.5))
        - returning
    )


@inline
def _doubt(
    particle: Record,
    crowd: Array,
    cell: Record,
    stream: Record,
    seen: Record,
    totals: Record,
) -> None:
    """Now and then, try out an unforeseen crowd; if collisions look idle, also an empty cell."""
    draw, is_full = uniform(stream), seen.single + seen.collided > 0.9 * cell.channels
    if draw < (
        0.1 if is_full else _DOUBT_PROB * cell.collisions_as_idle * (cell.barring_slots == 0)
    ):
        crowd[READY, 0] += (
            2 * (fluid.size(crowd) + cell.channels / max(seen.p, 0.01)) * uniform(stream)
        )
    elif cell.collisions_as_idle and cell.barring_slots and draw < 4 * _DOUBT_PROB:
        # Past its peak, more load gives the same number of single channels as less does.
        if (
            0.1 * cell.channels < totals.served
            and fluid.size(crowd) * cell.wake_prob < cell.channels
        ):
            mirrored = (
                cell.channels * (1 + uniform(stream)) / (fluid.size(crowd) * cell.wake_prob + 1)
            )
            for stage in range(cell.stages):
                crowd[READY, stage] *= mirrored
                crowd[ASLEEP, stage] *= mirrored
            particle.rate += 0.15 * cell.channels * uniform(stream) / max(seen.p, 0.1)
    elif cell.collisions_as_idle and draw > 1 - _DOUBT_PROB:
        share = min(3 * totals.served / (fluid.size(crowd) + 1e-9), 1.0)
        for stage in range(cell.stages):
            crowd[READY, stage] *= share
            crowd[ASLEEP, stage] *= share
        admitted = max(seen.p, 0.01) if cell.barring_slots else 1.0
        particle.trend = 0.0
        particle.rate = min(particle.rate, totals.served / admitted - totals.returning)


@inline
def _note_barred(returns: Array, barred: Record, cell: Record, count: float, slot: int) -> None:
    """Those barred in the slot before `slot` come back evenly over 0.7 to 1.3 barring times."""
    first, last = int(0.7 * cell.barring_slots) + 1, math.ceil(1.3 * cell.barring_slots)
    returns[(slot - 1 + first) % len(returns)] += count / (last - first + 1)
    returns[(slot + last) % len(returns)] -= count / (last - first + 1)
    barred.count = max(barred.count + count - barred.returning, 0.0)
    barred.returning = max(barred.returning + returns[slot % len(returns)], 0.0)
    returns[slot % len(returns)] = 0.0


@kernel
def _reweigh(memory: Memory, lane: int, least_share: float) -> float:
    """Resample if less than `least_share` of the particles count. Returns the mean rate."""
    particles, spare = memory.particles[lane], memory.particles[-1]
    highest = -math.inf
    for number in range(_PARTICLES):
        highest = max(highest, particles[number].log_weight)
    total = squares = rate = 0.0
    for number in range(_PARTICLES):
        particles[number].log_weight -= highest
        weight = math.exp(particles[number].log_weight)
        total, squares, rate = (
            total + weight,
            squares + weight**2,
            rate + weight * particles[number].rate,
        )
        spare[number].rate, spare[number].log_weight = particles[number].rate, total
        spare[number].trend = particles[number].trend
    if total**2 < least_share * _PARTICLES * squares:
        for number in range(_PARTICLES):
            fluid.copy(memory.crowds[-1, number], memory.crowds[lane, number])
        parent, offset = 0, uniform(memory.streams[lane])
        for number in range(_PARTICLES):
            while (
                parent < _PARTICLES - 1
                and spare[parent].log_weight < (number + offset) * total / _PARTICLES
            ):
                parent += 1
            particles[number].rate, particles[number].log_weight = spare[parent].rate, 0.0
            particles[number].trend = spare[parent].trend
            fluid.copy(memory.crowds[lane, number], memory.crowds[-1, parent])
    return rate / total


@kernel
def _decide(
    memory: Memory, rule: Record, cell: Record, lane: int, seen: Record
) -> tuple[float, float]:
    """The best of some p around the one that would fill the channels, and then of K at p = 1."""
    _reweigh(memory, lane, 2.0)
    futures, inflows, barred = memory.crowds[-1], memory.particles[-1], memory.barred[lane]
    inflow = ready = waiting = 0.0
    for number in range(_FUTURES):
        chosen = (2 * number + 1) * _PARTICLES // (2 * _FUTURES)
        fluid.copy(futures[number], memory.crowds[lane, chosen])
        inflows[number].rate = rate = max(
            memory.particles[lane, chosen].rate + barred.returning, 0.0
        )
        for slot in range(memory.pending.shape[1]):
            p, replicas = (
                memory.pending[lane, slot, 0],
                min(memory.pending[lane, slot, 1], cell.channels),
            )
            fluid.cost_ahead(futures[number], cell, rate, p, int(replicas), 1, 0.0, memory.work)
        inflow += rate / _FUTURES
        waiting += fluid.size(futures[number]) / _FUTURES
        for stage in range(cell.stages):
            ready += futures[number, READY, stage] / _FUTURES

    capacity = min(
        cell.channels * (1 - cell.error_prob * (not cell.power_ramping)) / math.e, cell.grants
    )
    price = min(rule.base_price + (barred.count + waiting) / capacity, rule.highest_price)
    guess = (
        0.85 * capacity / (inflow + 1e-9)
        if cell.barring_slots
        else cell.channels / (ready + inflow + 1e-9)
    )
    best_p, best_replicas, least = 1.0, 1, math.inf
    for factor in _FACTORS:
        p = min(guess * factor, 1.0)
        if p < 1 or factor == _FACTORS[-1]:
            cost = _cost(memory, rule, cell, p, 1, price)
            best_p, least = (p, cost) if cost < least else (best_p, least)
    # Replicas that fill the channels would leave a deaf base station unable to tell what it has.
    most = cell.channels / (2 * (ready + inflow) + 1) if cell.collisions_as_idle else cell.channels
    step = max(seen.announced_replicas // 4, 1)
    for change in range(-1, 2 if best_p == 1 else -1):
        replicas = int(min(seen.announced_replicas + change * step, most))
        cost = _cost(memory, rule, cell, 1.0, replicas, price) if replicas > 1 else math.inf
        best_replicas, least = (replicas, cost) if cost < least else (best_replicas, least)
    return best_p, float(best_replicas)


@kernel
def _cost(
    memory: Memory, rule: Record, cell: Record, p: float, replicas: int, price: float
) -> float:
    crowd, cost = memory.crowds[-1, -1], 0.0
    for number in range(_FUTURES):
        fluid.copy(crowd, memory.crowds[-1, number])
        inflow = memory.particles[-1, number].rate
        cost += fluid.cost_ahead(crowd, cell, inflow, p, replicas, rule.horizon, price, memory.work)
    return cost
