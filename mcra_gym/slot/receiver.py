"""A receiver that is written as a function on NumPy arrays."""

import functools
import inspect
import math
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from mcra_gym.slot.frozen_function import (
    Function,
    package_of,
    pickle_by_value,
    plain_function,
    read_only,
)
from mcra_gym.slot.function_digest import digest_of
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

MAX_MEMORY = 4096
_SIGNATURE = "function(slot, memory, random)"
# Opens the digest in a description. Folders of earlier releases hold digests of another kind.
_DIGEST_VERSION = "0002"


class ReceiverError(InputError):
    """A receiver raised, or returned what cannot be the outcome of its slot."""


class NoCapacityError(InputError):
    """A receiver decodes nothing, or ever more as more transmit."""


class Slot(NamedTuple):
    """What a receiver is shown. Each array has one entry a replica, and may be empty."""

    channels: int
    devices: int  # every entry of `device` is below this, which in a population is N
    device: NDArray[np.int64]  # in a population, the device's fixed number
    channel: NDArray[np.int64]
    intact: NDArray[np.bool_]  # False where γ has corrupted the replica


class Receiver:
    """A function with its parameters. Calling it with parameters gives another receiver."""

    population = 0  # N, if `slot.device` holds the fixed numbers of a scenario's N devices

    def __init__(
        self,
        function: Function,
        memory: int = 0,
        jams_at: float | None = None,
        parameters: dict[str, Any] | None = None,
    ) -> None:
        if isinstance(function, functools.partial) and not function.args:
            parameters, function = function.keywords | (parameters or {}), function.func
        self.function = plain_function(function)
        self.name: str = getattr(function, "__name__", type(function).__name__)
        self.memory = checks.whole_number("memory", memory, 0, MAX_MEMORY)
        self.jams_at = math.inf if jams_at is None else checks.real_number("jams_at", jams_at, 1)
        self.parameters = parameters or {}
        self.digest: str | None = None  # of a snapshot
        self._declared = _declared_parameters(self.function, self.name)
        checks.known_keywords(self.parameters, self._declared)
        if "cancellation" in self.parameters:
            raise InputError(f"cancellation is a keyword of the scenario, which tells {self.name}")

    def __call__(self, *arguments: Any, **parameters: Any) -> Any:
        if arguments and isinstance(arguments[0], Slot):
            return self.py_func(*arguments, **parameters)
        if len(arguments) > len(self._declared):
            raise InputError(f"{self.name} takes {', '.join(self._declared) or 'no parameters'}")
        given = dict(zip(self._declared, arguments, strict=False))
        if twice := given.keys() & parameters.keys():
            raise InputError(f"{self.name} was given {min(twice)} twice")
        jams_at = None if self.jams_at == math.inf else self.jams_at
        return Receiver(self.function, self.memory, jams_at, self.parameters | given | parameters)

    @property
    def can_cancel(self) -> bool:
        return "cancellation" in self._declared

    def values(self, cancellation: bool = False) -> dict[str, Any]:
        """Every parameter of the function, in its order."""
        values = self._declared | self.parameters
        if self.can_cancel:
            values["cancellation"] = cancellation
        if missing := [name for name, value in values.items() if value is inspect.Parameter.empty]:
            raise InputError(
                f"the receiver {self.name} needs a value: {self.name}({missing[0]}=...)"
            )
        return values

    @property
    def py_func(self) -> Function:
        """The function with its parameters filled in, which is how another receiver calls it."""
        function, values = self.function, tuple(self.values().values())

        def with_values(slot: Slot, memory: Any, random: Any) -> Any:
            arguments = (slot, memory, random) + values  # noqa: RUF005  (as Numba needs it)
            return function(*arguments)

        return with_values

    def snapshot(self) -> "Receiver":
        """This receiver with the code and the data that it has now, whatever is edited later."""
        if self.digest:
            return self
        copy = self.copy()
        facts = copy.memory, copy.jams_at, copy.values()
        copy.digest = digest_of([copy.function, facts])
        return copy

    def copy(self) -> "Receiver":
        """One that shares nothing of the user's with this receiver."""
        copy = _unpickled(type(self), self._pickled_attributes())
        copy.parameters = {name: _as_value(value) for name, value in copy.parameters.items()}
        copy._declared = {name: _as_value(value) for name, value in copy._declared.items()}
        return copy

    def _pickled_attributes(self) -> bytes:
        try:
            return pickle_by_value(vars(self), package_of(getattr(self.function, "__module__", "")))
        except InputError as error:
            raise ReceiverError(f"the receiver {self.name} cannot be copied, as {error}") from None
        except Exception as error:  # an object's own pickling can raise anything
            raise ReceiverError(
                f"the receiver {self.name} reads something that cannot be copied ({error}). Open "
                "a file, a lock or a library in a function with functools.cache, and call that"
            ) from error

    def in_population(self, population: int) -> "Receiver":
        """This snapshot for so many numbered devices, or for nameless ones at 0."""
        if self.text() or population == self.population:  # shipped ones treat all devices alike
            return self
        return _restored(type(self), vars(self) | {"population": population})

    def text(self) -> str | None:
        """The text from which it can be made again, if it ships with the package."""
        return None

    def describe(self) -> str:
        """A text that differs between receivers that do."""
        return self.text() or f"{self!r} {_DIGEST_VERSION}{self.snapshot().digest!s:.12}"

    def is_described_by(self, stored: str) -> bool:
        """A digest of an earlier release cannot be made again, so then only the rest must match."""
        call, _, digest = stored.rpartition(" ")
        is_earlier = self.text() is None and not digest.startswith(_DIGEST_VERSION)
        return call == repr(self) if is_earlier else stored == self.describe()

    def __repr__(self) -> str:
        given = (f"{name}={checks.plain(value)!r}" for name, value in self.parameters.items())
        return f"{self.name}({', '.join(given)})" if self.parameters else self.name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Receiver) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[str | int, int]:
        return self.text() or self.digest or id(self), self.population

    def __deepcopy__(self, memo: Any) -> "Receiver":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """By value, since the function's name in its module now stands for the receiver."""
        return _unpickled, (type(self), self._pickled_attributes())


@overload
def receiver(function: Function, /) -> Receiver: ...
@overload
def receiver(
    *, memory: int = 0, jams_at: float | None = None
) -> Callable[[Function], Receiver]: ...
def receiver(
    function: Function | None = None, /, *, memory: int = 0, jams_at: float | None = None
) -> Any:
    """Make a function the physics of a scenario: its keyword `receiver`.

    The function takes `(slot, memory, random)` and any parameters of its own. It returns how each
    channel looks (0 idle, 1 single, more collided), and which replicas it decoded. Numba compiles
    it if it can. The page docs/physics.md has the rules.

    Args:
        function: the function, if the decorator is used without brackets.
        memory: how many numbers each lane keeps between slots. They start at zero.
        jams_at: the replicas per channel from which it surely decodes nothing and every channel
            looks collided. Such slots are then not played, which keeps a jam cheap.

    Examples:
        >>> import numpy as np
        >>> @mcra_gym.receiver
        ... def multipacket(slot, memory, random, most=2):
        ...     load = np.bincount(slot.channel, minlength=slot.channels)
        ...     return load, slot.intact & (load[slot.channel] <= most)
        >>> round(theory.capacity(0.0, channels=10, receiver=multipacket), 2)
        0.84
    """
    if function is None:
        return lambda function: Receiver(function, memory, jams_at)
    return Receiver(function, memory, jams_at)


def _declared_parameters(function: Any, name: str) -> dict[str, Any]:
    """Those after the first three, with their defaults."""
    if not callable(function) or inspect.isclass(function):
        raise InputError(f"a receiver must be a {_SIGNATURE}, got {function!r}")
    try:
        signature = inspect.signature(function)
        signature.bind_partial(None, None, None)
    except (TypeError, ValueError):
        raise InputError(f"the receiver {name} must be a {_SIGNATURE}") from None
    later = list(signature.parameters.values())[3:]
    if any(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in later):
        raise InputError(f"the receiver {name} must name each of its parameters")
    return {each.name: each.default for each in later}


def _as_value(value: Any) -> Any:
    """A parameter in a form that Numba takes."""
    if isinstance(value, list) and all(isinstance(item, int | float) for item in value):
        value = np.array(value)
    return value.item() if isinstance(value, np.generic) else read_only(value)


def _restored(kind: type[Receiver], attributes: dict[str, Any]) -> Receiver:
    made = object.__new__(kind)
    vars(made).update(attributes)
    return made


def _unpickled(kind: type[Receiver], attributes: bytes) -> Receiver:
    return _restored(kind, pickle.loads(attributes))
