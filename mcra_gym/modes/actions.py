"""The action modes. Each is a class in `ACTION_MODES`, which owns its space.

A mode turns an action into a pair of numbers, and the kernel `decode` turns that into (p, K). Only
a mode whose pairs depend on a lane's state for their meaning needs a branch of its own there.
"""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mcra_gym.channel.simulator import is_control, refuse_control, rounded_control
from mcra_gym.control.tracking import TRACKER
from mcra_gym.support.checks import MAX_CHANNELS, InputError, warn
from mcra_gym.support.jit import inline, kernel

P_DECADES = 4  # normalized and discrete actions reach down to p = 10^-4
MOST_LAW_REPLICAS = 8
LOG_P_RANGE = P_DECADES * math.log(10)
LOGS = np.log(np.arange(MAX_CHANNELS + 1).clip(1))  # log M or log K, for kernels to look up
_SEQUENCES, _NUMBERS = (list, tuple), (float, int)
_NO_TRACKERS = np.zeros(0, TRACKER)
_LITERAL, _NORMALIZED, _RELATIVE = range(3)  # the branches of `decode`

Column = NDArray[Any]  # one entry a lane
Trackers = NDArray[np.void]


class LiteralActions:
    """(p, K) as they are; K is rounded half up."""

    space: spaces.Space[Any]
    decoding = _LITERAL
    is_normalized = False  # whether it takes any two numbers, and means the same for every M
    uses_estimates = False  # the running ones, of `control.tracking`

    def __init__(self, max_channels: int) -> None:
        self.max_channels = max_channels
        self.space = self._space()

    def _space(self) -> spaces.Space[Any]:
        low, high = np.array([[0, 1], [1, self.max_channels]], np.float32)
        return spaces.Box(low, high)

    def pair(self, action: Any) -> tuple[float, float]:
        """One action as two numbers."""
        values = action.tolist() if type(action) is np.ndarray else action
        if type(values) in _SEQUENCES and len(values) == 2:
            first, second = values
            if type(first) in _NUMBERS and type(second) in _NUMBERS:
                return first, second
        first, second = _numbers(action, (2,)).tolist()
        return first, second

    def pairs(self, actions: Any, lanes: int) -> NDArray[np.float64]:
        """One action a lane, as an array of shape (lanes, 2)."""
        return _numbers(actions, (lanes, 2))

    def checked_pairs(self, actions: Any, lanes: int) -> NDArray[np.float64]:
        """`pairs`, unless one is out of range."""
        pairs = self.pairs(actions, lanes)
        if (lane := first_bad_pair(pairs, self.decoding, self.max_channels)) >= 0:
            self.refuse(*pairs[lane])
        return pairs

    def refuse(self, first: float, second: float) -> NoReturn:
        refuse_control(first, second, self.max_channels)

    def note_clipped(self, first: float, second: float) -> None:
        """Called with a normalized action whose second number lies above 1."""

    def controls(
        self, actions: Any, channels: NDArray[np.int32], trackers: Trackers = _NO_TRACKERS
    ) -> NDArray[np.float64]:
        """The (p, K) of each lane's action, given its channels and its running estimates."""
        pairs = np.array(self.checked_pairs(actions, len(channels)))
        if self.is_normalized and (lane := first_clipped_pair(pairs, self.decoding)) >= 0:
            self.note_clipped(*pairs[lane].tolist())
        _decode_in_place(pairs, self.decoding, np.array(channels, np.int64), trackers)
        return pairs

    def announcement(self, actions: Any, channels: Column, trackers: Trackers) -> tuple[Any, Any]:
        """The same as a controller returns it."""
        p, replicas = self.controls(actions, channels, trackers).T
        return p, replicas

    def nearest(self, p: Column, replicas: Column, channels: Column, trackers: Trackers) -> Any:
        """The batch of actions whose `controls` come nearest to (p, K)."""
        return np.stack([p, replicas], axis=-1).astype(np.float32)


class NormalizedActions(LiteralActions):
    """p = 10^(4·min(a₀, 0)) and K = round(M^max(a₁, 0)), after clipping to [−1, 1].

    Half of each axis gives p = 1 or K = 1, so that a noisy policy can hold either exactly.
    """

    decoding = _NORMALIZED
    is_normalized = True
    _misreading = "'normalized', which clips it to [-1, 1] and reads it as p = 1 on all channels"
    _evidence = 0.0  # that the caller means (p, K) literally; the warning comes at 1
    _has_seen_noise = False

    def note_clipped(self, first: float, second: float) -> None:
        """Warn once if such actions look like a literal (p, K), and not like a trainer's noise.

        Noise is seldom a whole number, and soon puts the first number outside [0, 1].
        """
        if self._evidence >= 1:
            return
        is_whole = second % 1 == 0
        if not 0 <= first <= 1 or (self._has_seen_noise and not is_whole):
            self._evidence, self._has_seen_noise = 0.0, True
        elif is_whole:
            self._evidence += 1 / 8 if self._has_seen_noise else 1
        elif second >= 1.5:
            self._evidence += 1 / 32
        if self._evidence >= 1:
            warn(
                f"the action ({first:g}, {second:g}) looks like (p, K), but action_mode is "
                f"{self._misreading}: pass action_mode='literal'"
            )

    def _space(self) -> spaces.Space[Any]:
        return spaces.Box(-1, 1, (2,), np.float32)

    def refuse(self, first: float, second: float) -> NoReturn:
        raise InputError(f"action must be two numbers in [-1, 1], got ({first:g}, {second:g})")

    def nearest(self, p: Column, replicas: Column, channels: Column, trackers: Trackers) -> Any:
        return _clipped_pairs(_log_p(p) / P_DECADES, _exponent(replicas, channels))


class RelativeActions(NormalizedActions):
    """p = min(1, √2^a₀·M/(N̂ + 1)) and K = round(M^max((2a₁ + 1)/3, 0)), after clipping to [−1, 1].

    N̂ is the running estimate of N, so that a trainer's noise on p does not jam the channel. The
    factor on p has a narrow range because a policy learns a₀ = 1 in calm slots, and meets a large
    backlog too rarely to learn anything else there.
    """

    decoding = _RELATIVE
    uses_estimates = True
    _misreading = "'relative', which clips it to [-1, 1] and sends a replica on every channel"

    def nearest(self, p: Column, replicas: Column, channels: Column, trackers: Trackers) -> Any:
        octaves = _log_p(p, 1e-300) / math.log10(2) + np.log2((trackers["active"] + 1) / channels)
        # The margin keeps p = 1 exact when the action is rounded to float32.
        octaves = np.where(p < 1, octaves, np.maximum(octaves + 1e-6, 0))
        return _clipped_pairs(2 * octaves, 1.5 * _exponent(replicas, channels) - 0.5)


class DiscreteActions(LiteralActions):
    """An index into a ladder: K rising at p = 1, then p falling at K = 1."""

    def _space(self) -> spaces.Space[Any]:
        replicas = [1]
        while replicas[-1] < self.max_channels:
            replicas.append(min(replicas[-1] + max(replicas[-1] // 5, 1), self.max_channels))
        p = 10 ** (-np.arange(1, 8 * P_DECADES + 1) / 8)
        self.ladder = np.array([(1, k) for k in replicas] + [(value, 1) for value in p], float)
        return spaces.Discrete(len(self.ladder))

    def pair(self, action: Any) -> tuple[float, float]:
        p, replicas = self.ladder[_indices("action", action, (), len(self.ladder))].tolist()
        return p, replicas

    def pairs(self, actions: Any, lanes: int) -> NDArray[np.float64]:
        return self.ladder[_indices("action", actions, (lanes,), len(self.ladder))]

    def nearest(self, p: Column, replicas: Column, channels: Column, trackers: Trackers) -> Any:
        wanted = np.stack([_log_p(p), np.log10(replicas)], axis=-1)
        return np.square(wanted[:, None] - np.log10(self.ladder)).sum(axis=-1).argmin(axis=-1)


class HybridActions(LiteralActions):
    """([p], K − 1): a continuous probability and a discrete number of replicas."""

    def _space(self) -> spaces.Space[Any]:
        return spaces.Tuple([spaces.Box(0, 1, (1,)), spaces.Discrete(self.max_channels)])

    def pair(self, action: Any) -> tuple[float, float]:
        p, replicas = self._stack(action, ()).tolist()
        return p, replicas

    def pairs(self, actions: Any, lanes: int) -> NDArray[np.float64]:
        return self._stack(actions, (lanes,))

    def nearest(self, p: Column, replicas: Column, channels: Column, trackers: Trackers) -> Any:
        return p[:, None].astype(np.float32), replicas.astype(np.int64) - 1

    def _stack(self, action: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
        if not isinstance(action, tuple | list) or len(action) != 2:
            raise InputError(f"a hybrid action must be a pair (p, K - 1), got {action!r}")
        index = _indices("K - 1", action[1], shape, self.max_channels)
        return np.stack([_numbers(action[0], shape, "p", column=True), index + 1.0], axis=-1)


class LawActions(LiteralActions):
    """p as in `normalized`, then a weight for each K up to 8, from which each device draws its own.

    A weight at or below 0 rules its K out. If all are, the K of the highest is taken.
    """

    def __init__(self, max_channels: int) -> None:
        super().__init__(max_channels)
        # An environment sets this. It is handed each batch of chances [lane, K] that is decoded.
        self.propose: Callable[[NDArray[np.float64]], Any] | None = None

    @property
    def most_replicas(self) -> int:
        return min(self.max_channels, MOST_LAW_REPLICAS)

    def _space(self) -> spaces.Space[Any]:
        return spaces.Box(-1, 1, (1 + self.most_replicas,), np.float32)

    def pair(self, action: Any) -> tuple[float, float]:
        p, replicas = self.pairs(_numbers(action, (1 + self.most_replicas,))[None], 1)[0].tolist()
        return p, replicas

    def pairs(self, actions: Any, lanes: int) -> NDArray[np.float64]:
        """Each lane's p and mean K."""
        p, chances = self._decode(actions, lanes)
        if self.propose:
            self.propose(chances)
        return np.column_stack([p, chances @ np.arange(chances.shape[1])])

    def announcement(self, actions: Any, channels: Column, trackers: Trackers) -> tuple[Any, Any]:
        p, chances = self._decode(actions, len(channels))
        return p, dict(enumerate(chances.T[1:], 1))

    def nearest(self, p: Column, replicas: Column, channels: Column, trackers: Trackers) -> Any:
        """`replicas` may also be the chances [lane, K − 1] of a law."""
        if replicas.ndim == 1:
            replicas = np.eye(self.most_replicas)[
                replicas.clip(1, self.most_replicas).astype(int) - 1
            ]
        weights = replicas[:, : self.most_replicas]
        return np.column_stack([_log_p(p) / P_DECADES, weights]).astype(np.float32)

    def _decode(self, actions: Any, lanes: int) -> tuple[Column, NDArray[np.float64]]:
        values = _numbers(actions, (lanes, 1 + self.most_replicas))
        if np.isnan(values).any():
            raise InputError(f"action must be {values.shape[1]} numbers in [-1, 1], got NaN")
        chances = values.clip(0, 1)
        chances[:, 0] = 0
        has_none = ~chances.any(axis=1)
        chances[has_none, 1 + values[has_none, 1:].argmax(axis=1)] = 1
        p = 10 ** (P_DECADES * values[:, 0].clip(-1, 0))
        return p, chances / chances.sum(axis=1, keepdims=True)


ACTION_MODES = {
    "literal": LiteralActions,
    "normalized": NormalizedActions,
    "relative": RelativeActions,
    "discrete": DiscreteActions,
    "hybrid": HybridActions,
    "law": LawActions,
}


@inline
def is_valid_pair(first: float, second: float, decoding: int, max_channels: int) -> bool:
    if decoding == _LITERAL:
        return is_control(first, second, max_channels)
    return not (math.isnan(first) or math.isnan(second))  # anything else is clipped


@kernel
def first_bad_pair(pairs: NDArray[np.float64], decoding: int, max_channels: int) -> int:
    """The first lane whose action is out of range, or −1."""
    for lane in range(len(pairs)):
        if not is_valid_pair(pairs[lane, 0], pairs[lane, 1], decoding, max_channels):
            return lane
    return -1


@kernel
def first_clipped_pair(pairs: NDArray[np.float64], decoding: int) -> int:
    """The first lane whose action has a second number that is clipped to 1, or −1."""
    for lane in range(0 if decoding == _LITERAL else len(pairs)):
        if pairs[lane, 1] > 1:
            return lane
    return -1


@inline
def decode(
    decoding: int,
    first: float,
    second: float,
    channels: int,
    trackers: Trackers,
    lane: int,
    keeps_estimates: bool,
) -> tuple[float, int]:
    """The (p, K) that a lane's pair means. `trackers` are read only if the mode uses estimates."""
    p, replicas = first, second
    if keeps_estimates and decoding == _RELATIVE:
        p, devices = 1.0, trackers[lane].active + 1
        if 1.5 * devices > channels:  # or else even the least factor, 1/√2, gives p = 1
            p = 2.0 ** (min(max(first, -1.0), 1.0) / 2) * channels / devices
        replicas = 1.0 if second <= -0.5 else _power(channels, (second + 0.5) / 1.5)
    elif decoding == _NORMALIZED:
        p = 1.0 if first >= 0 else 10.0 ** (P_DECADES * max(first, -1.0))
        replicas = 1.0 if second <= 0 else _power(channels, second)
    return rounded_control(p, replicas)


@inline
def _power(channels: int, exponent: float) -> float:
    return math.exp(min(exponent, 1.0) * LOGS[np.uint32(channels)])


@kernel
def _decode_in_place(
    pairs: NDArray[np.float64], decoding: int, channels: NDArray[np.int64], trackers: Trackers
) -> None:
    for lane in range(len(pairs)):
        first, second = pairs[lane, 0], pairs[lane, 1]
        p, replicas = decode(decoding, first, second, channels[lane], trackers, lane, True)
        pairs[lane, 0], pairs[lane, 1] = p, replicas


def _log_p(p: Column, least: float = 10.0**-P_DECADES) -> Column:
    return np.log10(np.maximum(p, least))


def _exponent(replicas: Column, channels: Column) -> Column:
    """log K / log M."""
    exponent: Column = np.log(replicas) / np.log(np.maximum(channels, 2))
    return exponent


def _clipped_pairs(first: Column, second: Column) -> NDArray[np.float32]:
    return np.stack([first, second], axis=-1).clip(-1, 1).astype(np.float32)


def _numbers(
    values: Any, shape: tuple[int, ...], name: str = "action", column: bool = False
) -> NDArray[np.float64]:
    """`values` as floats of `shape`. With `column`, a last axis of length one is dropped."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be numbers of shape {shape}, got {values!r}")
    if array.shape != shape:
        if not (column and array.shape == (*shape, 1)):
            raise InputError(f"{name} must have shape {shape}, got shape {array.shape}")
        array = array[..., 0]
    return np.asarray(array, np.float64, order="C")


def _indices(name: str, values: Any, shape: tuple[int, ...], count: int) -> NDArray[np.int64]:
    array = _numbers(values, shape, name, column=True)
    fits = (array >= 0) & (array < count) & (array == np.floor(array))
    if not fits.all():
        bad = array[~fits].flat[0]
        raise InputError(f"{name} must be a whole number from 0 to {count - 1}, got {bad:.8g}")
    return array.astype(np.int64)
