"""A copy of a user's function that keeps the values which its names have now.

Compiled code reads a global once. On such a copy, Python does too, and so does a digest.
"""

import sys
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np

_LIBRARIES = {"numpy", "scipy", "numba", *sys.stdlib_module_names} - {"__main__"}

Function = Callable[..., Any]


def frozen(function: Function, finish: Callable[[Function], Function] | None = None) -> Function:
    """`finish` is applied to the copy, and to the copy of each function that it calls."""
    copy: Function = _frozen_value(function, finish or (lambda each: each), {})
    return copy


def frozen_data(value: Any) -> Any:
    """An array becomes a read-only copy, since a write to it would be shared by all lanes."""
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    return value


def _frozen_value(value: Any, finish: Callable[[Function], Function], done: dict[int, Any]) -> Any:
    if id(value) in done:
        return done[id(value)][1]
    # Numba's dispatchers and our receivers both hold a plain function under this name.
    function = getattr(value, "py_func", value) if callable(value) else value
    if not isinstance(function, FunctionType) or _is_of_library(function):
        return frozen_data(value)
    names = {"__builtins__": __builtins__, "__name__": function.__module__}
    cells = tuple(CellType() for _ in function.__closure__ or ())
    copy = FunctionType(function.__code__, names, function.__name__, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    done[id(value)] = value, finish(copy)  # before its names are filled, since it may call itself
    for name in set(_names_in(function.__code__)) & function.__globals__.keys():
        names[name] = _frozen_value(function.__globals__[name], finish, done)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        cell.cell_contents = _frozen_value(original.cell_contents, finish, done)
    return done[id(value)][1]


def _is_of_library(function: Function) -> bool:
    return str(function.__module__).partition(".")[0] in _LIBRARIES


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
