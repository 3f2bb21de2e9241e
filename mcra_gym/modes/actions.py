"""The action modes. Each is a class in `ACTION_MODES`, which owns its space.

A mode turns an action into a number for each control, and `modes/decoding.py` reads those. With
traffic classes, each class has its controls in turn.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NoReturn

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mcra_gym.control import Announcement
from mcra_gym.control.announcement import CONTROL, NO_LAW, Array, Entry, Limits, rungs
from mcra_gym.modes import decoding
from mcra_gym.modes.decoding import DECODER, P_DECADES, Trackers, decode_batch
from mcra_gym.scenario.options import USUAL_CONTROLS
from mcra_gym.support.checks import InputError, warn

MOST_LAW_REPLICAS = 8
MOST_CLASS_RUNGS = 100_000
_SEQUENCES, _NUMBERS = (list, tuple), (float, int)

Column = NDArray[Any]  # one entry a lane
Wanted = dict[str, Column]  # the value of each control
Seen = NDArray[np.void]


class LiteralActions:
    """A number for each control, as it is. Whole numbers are rounded half up."""

    scale = decoding.LITERAL
    has_law = False
    is_normalized = False  # whether it takes any numbers, and means the same for every M
    uses_estimates = False  # the running ones, of `filters.tracking`

    def __init__(self, limits: Limits) -> None:
        if not limits.columns:
            raise InputError("an action needs at least one control, and controls is empty")
        self.limits, self._size = limits, len(limits.columns)
        self.space = self._space()
        self.decoder = np.zeros(len(limits.members), DECODER)  # one for each class
        self.decoder["scale"] = self.scale
        backoffs = np.array([own.backoff or (0, 0) for own in limits.members.values()])
        self.decoder["backoff_low"], self.decoder["backoff_high"] = backoffs.T
        self.decoder["layout"] = limits.layout(self.has_law, self.scale == decoding.LITERAL)

    def _space(self) -> spaces.Space[Any]:
        low, high = np.array([column[2:] for column in self.limits.columns], np.float32).T
        return spaces.Box(low, high)

    def numbers(self, action: Any) -> tuple[float, ...]:
        """Those of one action."""
        values = action.tolist() if type(action) is np.ndarray else action
        if type(values) in _SEQUENCES and len(values) == self._size:
            for value in values:
                if type(value) not in _NUMBERS:
                    break
            else:
                return tuple(values)
        return tuple(_numbers(action, (self._size,)).tolist())

    def rows(self, actions: Any, lanes: int) -> Array:
        """The numbers of one action a lane."""
        return _numbers(actions, (lanes, self._size))

    def check(self, rows: Array) -> None:
        """Refuse the first row that is out of range."""
        lowest, highest = (
            self.decoder["layout"][end][0, : rows.shape[1]] for end in ("lowest", "highest")
        )
        for row in rows[~((lowest <= rows) & (rows <= highest)).all(axis=1)]:
            self.refuse(row)

    def refuse(self, numbers: Sequence[float] | Array) -> NoReturn:
        self.limits.refuse(numbers)

    def note_clipped(self, numbers: Sequence[float]) -> None:
        """Called with a normalized action whose number for K lies above 1."""

    def controls(
        self, actions: Any, seen: Seen, trackers: Trackers, place: int = 0
    ) -> NDArray[np.void]:
        """The `CONTROL` that each action means in its lane, for the class in that place."""
        rows, controls = self.rows(actions, len(seen)), np.empty(len(seen), CONTROL)
        misfit, clipped = decode_batch(self.decoder[place:], rows, seen, trackers, controls)
        if misfit >= 0:
            self.refuse(rows[misfit])
        if clipped >= 0:
            self.note_clipped(rows[clipped].tolist())
        return controls

    def announcements(
        self, actions: Any, seen: Seen, trackers: Trackers
    ) -> dict[str, Announcement]:
        """The same for each of the limits' `members`, as a controller returns it."""
        announcements = {}
        for place, (member, limits) in enumerate(self.limits.members.items()):
            controls = self.controls(actions, seen, trackers, place)
            fields = {
                name: np.minimum(controls[name], top) for name, (_, top) in limits.ranges.items()
            }
            announcements[member] = Announcement(**fields)
        return announcements

    def nearest(self, wanted: dict[str, Wanted], channels: Column, trackers: Trackers) -> Any:
        """The batch of actions that come nearest to what is wanted for each of the `members`."""
        return self._in_columns(wanted).astype(np.float32)

    def _in_columns(self, wanted: dict[str, Wanted]) -> Array:
        return np.column_stack([wanted[each.member][each.control] for each in self.limits.columns])


class NormalizedActions(LiteralActions):
    """p = 10^(4·min(a, 0)) and K = round(M^max(a, 0)), after clipping each a to [−1, 1].

    The open channels are round(M^(1 + min(a, 0))), and the choices of a backoff are cut likewise.
    So half of each axis gives a control's default, and a noisy policy can hold that exactly.
    """

    scale = decoding.NORMALIZED
    is_normalized = True
    _misreading = "'normalized', which clips it to [-1, 1] and reads it as p = 1 on all channels"
    _evidence = 0.0  # that the caller means (p, K) literally; the warning comes at 1
    _has_seen_noise = False

    def note_clipped(self, numbers: Sequence[float]) -> None:
        """Warn once if such actions look like a literal (p, K), and not like a trainer's noise.

        Noise is seldom a whole number, and soon puts the number for p outside [0, 1].
        """
        if self._evidence >= 1 or not _starts_with_pair(self.limits):
            return
        p, replicas = numbers[:2]
        is_whole = replicas % 1 == 0
        if not 0 <= p <= 1 or (self._has_seen_noise and not is_whole):
            self._evidence, self._has_seen_noise = 0.0, True
        elif is_whole:
            self._evidence += 1 / 8 if self._has_seen_noise else 1
        elif replicas >= 1.5:
            self._evidence += 1 / 32
        if self._evidence >= 1:
            warn(
                f"the action ({p:g}, {replicas:g}) looks like (p, K), but action_mode is "
                f"{self._misreading}: pass action_mode='literal'"
            )

    def _space(self) -> spaces.Space[Any]:
        return spaces.Box(-1, 1, (self._size,), np.float32)

    def refuse(self, numbers: Sequence[float] | Array) -> NoReturn:
        got = ", ".join(f"{number:g}" for number in numbers)
        raise InputError(f"action must be numbers in [-1, 1], got ({got})")

    def nearest(self, wanted: dict[str, Wanted], channels: Column, trackers: Trackers) -> Any:
        columns = [
            self._scaled(each, wanted[each.member], channels, trackers)
            for each in self.limits.columns
        ]
        return np.column_stack(columns).clip(-1, 1).astype(np.float32)

    def _scaled(self, entry: Entry, wanted: Wanted, channels: Column, trackers: Trackers) -> Column:
        _, name, low, high = entry
        if name == "p":
            return _log_p(wanted["p"]) / P_DECADES
        if name == "replicas":
            return _exponent(wanted["replicas"], channels)
        choices = channels if name == "channels" else np.array(high - low + 1)
        return _exponent(wanted[name] - low + 1, choices) - 1


class RelativeActions(NormalizedActions):
    """p = min(1, √2^a·M/(N̂ + 1)) and K = round(M^max((2a + 1)/3, 0)), after clipping to [−1, 1].

    N̂ is the running estimate of N, so that a trainer's noise on p does not jam the channel. The
    factor on p has a narrow range because a policy learns a = 1 in calm slots, and meets a large
    backlog too rarely to learn anything else there. For p, M counts only the open channels.
    """

    scale = decoding.RELATIVE
    uses_estimates = True
    _misreading = "'relative', which clips it to [-1, 1] and sends a replica on every channel"

    def _scaled(self, entry: Entry, wanted: Wanted, channels: Column, trackers: Trackers) -> Column:
        if entry.control != "p":
            normalized = super()._scaled(entry, wanted, channels, trackers)
            return 1.5 * normalized - 0.5 if entry.control == "replicas" else normalized
        p, opened = wanted["p"], np.minimum(wanted.get("channels", channels), channels)
        octaves = _log_p(p, 1e-300) / math.log10(2) + np.log2((trackers["active"] + 1) / opened)
        # The margin keeps p = 1 exact when the action is rounded to float32.
        scaled: Column = np.where(p < 1, 2 * octaves, 2 * np.maximum(octaves + 1e-6, 0))
        return scaled


class DiscreteActions(LiteralActions):
    """An index into a ladder: K rising at p = 1, then p falling at K = 1.

    Any further control, and any further class, multiplies the ladder by its own rungs.
    """

    def _space(self) -> spaces.Space[Any]:
        self.ladder, *others = map(_ladder, self.limits.members.values())
        for other in others:
            if len(self.ladder) * len(other) > MOST_CLASS_RUNGS:
                raise InputError(
                    f"these classes would have over {MOST_CLASS_RUNGS:,} discrete actions: choose "
                    "another action_mode, or give them fewer controls"
                )
            earlier = self.ladder.repeat(len(other), axis=0)
            self.ladder = np.hstack([earlier, np.tile(other, (len(self.ladder), 1))])
        return spaces.Discrete(len(self.ladder))

    def numbers(self, action: Any) -> tuple[float, ...]:
        return tuple(self.ladder[_indices("action", action, (), len(self.ladder))].tolist())

    def rows(self, actions: Any, lanes: int) -> Array:
        return self.ladder[_indices("action", actions, (lanes,), len(self.ladder))]

    def nearest(self, wanted: dict[str, Wanted], channels: Column, trackers: Trackers) -> Any:
        logs = _log_p(self._in_columns(wanted))
        return np.square(logs[:, None] - _log_p(self.ladder)).sum(axis=-1).argmin(axis=-1)


class HybridActions(LiteralActions):
    """([p], K − 1): a continuous probability, and each whole number less its lowest value."""

    def _space(self) -> spaces.Space[Any]:
        return spaces.Tuple(
            spaces.Box(0, 1, (1,)) if name == "p" else spaces.Discrete(high - low + 1)
            for _, name, low, high in self.limits.columns
        )

    def numbers(self, action: Any) -> tuple[float, ...]:
        return tuple(self._stack(action, ()).tolist())

    def rows(self, actions: Any, lanes: int) -> Array:
        return self._stack(actions, (lanes,))

    def nearest(self, wanted: dict[str, Wanted], channels: Column, trackers: Trackers) -> Any:
        return tuple(
            wanted[member]["p"][:, None].astype(np.float32)
            if name == "p"
            else wanted[member][name].astype(np.int64) - low
            for member, name, low, _ in self.limits.columns
        )

    def _stack(self, action: Any, shape: tuple[int, ...]) -> Array:
        entries = self.limits.columns
        labels = [
            name if name == "p" else f"{name.replace('replicas', 'K')} - {low}"
            for _, name, low, _ in entries
        ]
        if not isinstance(action, tuple | list) or len(action) != self._size:
            raise InputError(f"a hybrid action must be ({', '.join(labels)}), got {action!r}")
        columns = [
            _numbers(part, shape, label, column=True)
            if label == "p"
            else _indices(label, part, shape, high - low + 1) + float(low)
            for part, label, (*_, low, high) in zip(action, labels, entries, strict=True)
        ]
        return np.stack(columns, axis=-1)


class LawActions(NormalizedActions):
    """As `normalized`, but with a weight for each K up to 8, from which each device draws its own.

    A weight at or below 0 rules its K out. If all are, the K of the highest is taken.
    """

    has_law = True
    is_normalized = False  # the number of weights depends on M

    def __init__(self, limits: Limits) -> None:
        if limits.classes:
            raise InputError("action_mode='law' cannot be combined with classes")
        if "replicas" not in limits.controls:
            raise InputError("action_mode='law' needs replicas among the controls")
        self.most_replicas = min(limits.max_channels, MOST_LAW_REPLICAS)
        self._width = len(limits.controls) - 1 + self.most_replicas
        super().__init__(limits)
        # An environment sets this. It stores each batch of chances [lane, K], and returns the rows.
        self.store: Callable[[Array], Any] | None = None

    def _space(self) -> spaces.Space[Any]:
        return spaces.Box(-1, 1, (self._width,), np.float32)

    def numbers(self, action: Any) -> tuple[float, ...]:
        return tuple(self.rows(_numbers(action, (self._width,))[None], 1)[0].tolist())

    def rows(self, actions: Any, lanes: int) -> Array:
        """In the place of the weights they have the mean K, and last the law's row."""
        before, chances, after = self._parts(actions, lanes)
        laws = self.store(chances) if self.store else np.full(lanes, NO_LAW)
        return np.column_stack([before, chances @ np.arange(chances.shape[1]), after, laws])

    def announcements(
        self, actions: Any, seen: Seen, trackers: Trackers
    ) -> dict[str, Announcement]:
        law = dict(enumerate(self._parts(actions, len(seen))[1].T[1:], 1))
        return {"": super().announcements(actions, seen, trackers)[""]._replace(replicas=law)}

    def _scaled(self, entry: Entry, wanted: Wanted, channels: Column, trackers: Trackers) -> Column:
        """The wanted replicas are the chances [lane, K − 1] of a law."""
        if entry.control == "replicas":
            return wanted["replicas"][:, : self.most_replicas]
        return super()._scaled(entry, wanted, channels, trackers)

    def _parts(self, actions: Any, lanes: int) -> tuple[Array, Array, Array]:
        """The numbers before the weights, the chances [lane, K], and the numbers after them."""
        values, first = (
            _numbers(actions, (lanes, self._width)),
            self.limits.controls.index("replicas"),
        )
        if np.isnan(values).any():
            raise InputError(f"action must be {self._width} numbers in [-1, 1], got NaN")
        before, weights, after = np.hsplit(values, [first, first + self.most_replicas])
        chances = np.column_stack([np.zeros(lanes), weights.clip(0, 1)])
        has_none = ~chances.any(axis=1)
        chances[has_none, 1 + weights[has_none].argmax(axis=1)] = 1
        return before, chances / chances.sum(axis=1, keepdims=True), after


ACTION_MODES = {
    "literal": LiteralActions,
    "normalized": NormalizedActions,
    "relative": RelativeActions,
    "discrete": DiscreteActions,
    "hybrid": HybridActions,
    "law": LawActions,
}


@cache
def _starts_with_pair(limits: Limits) -> bool:
    return tuple(column.control for column in limits.columns[:2]) == USUAL_CONTROLS


def _ladder(limits: Limits) -> Array:
    """The rungs of one class, with a column for each of its controls."""
    ranges = limits.ranges
    p = 10 ** (-np.arange(1, 8 * P_DECADES * ("p" in ranges) + 1) / 8)
    pairs = [(1, k) for k in rungs(*ranges.get("replicas", (1, 1)))] + [(each, 1) for each in p]
    others = (rungs(*ranges.get(name, (0, 0))) for name in Announcement._fields[2:])
    rows = [Announcement(*pair, *rest) for pair, *rest in itertools.product(pairs, *others)]
    return np.array([[getattr(row, name) for name in ranges] for row in rows], float)


def _log_p(p: Column, least: float = 10.0**-P_DECADES) -> Column:
    return np.log10(np.maximum(p, least))


def _exponent(replicas: Column, channels: Column) -> Column:
    """log K / log M."""
    exponent: Column = np.log(replicas) / np.log(np.maximum(channels, 2))
    return exponent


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
