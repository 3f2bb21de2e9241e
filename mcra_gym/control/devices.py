"""What a device policy is, and what it is told."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control.interface import Setting
from mcra_gym.scenario.options import OPTIONS, PublicOptions
from mcra_gym.scenario.population import ANNOUNCEMENT_KEYWORDS
from mcra_gym.slot.stages import MAX_REPLICAS
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

MAX_CHOICES = 100_000_000  # lanes × devices × channels, where devices pick sets of channels
DEVICE_SPACE_LABEL = (
    "is_for_devices"  # an attribute of their observation space, which a model keeps
)

_BROADCAST = ("idle", "single", "collided", "delivered")


class DeviceView:
    """What each device knows before a slot. The arrays broadcast to `shape`, (lanes, devices)."""

    slot: int  # the coming one
    number: NDArray[np.int64]  # 0 to N − 1
    has_message: NDArray[np.bool_]
    waited: NDArray[np.int64]  # the slots since that message was made; 0 without one
    age: NDArray[np.int64]  # after the last slot
    sent: NDArray[np.int16]  # its replicas in the last slot
    acknowledged: NDArray[np.bool_]  # whether that slot delivered its message
    idle: NDArray[np.int32]  # the broadcast: i, s, c and N_s of the last slot
    single: NDArray[np.int32]
    collided: NDArray[np.int32]
    delivered: NDArray[np.int32]
    random: np.random.Generator  # seeded by the run

    def __init__(
        self, own: NDArray[np.void], seen: NDArray[np.void], random: np.random.Generator
    ) -> None:
        self._own, self._seen, self.random = own, seen, random
        self.shape: tuple[int, ...] = own.shape
        self.slot, self.number = int(seen["slot"][0]), np.arange(own.shape[1])
        vars(self).update({name: own[name] for name in own.dtype.names or ()})
        vars(self).update({name: seen[name][:, None] for name in _BROADCAST})


class DevicePolicy:
    """Chooses for each device of a population, in a batch of lanes.

    A device's action may rest only on its own entries of the view, now and earlier. A policy that
    reads those of other devices must set `oracle = True`.
    """

    oracle = False

    def reset(self, setting: Setting, lanes: int) -> None:
        """Forget everything, and prepare for `lanes` independent populations."""

    def act(self, view: DeviceView) -> Any:
        """Return (lanes, devices) whole numbers: 0 to stay silent, or a channel from 1 to M.

        For sets of channels, return (lanes, devices, M) booleans instead. A device without a
        message stays silent whatever its action.
        """
        raise NotImplementedError(f"{type(self).__name__} must define act(view)")


def population_of(system: PublicOptions) -> int:
    """N, for devices that choose for themselves."""
    if system.population is None:
        raise InputError("devices can choose for themselves only in a population: set population=N")
    return system.population


def frame_slots(setting: Setting) -> int:
    """The fewest slots in which every device can have a channel to itself."""
    return -(-population_of(setting) // setting.channels)


def warn_of_announcements(system: PublicOptions) -> None:
    names = [n for n in ANNOUNCEMENT_KEYWORDS if getattr(system, n) != OPTIONS[n].default]
    if names:
        checks.warn(
            f"{', '.join(names)}: no effect on devices that choose, since they obey no (p, K)"
        )


def check_set_size(lanes: int, devices: int, channels: int) -> None:
    name = "for sets of channels, lanes × population × channels"
    checks.whole_number(name, lanes * devices * channels, 1, MAX_CHOICES)
    checks.whole_number(name.replace("lanes × ", ""), devices * channels, 1, MAX_REPLICAS)


def check_replicas(replicas: int, setting: Setting, lanes: int) -> None:
    checks.whole_number("replicas", replicas, 1, setting.channels)
    if replicas > 1:
        check_set_size(lanes, population_of(setting), setting.channels)


def as_choices(actions: Any, shape: tuple[int, ...], channels: int) -> NDArray[np.int16]:
    """Checked actions of either form, as [lane, device, replica]: a channel from 1 on, or 0."""
    try:
        array = np.asarray(actions)
    except ValueError:  # rows of different lengths
        array = np.asarray(None)
    is_set = array.shape == (*shape, channels)
    if array.dtype.kind not in "biuf" or not (is_set or array.shape == shape):
        got = f"the shape {array.shape}" if array.dtype.kind in "biuf" else f"{actions!r:.100}"
        raise InputError(
            f"the devices' actions must be numbers of the shape {shape}, or {(*shape, channels)} "
            f"for sets of channels, got {got}"
        )
    if array.dtype == bool and not is_set and channels > 1:
        raise InputError("True names no channel: give 0 to stay silent, or a channel from 1 on")
    most = 1 if is_set else channels
    is_whole = array.dtype.kind != "f" or (array == np.floor(array)).all()
    if not (is_whole and array.min() >= 0 and array.max() <= most):
        bad = array[~np.isin(array, np.arange(most + 1))][0]
        allowed = "0 or 1 for each channel" if is_set else f"0 (silent) or a channel, 1 to {most}"
        raise InputError(f"a device's action must be {allowed}, got {bad}")
    choices: NDArray[np.int16] = array.astype(np.int16, order="C")
    if is_set:
        choices *= np.arange(1, channels + 1, dtype=np.int16)
    return choices.reshape(*shape, -1)
