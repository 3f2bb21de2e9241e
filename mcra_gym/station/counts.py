"""Which counts a slot can have.

Only what no number of devices could cause is refused. Busy channels at p = 0, or a lost replica at
γ = 0, are taken as they come: a real cell has interference, and devices that disobey.
"""

from typing import Any, NamedTuple

from mcra_gym.control import Setting
from mcra_gym.support.checks import InputError, whole_number

MAX_DELIVERED = 1_000_000  # in one slot, where a receiver sets no lower limit


class Counts(NamedTuple):
    idle: int
    single: int
    collided: int
    delivered: int


def checked_counts(setting: Setting, channels: int, *values: Any) -> Counts:
    """`values` as the counts of a slot that had `channels`."""
    limits = channels, channels, channels, MAX_DELIVERED
    counts = Counts(*map(whole_number, Counts._fields, values, (0, 0, 0, 0), limits))
    if (total := counts.idle + counts.single + counts.collided) != channels:
        hint = ". A new M is given a slot ahead" if setting.channels_vary else ""
        kind = "open channels" if "channels" in setting.controls else "channels"
        raise InputError(
            f"idle + single + collided must be the {channels} {kind} of the slot, got "
            f"{counts.idle} + {counts.single} + {counts.collided} = {total}{hint}"
        )
    if setting.collisions_as_idle and counts.collided:
        raise InputError(f"collided must be 0 under collisions_as_idle, got {counts.collided}")
    for most, reason in _delivery_limits(setting, channels, counts):
        if counts.delivered > most:
            raise InputError(f"delivered must be at most {most}, {reason}, got {counts.delivered}")
    return counts


def checked_channels(setting: Setting, name: str, value: Any) -> int:
    """`value` as the M of a coming slot."""
    fewest, most = setting.channel_range
    if not setting.channels_vary and whole_number(name, value, 1) != most:
        raise InputError(f"{name} must be {most}, since no channel_range lets M vary, got {value}")
    return whole_number(name, value, fewest, most)


def _delivery_limits(setting: Setting, channels: int, counts: Counts) -> list[tuple[int, str]]:
    limits = [(setting.grants, "the number of grants")] if setting.grants else []
    if setting.receiver:  # it may decode any number, however the channels look
        return limits
    if not setting.cancellation:
        return [*limits, (counts.single, "the single channels, without cancellation or a receiver")]
    if counts.single == 0:
        return [*limits, (0, "since cancellation starts from a single channel")]
    busy = channels if setting.collisions_as_idle else channels - counts.idle
    return [*limits, (busy, "since cancellation finds one device on a busy channel")]
