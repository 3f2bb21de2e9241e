"""A receiver that is written as a function on NumPy arrays."""

import functools
import inspect
import math
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple, overload

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from mcra_gym.slot.frozen_function import Function, frozen, frozen_data
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

MAX_MEMORY = 4096
_SIGNATURE = "function(slot, memory, random)"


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

    def __init__(
        self,
        function: Function,
        memory: int = 0,
        jams_at: float | None = None,
        parameters: dict[str, Any] | None = None,
    ) -> None:
        if isinstance(function, functools.partial) and not function.args:
            parameters, function = function.keywords | (parameters or {}), function.func
        self.function = getattr(function, "py_func", function)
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
        """This receiver with the code and the globals that it has now, whatever is edited later."""
        from mcra_gym.support.code_digest import code_digest

        if self.digest:
            return self
        copy = _restored(type(self), vars(self))
        copy.function = frozen(self.function)
        copy.parameters = {name: _as_value(value) for name, value in self.parameters.items()}
        copy._declared = {name: _as_value(value) for name, value in self._declared.items()}
        function, facts = copy.function, (copy.memory, copy.jams_at, tuple(copy.values().items()))
        # What cannot be digested is never taken for anything met before.
        copy.digest = code_digest(lambda: (function, facts)) or uuid.uuid4().hex
        return copy

    def text(self) -> str | None:
        """The text from which it can be made again, if it ships with the package."""
        return None

    def describe(self) -> str:
        """A text that differs between receivers that do."""
        return self.text() or f"{self!r} {self.snapshot().digest!s:.16}"

    def __repr__(self) -> str:
        given = (f"{name}={checks.plain(value)!r}" for name, value in self.parameters.items())
        return f"{self.name}({', '.join(given)})" if self.parameters else self.name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Receiver) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> str | int:
        return self.text() or self.digest or id(self)

    def __deepcopy__(self, memo: Any) -> "Receiver":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """By value, since the function's name in its module now stands for the receiver."""
        return _unpickled, (type(self), cloudpickle.dumps(vars(self)))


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
    """A parameter in a form that Numba takes, and that no later edit reaches."""
    if isinstance(value, list) and all(isinstance(item, int | float) for item in value):
        value = np.array(value)
    return value.item() if isinstance(value, np.generic) else frozen_data(value)


def _restored(kind: type[Receiver], attributes: dict[str, Any]) -> Receiver:
    made = object.__new__(kind)
    vars(made).update(attributes)
    return made


def _unpickled(kind: type[Receiver], attributes: bytes) -> Receiver:
    return _restored(kind, cloudpickle.loads(attributes))
