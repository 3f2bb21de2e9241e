"""Running estimates for the access procedure, from what a base station sees and is told.

A Kalman filter follows the waiting devices, the rate of new ones and its trend. Unlike that of
`filters.tracking`, it knows that devices back off, give up and are barred. Barred devices do not
count as waiting: they are in the books until they draw again.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Setting
from mcra_gym.filters.barring import BOOKS, book_slot, clear_books, new_books, returning
from mcra_gym.support.jit import Record, inline, record_type
from mcra_gym.theory.estimator import collision_moments

# Variances that are gained in a slot, over the square of the inflow.
_RATE_DRIFT, _TREND_DRIFT = 5e-6, 5e-9
_DEAF_DRIFT_SHARE = 0.5  # of those two, where collisions look idle and hasty estimates start jams
_YOUNG_TREND_DRIFT, _YOUNG_SLOTS = 2.0, 80  # a further one, which fades as the cube of the time
_TREND_MEMORY = 0.999
_UNSEEN_SLOTS = 64
_MEAN_SLOTS = 16  # the span of the running means
_SURPRISE_LIMIT = 0.6  # a little over three standard deviations of its running mean
# Where collisions look idle, a larger share of the foreseen devices that stays away means a jam.
_MOST_DEAF_BOOKS_ERROR = 0.05
# There, a jam is suspected if a busy cell delivers less than these shares of what it admits.
_SUSPECT_SHARE, _JAMMED_SHARE = 0.6, 0.45
_PEAK_LOAD = 0.95  # replicas on a channel, from which more no longer show as more successes
_PEAK_SLOTS, _SUSPICION_SLOTS = 300, 48  # over which the peak rate and a suspicion fade
TINY = 1e-9

ESTIMATES = record_type(
    waiting="f8",
    asleep="f8",  # those of the waiting that back off
    rate="f8",  # of new devices; it also takes up the errors of the books
    trend="f8",
    waiting_variance="f8",
    rate_variance="f8",
    trend_variance="f8",
    waiting_with_rate="f8",
    waiting_with_trend="f8",
    rate_with_trend="f8",
    # Running means over slots.
    surprise="f8",  # of the standardized innovation
    senders="f8",
    delivered="f8",
    present="f8",  # the waiting and the new
    # Only where collisions look idle, under barring.
    peak_rate="f8",  # follows `rate` up at once, and down slowly
    admitted="f8",  # the running mean of those that p admits at the peak rate
    jam_suspicion="f8",  # from 0 to 1
    # The rules of the procedure. A limit that is off is infinite, and a wait that is off is 0.
    max_attempts="f8",
    lifetime="f8",
    grants="f8",
    mean_backoff="f8",
    barring_slots="f8",
    feedback_loss="f8",
    power_ramping="?",
    errors_as_collisions="?",
    collisions_as_idle="?",
    books=BOOKS,
)


def new_estimates(setting: Setting) -> NDArray[np.void]:
    """An array of one record, which holds the rules of `setting`."""
    estimates = np.zeros(1, ESTIMATES)
    for limit in ("max_attempts", "lifetime", "grants"):
        estimates[limit] = getattr(setting, limit) or math.inf
    for name in ("feedback_loss", "power_ramping", "errors_as_collisions", "collisions_as_idle"):
        estimates[name] = getattr(setting, name)
    estimates["mean_backoff"] = sum(setting.backoff or ()) / 2
    estimates["barring_slots"] = setting.barring_slots or 0
    estimates["books"] = new_books(setting, 1)
    return estimates


@inline
def update_estimates(now: Record, seen: Record, error_prob: float) -> None:
    """Take in one slot. Slot 0 starts the estimates afresh."""
    if seen.slot == 0:
        _start(now, seen)
        return
    back = returning(now.books, 0)
    attempt_error_prob = _attempt_error_prob(now, error_prob)
    senders = _correct(now, seen, attempt_error_prob, max(now.rate + back, TINY))
    _settle(now, seen, senders, attempt_error_prob)
    least_rate = -back * (_MOST_DEAF_BOOKS_ERROR if now.collisions_as_idle else 1.0)
    if seen.p == 0:  # nothing corrects the inflow then, so let it fade until p is tried again
        now.rate, now.trend = max(now.rate - (now.rate + back) / _UNSEEN_SLOTS, -back), 0.0
    elif now.rate < least_rate:
        now.rate, now.trend = least_rate, max(now.trend, 0.0)
    if now.barring_slots > 0:
        if now.collisions_as_idle:
            _watch_for_jam(now, seen, service_rate(now, seen.channels, error_prob), back)
        book_slot(now.books, now.rate + back, seen.p)
    _drift(now, seen, now.rate + back)


@inline
def failure_prob(now: Record) -> float:
    """The share of recent attempts that failed."""
    return float(max(now.senders - now.delivered, 0.0) / (now.senders + 0.05))


@inline
def _attempt_error_prob(now: Record, error_prob: float) -> float:
    """Under power ramping, the mean of γ^attempt if attempts fail independently."""
    failure = failure_prob(now) * now.power_ramping
    return float(error_prob * (1 - failure) / (1 - failure * error_prob))


@inline
def service_rate(now: Record, channels: int, error_prob: float) -> float:
    """The channel's capacity in devices a slot, or the grants if they are fewer."""
    return float(min(channels * max(1 - error_prob, 0.01) / math.e, now.grants))


@inline
def _start(now: Record, seen: Record) -> None:
    now.waiting = now.asleep = now.trend = now.surprise = 0.0
    now.senders = now.delivered = now.present = 0.0
    now.peak_rate = now.admitted = now.jam_suspicion = 0.0
    now.waiting_variance = now.rate_variance = now.trend_variance = 0.0
    now.waiting_with_rate = now.waiting_with_trend = now.rate_with_trend = 0.0
    now.rate = seen.arrival_rate
    if math.isnan(seen.arrival_rate):
        now.rate = 0.05 * seen.channels
        now.rate_variance = 2 * now.rate * now.rate
    clear_books(now.books)


@inline
def _correct(now: Record, seen: Record, error_prob: float, inflow: float) -> float:
    """Add the new devices to the waiting, and correct both by the counts. Returns the senders."""
    p = seen.p
    # Under barring p decides who is admitted, and then all ready devices transmit.
    admit_prob, send_prob = (p, 1.0) if now.barring_slots > 0 else (1.0, p)
    send_prob *= 1 - now.asleep / (now.waiting + TINY)
    expected = max(p * inflow + send_prob * now.waiting, 1e-3)
    # The covariances of the number of senders.
    with_waiting = send_prob * now.waiting_variance + p * now.waiting_with_rate
    with_rate = send_prob * now.waiting_with_rate + p * now.rate_variance
    with_trend = send_prob * now.waiting_with_trend + p * now.rate_with_trend
    variance = max(send_prob * with_waiting + p * with_rate, 0.0) + 1e-3
    variance += p * inflow + send_prob * (1 - send_prob) * now.waiting
    with_waiting += admit_prob * with_rate + p * inflow

    now.waiting += admit_prob * inflow
    now.waiting_variance += admit_prob * (
        inflow + 2 * now.waiting_with_rate + admit_prob * now.rate_variance
    )
    now.waiting_with_rate += admit_prob * now.rate_variance
    now.waiting_with_trend += admit_prob * now.rate_with_trend

    if now.collisions_as_idle:
        step, shrink = _read_successes(now, seen, error_prob, expected, variance)
    else:
        step, shrink = _read_collisions(now, seen, error_prob, expected, variance)
    now.waiting += with_waiting * step
    now.rate += with_rate * step
    now.trend += with_trend * step
    now.waiting_variance = max(now.waiting_variance - with_waiting * with_waiting * shrink, 0.0)
    now.rate_variance = max(now.rate_variance - with_rate * with_rate * shrink, 0.0)
    now.trend_variance = max(now.trend_variance - with_trend * with_trend * shrink, 0.0)
    now.waiting_with_rate -= with_waiting * with_rate * shrink
    now.waiting_with_trend -= with_waiting * with_trend * shrink
    now.rate_with_trend -= with_rate * with_trend * shrink

    # A run of surprises means that the belief is far off; widening it lets it move fast.
    innovation = min(max(step / math.sqrt(shrink + TINY), -2.5), 2.5)
    now.surprise += (innovation - now.surprise) / _MEAN_SLOTS
    if abs(now.surprise) > _SURPRISE_LIMIT:
        now.waiting_variance = max(now.waiting_variance, 0.04 * now.waiting * now.waiting + 1)
    return float(expected + variance * step)


@inline
def _read_collisions(
    now: Record, seen: Record, error_prob: float, expected: float, variance: float
) -> tuple[float, float]:
    """What the counts add to the senders' mean over `variance`, and take off it over its square."""
    replicas, channels = seen.replicas, seen.idle + seen.single + seen.collided
    load = max(expected * replicas / channels, 1e-3)
    mean, spread = collision_moments(load, error_prob * now.errors_as_collisions)
    implied = (seen.single + seen.collided * mean) / replicas
    implied_variance = seen.collided * spread / (replicas * replicas)
    # `implied` is a posterior under a Poisson prior. Divide that prior out, and apply our own.
    informative = max(1 - implied_variance * replicas / expected, 0.02)
    total = implied_variance + variance * informative
    return (implied - expected) / total, informative / total


@inline
def _read_successes(
    now: Record, seen: Record, error_prob: float, expected: float, variance: float
) -> tuple[float, float]:
    """The same where collisions look idle, from the slope of the successes in the senders.

    Past their peak, few successes would confirm any jam that is believed in, even on an idle
    channel. There the counts are ignored, and the waiting devices follow from who came and left.
    """
    replicas, channels = seen.replicas, seen.idle + seen.single + seen.collided
    load, successes = expected * replicas / channels, seen.delivered
    clear_prob = (1 - error_prob) * math.exp(-load)
    if replicas == 1:  # single channels tell more, since the grants do not limit them
        successes = seen.single
        clear_prob /= 1.0 if now.errors_as_collisions else 1 - error_prob
    others_fail = (1 - clear_prob) ** (replicas - 1.0)
    success_prob = 1 - (1 - clear_prob) * others_fail
    slope = max(success_prob - replicas * load * clear_prob * others_fail, 0.0)
    total = slope * slope * variance + expected * success_prob * (1 - success_prob) + 0.05
    return slope * (successes - expected * success_prob) / total, slope * slope / total


@inline
def _settle(now: Record, seen: Record, senders: float, error_prob: float) -> None:
    """Let the delivered leave, and the failed back off or give up."""
    fewest_replicas = seen.single + seen.collided * (1 if now.errors_as_collisions else 2)
    senders = max(senders, math.ceil(fewest_replicas / seen.replicas), seen.delivered)
    present = max(now.waiting, senders)
    leavers = seen.delivered * (1 - now.feedback_loss)
    now.senders += (senders - now.senders) / _MEAN_SLOTS
    now.delivered += (leavers - now.delivered) / _MEAN_SLOTS
    now.present += (present - now.present) / _MEAN_SLOTS

    leavers += _missing_leavers(now, seen, senders, error_prob)
    failed = senders - leavers
    exhausted = failed * _share_in_last_round(failure_prob(now), now.max_attempts)
    stay_prob = 1 - now.delivered / (now.present + TINY)
    unexpired_share = 1 - _share_in_last_round(stay_prob, now.lifetime)
    now.waiting = min((present - leavers - exhausted) * unexpired_share, 1e12)
    now.asleep *= 1 - 1 / max(now.mean_backoff, 1.0)
    now.asleep += (failed - exhausted) * min(now.mean_backoff, 1.0)
    now.asleep = min(now.asleep * unexpired_share, now.waiting)

    kept = (now.waiting + TINY) / (present - leavers + TINY)
    now.waiting_variance = kept * kept * now.waiting_variance + (1 - kept) * now.waiting
    now.waiting_with_rate *= kept
    now.waiting_with_trend *= kept


@inline
def _missing_leavers(now: Record, seen: Record, senders: float, error_prob: float) -> float:
    """Those that a believed crowd should have lost beyond the delivered, if collisions look idle.

    Otherwise the few deliveries of a cell that has cleared would keep that crowd for good.
    """
    load = senders * seen.replicas / seen.channels
    if not now.collisions_as_idle or load < _PEAK_LOAD:
        return 0.0
    heard = senders * (1 - (1 - (1 - error_prob) * math.exp(-load)) ** seen.replicas)
    return float(max(min(heard, now.grants) - seen.delivered, 0.0) * (1 - now.feedback_loss))


@inline
def _share_in_last_round(go_on_prob: float, rounds: float) -> float:
    """Of a steady crowd that has so many rounds, and reaches each next with `go_on_prob`."""
    if rounds == math.inf:
        return 0.0
    go_on_prob = min(max(go_on_prob, TINY), 1 - 1e-6)
    reach_prob = go_on_prob ** (rounds - 1)
    return float(reach_prob * (1 - go_on_prob) / (1 - reach_prob * go_on_prob))


@inline
def _watch_for_jam(now: Record, seen: Record, service: float, back: float) -> None:
    """The filter takes a jam for the end of the traffic. Doubt that, if the end is sudden."""
    fading = (1 - now.jam_suspicion) * (now.peak_rate + service) / _PEAK_SLOTS
    now.peak_rate = max(now.rate, now.peak_rate - fading)
    now.admitted += (min(seen.p * (now.peak_rate + back), service) - now.admitted) / _MEAN_SLOTS
    now.jam_suspicion *= 1 - 1 / _SUSPICION_SLOTS
    if now.admitted > service / 2:
        evidence = (_SUSPECT_SHARE - now.delivered / now.admitted) / (
            _SUSPECT_SHARE - _JAMMED_SHARE
        )
        now.jam_suspicion = min(max(now.jam_suspicion, evidence), 1.0)
    now.rate += now.jam_suspicion**2 * (now.peak_rate - now.rate)
    if now.trend < 0:
        now.trend *= 1 - now.jam_suspicion**2


@inline
def _drift(now: Record, seen: Record, inflow: float) -> None:
    """A hidden rate follows its trend, and both wander."""
    if not math.isnan(seen.arrival_rate):
        now.rate = seen.arrival_rate
        return
    now.rate += now.trend
    scale = inflow + 0.03 * seen.channels  # above zero, so that traffic can begin
    age = float(seen.slot + _YOUNG_SLOTS)
    share = _DEAF_DRIFT_SHARE if now.collisions_as_idle else 1.0
    now.rate_variance += 2 * now.rate_with_trend + now.trend_variance
    now.rate_variance += share * _RATE_DRIFT * scale * scale
    now.waiting_with_rate += now.waiting_with_trend
    now.rate_with_trend = _TREND_MEMORY * (now.rate_with_trend + now.trend_variance)
    now.trend *= _TREND_MEMORY
    now.waiting_with_trend *= _TREND_MEMORY
    now.trend_variance *= _TREND_MEMORY * _TREND_MEMORY
    trend_drift = share * _TREND_DRIFT + _YOUNG_TREND_DRIFT / (age * age * age)
    now.trend_variance += scale * scale * trend_drift
