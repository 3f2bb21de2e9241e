"""A copy of a user's function that keeps the values which its names have now.

Compiled code reads a global once. On such a copy, Python does too, and so does a digest.
"""

import contextlib
import functools
import importlib
import sys
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = {"numpy", "scipy", "numba", *sys.stdlib_module_names} - {"__main__"}
_FROZEN = " (frozen)"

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
    used = set(_names_in(function.__code__))
    modules: dict[int, ModuleType] = {}

    def freeze(read: Any) -> Any:
        """Of a user's module, the attributes that this function names are frozen."""
        if not _is_users_module(read):
            return _frozen_value(read, finish, done)
        if id(read) not in modules:
            module = modules[id(read)] = _stand_in(read.__name__.removesuffix(_FROZEN))
            for name in sorted(used & vars(read).keys()):
                setattr(module, name, freeze(vars(read)[name]))
        return modules[id(read)]

    for name in used & function.__globals__.keys():
        names[name] = freeze(function.__globals__[name])
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        cell.cell_contents = freeze(original.cell_contents)
    return done[id(value)][1]


def _is_of_library(function: Function) -> bool:
    return str(function.__module__).partition(".")[0] in _LIBRARIES


def _is_users_module(value: Any) -> bool:
    if not isinstance(value, ModuleType):
        return False
    is_installed = "-packages" in str(vars(value).get("__file__"))  # site- or dist-packages
    return not is_installed and value.__name__.partition(".")[0] not in {*_LIBRARIES, "mcra_gym"}


def _stand_in(module_name: str) -> ModuleType:
    """An empty module that takes what it lacks from the real one.

    Its name cannot be imported, so it is pickled with its content.
    """
    module = ModuleType(module_name + _FROZEN)
    vars(module)["__getattr__"] = functools.partial(_attribute_of, module_name)
    return module


def _attribute_of(module_name: str, name: str) -> Any:
    if not name.startswith("__"):
        with contextlib.suppress(ImportError):  # as on a worker
            return getattr(importlib.import_module(module_name), name)
    raise AttributeError(f"module {module_name!r} has no attribute {name!r}")


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
