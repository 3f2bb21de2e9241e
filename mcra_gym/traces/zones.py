"""Place local times across a change of the clocks, or notice that a log needs it."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from functools import cache
from itertools import product
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from mcra_gym.traces.messages import option, refuse_first
from mcra_gym.traces.numerals import HOUR, SECOND
from mcra_gym.traces.reading import Integers

_JITTER = 60 * SECOND  # rows may be out of order by this much without the clock going back
_BUSY_GAP = 600 * SECOND  # a log is busy if most of its gaps are shorter
_NIGHT = (22, 23, 0, 1, 2, 3, 4)  # the hours in which clocks change


def placed(times: pd.Series, zone: str | None, shifts: Sequence[int] = ()) -> pd.Series:
    """Local `times` in UTC, or as written if there is no zone and no sign of a change.

    If the dates are not certain, they may also be later by any of `shifts`.
    """
    if zone is None:
        _refuse_clock_changes(times, {0, *shifts})
        return times
    local = pd.DatetimeIndex(times.to_numpy().view("datetime64[ns]"))
    summer, winter = (
        local.tz_localize(zone, ambiguous=np.full(len(local), is_summer), nonexistent="NaT")
        for is_summer in (True, False)
    )
    refuse_first(times, summer.isna(), f"the clocks of {zone} skipped this time")
    utc, later = np.minimum(summer.asi8, winter.asi8), np.maximum(summer.asi8, winter.asi8)
    # pandas' own inference would take two packets with the same time for the turn of the clock.
    repeated = np.flatnonzero(utc != later)[:: _direction(times.to_numpy())]
    for _, night in pd.Series(repeated).groupby(local[repeated].date):
        rows = night.to_numpy()
        turns = np.flatnonzero(np.diff(utc[rows]) < -_JITTER)
        cause = (
            f"the clocks of {zone} showed this time twice, and the order of the rows does not "
            "tell which is meant. Export the times with their offsets, or in UTC"
        )
        refuse_first(times.iloc[rows], len(turns) != 1, cause)
        utc[rows[turns[0] + 1 :]] = later[rows[turns[0] + 1 :]]
    return pd.Series(utc, times.index)


def _direction(times: Integers) -> int:
    """1 for a log that has its oldest rows first, and -1 for one that has its newest."""
    return -1 if np.sign(np.diff(times)).sum() < 0 else 1


def _refuse_clock_changes(times: pd.Series, shifts: set[int]) -> None:
    times = times.iloc[:: _direction(times.to_numpy())]
    hours = times.to_numpy() // HOUR
    goes_back = np.append(False, (np.diff(times) < -_JITTER) & (np.diff(hours) == 0))
    advice = (
        f"on a night when clocks change. Set {option('zone')} to that of its clock, such as "
        "Europe/Berlin, or to UTC to take the times as written"
    )
    for hour in _when_clocks_change(np.unique(hours[goes_back]), shifts, back=True):
        refuse_first(times, goes_back & (hours == hour), f"the log repeats an hour here, {advice}")
    if 2 * np.sum(np.diff(np.sort(times)) < _BUSY_GAP) >= len(times):
        filled = np.unique(hours)
        for hour in _when_clocks_change(filled[1:][np.diff(filled) == 2] - 1, shifts, back=False):
            refuse_first(times, hours == hour + 1, f"the log skips an hour here, {advice}")


def _when_clocks_change(hours: Integers, shifts: set[int], back: bool) -> Iterator[int]:
    """Those of `hours` since 1970 that some time zone repeats or, unless `back`, skips."""
    for hour, shift in product(hours[np.isin(hours % 24, _NIGHT)].tolist(), shifts):
        moment = datetime(1970, 1, 1) + timedelta(hours=hour + shift // HOUR, minutes=45)
        for zone in _all_zones():
            before, after = (moment.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
            if before < after if back else before > after:
                yield hour


@cache
def _all_zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in available_timezones()]
