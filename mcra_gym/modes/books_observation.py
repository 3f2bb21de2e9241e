"""The `books` observation: that of `system`, then the cell's books and the procedure's estimates.

All of it follows from what the base station sees and is told. A lane's memory holds one record of
type ESTIMATES, and then the memory of `system`.
"""

import math
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from mcra_gym.channel.state import of_lane
from mcra_gym.control import Setting
from mcra_gym.control.announcement import Queue
from mcra_gym.filters.barring import returning
from mcra_gym.filters.procedure_estimates import (
    ESTIMATES,
    TINY,
    failure_prob,
    new_estimates,
    service_rate,
    update_estimates,
)
from mcra_gym.modes.decoding import LOG_P_RANGE
from mcra_gym.modes.observer import Floats, Observer
from mcra_gym.modes.system_observation import (
    SYSTEM_NAMES,
    SystemObserver,
    remember,
    write_system_observation,
)
from mcra_gym.support.jit import Record, inline, outline

_SYSTEM_MEMORY_START = ESTIMATES.itemsize // np.dtype(np.float32).itemsize
_SAMPLES = 8  # slots at which the books are read, for a mean over a stretch
_REPLICA_LOAD = 0.6  # replicas on a channel at which about the fewest messages fail
_JAM_RELIEF = 1.2  # the fall of log p that lets a jam run out of attempts


class BookReadings(NamedTuple):
    """The entries that follow those of `system`, before they are clipped to [−1, 1].

    Rates are in units of `service_rate`.
    """

    barred: float  # on a log scale, in barring times of service
    returning_next: float  # while the next announcement applies
    returning_soon: float  # in the first half of a barring time from now
    returning_later: float  # in the second half
    fresh_rate: float  # of devices that were never barred
    fresh_trend: float
    inflow: float  # fresh and returning, while the next announcement applies
    log_inflow: float
    waiting_few: float  # the devices that are not barred, on three scales
    waiting_load: float
    log_waiting: float
    ready_few: float  # those of them that do not back off
    contenders: float  # the ready and the inflow, over M
    log_contenders: float
    waiting_uncertainty: float
    waiting_surprise: float
    failure_prob: float  # of recent attempts
    throughput: float
    jam_suspicion: float  # under barring where collisions look idle, and else 0
    # A normalized action. Under barring its p admits the service rate, or less if a jam is
    # suspected, and else it lets M devices send. Its K uses the channels that are to spare.
    matching_log_p: float
    matching_log_replicas: float
    service_share: float  # the service rate over the channel's capacity
    log_backoff: float
    log_lifetime: float
    has_barring: float


BOOKS_NAMES = (*SYSTEM_NAMES, *BookReadings._fields)
_FIRST_READING, _READINGS = len(SYSTEM_NAMES), len(BookReadings._fields)


class BooksObserver(SystemObserver):
    @classmethod
    def space(cls, setting: Setting) -> spaces.Box:
        return spaces.Box(-1, 1, (len(BOOKS_NAMES),), np.float32)

    @classmethod
    def first_memory(cls, setting: Setting) -> Floats:
        estimates = new_estimates(setting).view(np.float32)
        return np.concatenate([estimates, super().first_memory(setting)])

    @staticmethod
    @inline
    def update(observer: Observer, lane: int, seen: Record) -> None:
        memory, tracker = observer.memory[lane], observer.trackers[lane]
        _keep_books(memory, tracker, seen)
        remember(memory[_SYSTEM_MEMORY_START:], tracker, seen)

    @staticmethod
    @inline
    def write(
        observer: Observer, lane: int, seen: Record, queue: Queue, active: int, out: Floats
    ) -> None:
        memory, tracker = observer.memory[lane], observer.trackers[lane]
        layout = of_lane(observer.layout, lane)
        write_system_observation(memory[_SYSTEM_MEMORY_START:], layout, tracker, seen, queue, out)
        _write_book_readings(memory, layout.delay, layout.interval, tracker, seen, out)


@inline
def _estimates_in(memory: Floats) -> Record:
    return memory[:_SYSTEM_MEMORY_START].view(ESTIMATES)[0]


@outline
def _keep_books(memory: Floats, tracker: Record, seen: Record) -> None:
    update_estimates(_estimates_in(memory), seen, tracker.error_prob)


@outline
def _write_book_readings(
    memory: Floats, delay: int, interval: int, tracker: Record, seen: Record, out: Floats
) -> None:
    now, channels = _estimates_in(memory), seen.channels
    service, half_wait = service_rate(now, channels, tracker.error_prob), now.barring_slots / 2
    back = _mean_return(now.books, delay, interval)
    inflow = max(now.rate + now.trend * (delay + interval / 2) + back, 1e-3 * service)
    ready, retry_slots = now.waiting - now.asleep, 1 + now.mean_backoff
    # Over a long interval, sleepers wake and the ready fall asleep.
    woken_share = min((interval - 1) / retry_slots, 1.0)
    contenders = inflow + ready + woken_share * (now.waiting / retry_slots - ready)
    crowding = math.log((contenders + 1) / channels)
    matching_log_p = -crowding
    if now.barring_slots > 0:
        matching_log_p = math.log(service / inflow) - _JAM_RELIEF * now.jam_suspicion
    peak_inflow = inflow + max(now.trend, 0.0) * interval / 2
    replica_load = _REPLICA_LOAD * max(1 - peak_inflow / service, 0.1)
    readings = BookReadings(
        barred=math.log1p(4 * now.books.barred / (service * now.barring_slots + 1)) / 3,
        returning_next=_compressed(back / service),
        returning_soon=_compressed(_mean_return(now.books, 0, half_wait) / service),
        returning_later=_compressed(_mean_return(now.books, half_wait, half_wait) / service),
        fresh_rate=_compressed(now.rate / service),
        fresh_trend=_compressed(200 * now.trend / service),
        inflow=inflow / service - 1,
        log_inflow=math.log(inflow / service) / 4 + 0.25,
        waiting_few=2 * now.waiting / (now.waiting + 2) - 1,
        waiting_load=now.waiting / (retry_slots * channels) - 1,
        log_waiting=math.log1p(now.waiting / service) / 4 - 1,
        ready_few=2 * ready / (ready + 2) - 1,
        contenders=contenders / channels - 1,
        log_contenders=crowding / 2,
        waiting_uncertainty=now.waiting_variance / (now.waiting_variance + now.waiting + 1),
        waiting_surprise=now.surprise,
        failure_prob=2 * failure_prob(now) - 1,
        throughput=now.delivered / service - 0.5,
        jam_suspicion=now.jam_suspicion,
        matching_log_p=matching_log_p / LOG_P_RANGE,
        matching_log_replicas=(math.log(replica_load) - crowding) / max(math.log(channels), 0.5),
        service_share=service * math.e / (channels * max(1 - tracker.error_prob, 0.01)),
        log_backoff=math.log(retry_slots) / 3,
        log_lifetime=math.log(now.lifetime / retry_slots + TINY) / 5,
        has_barring=1.0 * (now.barring_slots > 0),
    )
    for position in range(_READINGS):
        out[_FIRST_READING + position] = min(max(readings[position], -1.0), 1.0)


@outline
def _mean_return(books: Record, first_slot: float, slots: float) -> float:
    """The barred devices that return in a slot, on average over a stretch that lies ahead."""
    total = 0.0
    for sample in range(_SAMPLES if books.barred > 0 else 0):
        total += returning(books, int(first_slot + slots * (sample + 0.5) / _SAMPLES))
    return total / _SAMPLES


@inline
def _compressed(value: float) -> float:
    """Maps any number into (−1, 1), and 1 to a third."""
    return value / (abs(value) + 2)
