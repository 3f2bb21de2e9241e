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
        levels = checks.whole_number("levels", levels, 1, 16)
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
    # Levels so far apart that a replica stands out exactly if it is alone on the highest.
    power = np.empty(len(slot.channel))
    for replica in range(len(power)):
        power[replica] = 1e9 ** (1 + int(levels * random.random()))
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
    power = np.empty(len(slot.channel))
    for replica in range(len(power)):  # equal powers collide, and a jammed one is below the noise
        power[replica] = 0.1 if slot.channel[replica] < jammed else 10.0
    load, decoded = _decode(slot, power, 2.0, False, cancellation)
    load[:jammed] = 2
    if random.random() < switch_prob:
        memory[0] = 1 - memory[0]
    return load, decoded


def _decode(
    slot: Slot, power: Floats, threshold: float, successive: bool, cancellation: bool
) -> Decoding:
    """Round by round, try the strongest replica that is left on each channel."""
    load, decoded = np.zeros(slot.channels, np.int64), np.zeros(len(power), np.bool_)
    strongest, others = np.empty(slot.channels, np.int64), np.empty(slot.channels)
    is_heard = np.zeros(slot.devices, np.bool_)
    for channel in slot.channel:
        load[channel] += 1
    goes_on = True
    while goes_on:
        for channel in range(slot.channels):
            strongest[channel], others[channel] = -1, 0.0
        for replica in range(len(power)):
            if decoded[replica] or (cancellation and is_heard[slot.device[replica]]):
                continue
            channel = slot.channel[replica]
            rival = strongest[channel]
            if rival >= 0:
                others[channel] += min(power[replica], power[rival])
            if rival < 0 or power[replica] > power[rival]:
                strongest[channel] = replica
        goes_on = False
        for channel in range(slot.channels):
            best = strongest[channel]
            if best >= 0 and slot.intact[best] and power[best] >= threshold * (1 + others[channel]):
                decoded[best] = is_heard[slot.device[best]] = True
                goes_on = successive or cancellation
    return load, decoded
