"""A running controller as bytes, without the tables that its `reset` makes again.

A shipped controller keeps what follows from the setting alone in its attribute `_tables`, which for
Planner may take hundreds of megabytes. Any other controller is pickled whole.
"""

import io
import platform
import zlib
from collections.abc import Iterator
from typing import Any

import cloudpickle
import numpy as np

from mcra_gym.control import Controller, Setting
from mcra_gym.scenario.named_receivers import as_receiver
from mcra_gym.slot.receiver import Receiver
from mcra_gym.station.unpickling import Unpickler


def pack(controller: Controller, setting: Setting) -> bytes:
    _Pickler(file := io.BytesIO(), _tables_of(controller)).dump((controller, setting))
    return zlib.compress(file.getvalue())


def unpack(
    packed: bytes, python_version: str, trusted: bool, reader: type[Unpickler]
) -> tuple[Controller, Setting]:
    """`python_version` packed the bytes. If they are `trusted`, any code that they hold runs."""
    pickled = zlib.decompress(packed)
    is_same_python = tuple(python_version.split(".")[:2]) == platform.python_version_tuple()[:2]
    if trusted and b"CodeType" in pickled and not is_same_python:  # it could crash this one
        raise ValueError(f"it holds your own code, as the bytecode of Python {python_version}")
    spare, setting = reader(pickled, None, trusted).load()
    if not (type(setting) is Setting and isinstance(setting.receiver, Receiver | None)):
        raise ValueError("it holds no valid setting")  # `reset` would import a receiver's name
    if not _is_shipped(spare):
        if not trusted:
            raise ValueError("it holds no controller")
        return spare, setting
    spare.reset(setting, 1)
    controller, _ = reader(pickled, _tables_of(spare), trusted).load()
    # Compiled code does not check its bounds, so it must never meet another version's arrays.
    if not _arrays_of(spare) <= _arrays_of(controller):
        raise ValueError(f"{type(controller).__name__} now keeps another kind of memory")
    return controller, setting


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO, tables: list[Any]) -> None:
        super().__init__(file)
        self._places = {id(table): place for place, table in enumerate(tables)}

    def persistent_id(self, value: Any) -> int | None:
        return self._places.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Receiver) and value.text():  # its own pickle would hold bytecode
            return as_receiver, (value.text(),)
        if _is_from_package(getattr(type(value), "__getstate__", None)):
            # An SB3 model's policy and its wrappers pickle themselves for a fresh start. What they
            # remember of a run is in their private attributes.
            memory = {name: item for name, item in vars(value).items() if name.startswith("_")}
            saved = value.__getstate__(), memory
            return object.__new__, (type(value),), saved, None, None, _set_state_and_memory
        recipe = super().reducer_override(value)
        if isinstance(value, type) and recipe is not NotImplemented and len(recipe) > 2:
            # A script's class goes by value. With its tracking id, the last argument but one,
            # loading it in the same process would overwrite the script's own class.
            make, arguments, *rest = recipe
            return make, (*arguments[:-2], None, arguments[-1]), *rest
        return recipe


def _set_state_and_memory(target: Any, saved: tuple[Any, dict[str, Any]]) -> None:
    """Stored files name this function, so it keeps its name and place."""
    state, memory = saved
    getattr(target, "__setstate__", vars(target).update)(state)
    vars(target).update(memory)


def _is_from_package(code: Any) -> bool:
    return str(getattr(code, "__module__", "")).startswith("mcra_gym.")


def _is_shipped(value: Any) -> bool:
    return isinstance(value, Controller) and _is_from_package(type(value))


def _shipped_parts(value: Any) -> Iterator[Controller]:
    """`value` if it is a shipped controller, and the shipped ones that it hands its work to."""
    if _is_shipped(value):
        yield value
        for part in vars(value).values():
            yield from _shipped_parts(part)


def _tables_of(controller: Controller) -> list[Any]:
    tables = (vars(part).get("_tables") for part in _shipped_parts(controller))
    return [table for table in tables if table is not None]


def _arrays_of(controller: Controller) -> set[tuple[Any, ...]]:
    """The place, type and shape of each array that the shipped parts of a controller hold."""

    def arrays_in(value: Any, *place: Any) -> Iterator[tuple[Any, ...]]:
        if isinstance(value, np.ndarray):
            yield place, value.dtype, value.shape
        elif isinstance(value, tuple):
            for position, item in enumerate(value):
                yield from arrays_in(item, *place, position)

    return {
        array
        for part in _shipped_parts(controller)
        for name, value in vars(part).items()
        for array in arrays_in(value, type(part), name)
    }
