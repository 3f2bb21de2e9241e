"""Which counts a slot can have.

Only what no number of devices could cause is refused. Busy channels at p = 0, or a lost replica at
γ = 0, are taken as they come: a real cell has interference, and devices that disobey.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mcra_gym.control import Setting
from mcra_gym.scenario.classes import ByClass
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


def checked_deliveries(
    setting: Setting, counts: Counts, in_turn: Sequence[Any], by_name: Mapping[str, Any] | None
) -> tuple[list[int], Sequence[Any]]:
    """Each class's deliveries, and those of `in_turn` that are left over."""
    classes = setting.classes or ByClass()
    if by_name is None:
        by_name, in_turn = dict(zip(classes, in_turn, strict=False)), in_turn[len(classes) :]
    elif not isinstance(by_name, Mapping):
        raise InputError(f"classes must map each class's name to its deliveries, got {by_name!r}")
    for name in by_name:
        classes[name]  # which refuses a wrong name
    if missing := [name for name in classes if name not in by_name]:
        raise InputError(f"the deliveries of the class {missing[0]!r} must follow the four counts")
    own = [whole_number(f"the deliveries of {name!r}", by_name[name], 0) for name in classes]
    if classes and sum(own) != counts.delivered:
        raise InputError(
            f"the classes' deliveries must add up to the {counts.delivered} delivered, got {own}"
        )
    return own, in_turn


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
