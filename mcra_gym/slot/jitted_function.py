"""Hands a frozen function to Numba, with the plain functions that it calls."""

from types import CellType, FunctionType, ModuleType
from typing import Any

import numba

from mcra_gym.slot.frozen_function import (
    FROZEN,
    Function,
    is_basic_library,
    names_in,
    plain_function,
)

_SHIPPED = "mcra_gym.receivers"  # whose indices and divisions need no checks


def jitted_with_callees(function: Function) -> Any:
    """Numba calls only what it compiles, so each callee is replaced, in a copy of its caller."""
    return _jitted(function, {})


def _jitted(value: Any, done: dict[int, Any]) -> Any:
    if id(value) in done:
        return done[id(value)]
    if isinstance(value, ModuleType) and value.__name__.endswith(FROZEN):
        module = done[id(value)] = ModuleType(value.__name__)
        vars(module).update({name: _jitted(item, done) for name, item in vars(value).items()})
        return module
    function = plain_function(value) if callable(value) else value
    if not isinstance(function, FunctionType) or is_basic_library(function.__module__):
        return value
    names = {"__builtins__": __builtins__, "__name__": function.__module__}
    cells = tuple(CellType() for _ in function.__closure__ or ())
    copy = FunctionType(function.__code__, names, function.__name__, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    # Noted before its names are filled, since it may call itself.
    checks = {"boundscheck": True} if function.__module__ != _SHIPPED else {"error_model": "numpy"}
    # Once it is inlined, most of its arrays' reference counting is optimized away.
    done[id(value)] = numba.njit(copy, forceinline=True, no_cfunc_wrapper=True, **checks)
    for name in function.__globals__.keys() & names_in(function.__code__):
        names[name] = _jitted(function.__globals__[name], done)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        cell.cell_contents = _jitted(original.cell_contents, done)
    return done[id(value)]
