"""Reads a station's pickle through a fixed list of classes, unless the user trusts the file.

A pickle can call whatever it names. So nothing here may import or call what its arguments name:
a function that could is replaced by one that does only what a shipped controller needs of it.
"""

import io
import pickle
from collections.abc import Callable
from pathlib import Path
from types import MethodType
from typing import Any, ClassVar

import numpy as np

from mcra_gym.control.trained_system import is_users_receiver
from mcra_gym.scenario.named_receivers import as_receiver
from mcra_gym.station import version_1
from mcra_gym.support.checks import InputError

# Stored files name these, so a move or a change of their fields needs a migration.
_CLASSES = {
    "gymnasium.spaces.box": "Box",
    "gymnasium.spaces.discrete": "Discrete",
    "gymnasium.spaces.tuple": "Tuple",
    "mcra_gym.agents.history": "History",
    "mcra_gym.agents.network": "Agent",
    "mcra_gym.agents.recurrent": "GRU RecurrentAgent RecurrentNetwork",
    "mcra_gym.agents.shipped": "LearnedAgent ShippedAgent Universal",
    "mcra_gym.agents.universal": "UniversalAgent",
    "mcra_gym.baselines.a1": "A1 Rivest",
    "mcra_gym.baselines.acb": "ACB",
    "mcra_gym.baselines.ak": "AK AKPlain Memory",
    "mcra_gym.baselines.bayes": "Bayes Memory",
    "mcra_gym.baselines.blind": "BlindAK BlindBayes",
    "mcra_gym.baselines.fixed": "Fixed",
    "mcra_gym.baselines.planner.controller": "Planner",
    "mcra_gym.baselines.planner.counting": "CountingPlanner Memory",
    "mcra_gym.baselines.planner.procedure.controller": "Memory ProcedurePlanner",
    "mcra_gym.baselines.planner.procedure.search": "Search",
    "mcra_gym.baselines.priority": "Priority",
    "mcra_gym.baselines.proportional": "Proportional",
    "mcra_gym.control.announcement": "Limits",
    "mcra_gym.control.interface": "Setting",
    "mcra_gym.filters.ak_estimate": "Estimator",
    "mcra_gym.filters.class_backlogs": "ClassBacklogs",
    "mcra_gym.modes.actions": (
        "DiscreteActions HybridActions LawActions LiteralActions NormalizedActions RelativeActions"
    ),
    "mcra_gym.modes.books_observation": "BooksObserver",
    "mcra_gym.modes.counts_observation": "CountsObserver",
    "mcra_gym.modes.features_observation": "FeaturesObserver HistoryObserver",
    "mcra_gym.modes.system_observation": "SystemObserver",
    "mcra_gym.scenario.classes": "ByClass",
}
_FUNCTIONS = {
    ("mcra_gym.agents.network", "Agent._predict"),
    ("numpy.core.multiarray", "scalar"),
    ("numpy.core.numeric", "_frombuffer"),
}


class UntrustedError(InputError):
    """A file holds something that is not on the list. The message is that thing."""


class Unpickler(pickle._Unpickler):  # the one in C lets no subclass see whose state is set
    """`tables` are what the pickle left out, by their places. Without them, each is None."""

    dispatch: ClassVar[dict[int, Callable[[Any], None]]] = dict(pickle._Unpickler.dispatch)
    stack: list[Any]

    def __init__(self, pickled: bytes, tables: list[Any] | None, trusted: bool) -> None:
        super().__init__(io.BytesIO(pickled))
        self._tables, self._trusted = tables, trusted

    def persistent_load(self, place: int) -> Any:
        return None if self._tables is None else self._tables[place]

    def find_class(self, module: str, name: str) -> Any:
        in_numpy_1 = module.replace("numpy._core", "numpy.core")  # NumPy 2 renamed it
        if module.partition(".")[0] == "pathlib" and name in ("PosixPath", "WindowsPath"):
            return Path  # an agent's, which may come from the other kind of system
        if not self._trusted:
            if (in_numpy_1, name) in _STAND_INS:
                return _STAND_INS[in_numpy_1, name]
            if not (_is_listed(module, name) or (in_numpy_1, name) in _FUNCTIONS):
                raise UntrustedError(f"{module}.{name}")
        return super().find_class(in_numpy_1 if np.__version__.startswith("1.") else module, name)

    def _set_state(self) -> None:
        """A state for a class or a function would change it for the whole process."""
        target, kind = self.stack[-2], type(self.stack[-2])
        is_data = isinstance(target, np.ndarray | np.dtype)
        if not (self._trusted or is_data or _is_listed(kind.__module__, kind.__qualname__)):
            raise UntrustedError(f"a change to {target!r}")
        if isinstance(target, np.dtype) and np.__version__.startswith("1."):
            state = self.stack[-1]  # NumPy 1 reads its flags as a signed byte, and NumPy 2 does not
            self.stack[-1] = (*state[:7], (state[7] + 128) % 256 - 128, *state[8:])
        pickle._Unpickler.dispatch[pickle.BUILD[0]](self)  # type: ignore[arg-type]
        if isinstance(target, np.dtype) and not self._trusted:
            _refuse_objects(target)

    dispatch[pickle.BUILD[0]] = _set_state


def _is_listed(module: str, name: str) -> bool:
    return name in _CLASSES.get(module, "").split()


def _shipped_receiver(text: Any) -> Any:
    if is_users_receiver(text):
        raise UntrustedError(f"the receiver {text!r}")
    return as_receiver(text)


def _method_type(name: Any) -> Any:
    if name != "MethodType":
        raise UntrustedError("code of your own")
    return MethodType


def _new_dtype(code: Any, *_: Any) -> np.dtype[Any]:
    return _refuse_objects(np.dtype(code, copy=True))


def _refuse_objects(dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.hasobject:  # its bytes would be taken for addresses
        raise UntrustedError("an array of objects")
    return dtype


class Version1Unpickler(Unpickler):
    dispatch: ClassVar[dict[int, Callable[[Any], None]]] = dict(Unpickler.dispatch)

    def find_class(self, module: str, name: str) -> Any:
        module = version_1.MOVED.get(module, module)
        if (module, name) not in version_1.TUPLES:
            return super().find_class(module, name)
        still_exists, upgrade = version_1.TUPLES[module, name]
        kind = super().find_class(module, name) if still_exists else None
        return type(name, (), {"__new__": lambda _, *fields: upgrade(kind, *fields)})

    def _set_state(self) -> None:
        super()._set_state()
        version_1.upgrade_object(self.stack[-1])

    dispatch[pickle.BUILD[0]] = _set_state


_STAND_INS: dict[tuple[str, str], Any] = {
    ("cloudpickle.cloudpickle", "_builtin_type"): _method_type,
    ("mcra_gym.scenario.named_receivers", "as_receiver"): _shipped_receiver,
    ("numpy", "dtype"): _new_dtype,
    # NumPy passes the class only to the function, which makes an array for the state to fill.
    ("numpy", "ndarray"): None,
    ("numpy.core.multiarray", "_reconstruct"): lambda *_: np.empty(0, np.int8),
}
