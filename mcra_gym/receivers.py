"""The receivers that ship, each written as a user would write one.

Under the first two, the channels look as the replicas that were sent make them. With a scenario's
`cancellation`, a heard device leaves all its channels, and decoding goes on.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.slot.receiver import Receiver, Slot
from mcra_gym.slot.scratch import CERTAIN_JAM
from mcra_gym.support import checks

__all__ = ["Capture", "Jammer", "PowerLevels"]

Floats = NDArray[np.float64]
Decoding = tuple[NDArray[np.int64], NDArray[np.bool_]]

_MOST_LEVELS = 16
# So far apart that a replica stands out exactly if it is alone on the highest.
_LEVELS = tuple(1e9 ** (1 + level) for level in range(_MOST_LEVELS))


class _Shipped(Receiver):
    def __call__(self, *arguments: Any, **parameters: Any) -> Any:
        changed = super().__call__(*arguments, **parameters)
        return type(self)(**changed.parameters) if isinstance(changed, Receiver) else changed

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={value}" for name, value in self.parameters.items())
        return f"{type(self).__name__}({given})".replace(".0,", ",").replace(".0)", ")")

    def text(self) -> str | None:
        return repr(self) if type(self).__module__ == __name__ else None


class Capture(_Shipped):
    """Rayleigh fading: the strongest replica on a channel is decoded if it stands out enough.

    Each replica's power is exponential with the mean SNR, and the noise is 1. The strongest must be
    intact, and at least the threshold times the noise plus the others. If `successive`, it is then
    removed and the next is tried, until one fails.
    """

    def __init__(self, snr_db: float, threshold_db: float, successive: bool = False) -> None:
        parameters = {
            "snr_db": checks.real_number("snr_db", snr_db, -30, 100),
            "threshold_db": checks.real_number("threshold_db", threshold_db, -10, 100),
            "successive": checks.flag("successive", successive),
        }
        # At g replicas a channel, one stands out with a chance of at most g·exp(−g·z/(1 + z)).
        jams_at = CERTAIN_JAM * (1 + 10 ** (-threshold_db / 10))
        super().__init__(_capture, 0, jams_at, parameters)


class PowerLevels(_Shipped):
    """NOMA: each replica takes one of `levels` powers uniformly.

    From the top, a level with one intact replica is decoded, and an empty one is skipped. Anything
    else blocks the levels below.
    """

    def __init__(self, levels: int) -> None:
        levels = checks.whole_number("levels", levels, 1, _MOST_LEVELS)
        super().__init__(_power_levels, 0, CERTAIN_JAM * levels, {"levels": levels})


class Jammer(_Shipped):
    """While it is on, the first `channels` look collided and decode nothing.

    It starts off, and switches after a slot with the probability `switch_prob`.
    """

    def __init__(self, channels: int, switch_prob: float) -> None:
        parameters = {
            "channels": checks.channel_count(channels),
            "switch_prob": checks.real_number("switch_prob", switch_prob, 0, 1),
        }
        super().__init__(_jammer, 1, CERTAIN_JAM, parameters)


def _capture(
    slot: Slot,
    memory: Floats,
    random: np.random.Generator,
    snr_db: float,
    threshold_db: float,
    successive: bool,
    cancellation: bool,
) -> Decoding:
    power, snr = np.empty(len(slot.channel)), 10 ** (snr_db / 10)
    for replica in range(len(power)):
        power[replica] = snr * random.standard_exponential()
    return _decode(slot, power, 10 ** (threshold_db / 10), successive, cancellation)


def _power_levels(
    slot: Slot, memory: Floats, random: np.random.Generator, levels: int, cancellation: bool
) -> Decoding:
    power = np.empty(len(slot.channel))
    for replica in range(len(power)):
        power[replica] = _LEVELS[int(levels * random.random())]
    return _decode(slot, power, 2.0, True, cancellation)


def _jammer(
    slot: Slot,
    memory: Floats,
    random: np.random.Generator,
    channels: int,
    switch_prob: float,
    cancellation: bool,
) -> Decoding:
    jammed = channels if memory[0] else 0
    if cancellation:  # equal powers collide, and a jammed one is below the noise
        load, decoded = _decode(slot, np.where(slot.channel < jammed, 0.1, 10.0), 2.0, False, True)
    else:
        load, decoded = _loads(slot), np.empty(len(slot.channel), np.bool_)
        for replica, channel in enumerate(slot.channel):
            decoded[replica] = slot.intact[replica] & (load[channel] == 1) & (channel >= jammed)
    load[:jammed] = 2
    if random.random() < switch_prob:
        memory[0] = 1 - memory[0]
    return load, decoded


def _loads(slot: Slot) -> NDArray[np.int64]:
    """As `np.bincount`, which Numba makes slow."""
    load = np.zeros(slot.channels, np.int64)
    for channel in slot.channel:
        load[channel] += 1
    return load


def _decode(
    slot: Slot, power: Floats, threshold: float, successive: bool, cancellation: bool
) -> Decoding:
    """Round by round, try the strongest replica that is left on each channel.

    A replica that is taken away has its `power` set to 0, so that no loop needs a branch.
    """
    decoded, rows = np.zeros(len(power), np.bool_), np.empty((slot.channels, 3))
    goes_on = len(power) > 0
    while goes_on:
        rows.fill(0)  # for each channel: its strongest replica, that one's power, and the others'
        for replica, channel in enumerate(slot.channel):
            own, strongest = power[replica], rows[channel, 1]
            rows[channel, 0] += (own > strongest) * (replica - rows[channel, 0])
            rows[channel, 1] = max(own, strongest)
            rows[channel, 2] += min(own, strongest)
        goes_on = False
        for channel in range(slot.channels):
            best, strongest, others = int(rows[channel, 0]), rows[channel, 1], rows[channel, 2]
            stands_out = slot.intact[best] & (strongest >= threshold * (1 + others))
            decoded[best] |= stands_out
            power[best] *= not stands_out
            goes_on |= stands_out & (cancellation | (successive & (others > 0)))
        if cancellation:
            is_heard = np.zeros(slot.devices, np.bool_)
            is_heard[slot.device[decoded]] = True
            power[is_heard[slot.device]] = 0
    return _loads(slot), decoded
