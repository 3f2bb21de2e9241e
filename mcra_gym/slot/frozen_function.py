"""A copy of a user's function, with everything that it reads as it is now.

cloudpickle copies a script's functions and classes, with their globals and closures. Here it does
the same for the user's modules, which it would only refer to by name. Installed libraries are
still referred to.
"""

import contextlib
import dis
import functools
import importlib
import io
import marshal
import random
import sys
import sysconfig
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, NoReturn

import cloudpickle
import numpy as np

from mcra_gym.support.checks import InputError
from mcra_gym.support.generators import reduce_global_generator

Function = Callable[..., Any]

FROZEN = " (frozen)"  # ends the name of the copy of a module, or of a cached function
CHANCE_ADVICE = "it must take all its chance from `random`, its third argument"

CachedFunction = type(functools.cache(len))
_GENERATORS = random.Random, np.random.RandomState, np.random.Generator, np.random.BitGenerator
# With one of these, code can read an attribute that it does not spell out.
_REFLECTION = {"getattr", "hasattr", "vars", "__dict__", "__getattr__"}


def pickle_by_value(value: Any, own_package: str) -> bytes:
    """A pickle that holds the user's code and data. `own_package` is theirs even if installed."""
    names: set[str] = set()
    while True:  # an attribute of a module may bring in code that names further attributes
        pickler = _Pickler(file := io.BytesIO(), own_package, attributes=frozenset(names))
        pickler.dump(value)
        if pickler.names <= names:
            return file.getvalue()
        names |= pickler.names


def read_only(value: Any) -> Any:
    """An array becomes a read-only view, since a write to it would be shared by all lanes."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


def plain_function(value: Any) -> Any:
    """Numba's dispatchers and our receivers both stand for a function, which is their `py_func`."""
    return value.py_func if "py_func" in dir(value) else value


def package_of(module_name: Any) -> str:
    return str(module_name).partition(".")[0]


def is_basic_library(module_name: Any) -> bool:
    """Whether a module belongs to Python, NumPy, SciPy or Numba."""
    package = package_of(module_name)
    if package in sys.stdlib_module_names:  # but a user's file may be called trace.py
        file = _file_of(package)
        return not file.endswith(".py") or file.startswith(sysconfig.get_path("stdlib"))
    return package in ("numpy", "scipy", "numba")


def names_in(code: CodeType) -> Iterator[str]:
    """The globals and attributes that `code` and its nested functions name."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Of a module it copies only `attributes`, since the rest may be large or hold open files."""

    def __init__(self, file: io.BytesIO, own_package: str, attributes: frozenset[str]) -> None:
        super().__init__(file)
        self._own_package, self._attributes = own_package, attributes
        self.names: set[str] = set()  # all that the pickled code names

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type):
            return self._reduce_class(value)
        if isinstance(value, ModuleType):
            return self._reduce_module(value)
        if isinstance(value, _GENERATORS):
            return reduce_global_generator(value) or (_HeldGenerator, ())
        if isinstance(value, CachedFunction) and self._is_users(value.__module__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, functools.cached_property):  # it holds a lock in Python 3.11
            return type(value), (value.func,), {"attrname": value.attrname}
        if isinstance(value, CodeType):  # cloudpickle would drop the file's name, which errors show
            self.names.update(names_in(value))
            return marshal.loads, (marshal.dumps(value),)
        if callable(value) and isinstance(function := plain_function(value), FunctionType):
            return self._reduce_function(function, is_wrapped=function is not value)
        return NotImplemented

    def _reduce_function(self, function: FunctionType, is_wrapped: bool) -> Any:
        is_users = self._is_users(function.__module__)
        if not (is_users or is_wrapped):
            return super().reducer_override(function)
        if is_users:
            self._refuse_late_imports(function.__code__)
        # A function that its module does not hold goes by value. This one also has no annotations.
        bare = FunctionType(
            function.__code__,
            function.__globals__,
            function.__name__,
            function.__defaults__,
            function.__closure__,
        )
        bare.__kwdefaults__ = function.__kwdefaults__
        vars(bare).update(vars(function))
        *recipe, set_state = super().reducer_override(bare)
        return *recipe, functools.partial(_set_read_only_state, set_state)

    def _reduce_class(self, kind: type) -> Any:
        module = sys.modules.get(kind.__module__)
        is_registered = kind.__module__ in cloudpickle.list_registry_pickle_by_value()
        with contextlib.ExitStack() as stack:
            if module and self._is_users(kind.__module__) and not is_registered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
            recipe = super().reducer_override(kind)
        if recipe is NotImplemented or len(recipe) == 2:  # by name, or a built-in type
            return recipe
        # With its tracking id, cloudpickle would load the copy into the user's own class.
        make, (*arguments, _tracking_id, extra), *rest = recipe
        return make, (*arguments, None, extra), *rest

    def _reduce_module(self, module: ModuleType) -> Any:
        name = module.__name__.removesuffix(FROZEN)
        if name == module.__name__ and not self._is_users(name):
            return NotImplemented
        wanted = self._attributes | {"__getattr__"}
        if self._attributes & _REFLECTION:
            wanted |= {key for key in vars(module) if key.isidentifier() and key[:2] != "__"}
        content = {key: vars(module)[key] for key in sorted(wanted & vars(module).keys())}
        content.pop("__name__", None)
        return ModuleType, (name + FROZEN,), content, None, None, _fill_module

    def _refuse_late_imports(self, code: CodeType) -> None:
        """An import inside a function would reach the user's module itself, and not its copy."""
        for step in dis.get_instructions(code):
            if isinstance(step.argval, CodeType):
                self._refuse_late_imports(step.argval)
            elif step.opname == "IMPORT_NAME" and self._is_users(_imported(step.argval)):
                raise InputError(
                    f"{code.co_name} imports {step.argval or 'a module of yours'} as it runs: "
                    "move that import to the top of the file"
                )

    def _is_users(self, module_name: Any) -> bool:
        package = package_of(module_name)
        if package == "__main__":
            return True
        if package == "mcra_gym" or is_basic_library(package):
            return False
        file = _file_of(str(module_name)) or _file_of(package)
        is_installed = "-packages" in file  # site-packages or dist-packages
        is_extension = bool(file) and not file.endswith(".py")
        return not is_extension and (package == self._own_package or not is_installed)


class _HeldGenerator:
    """Stands for a generator of the user's, whose state would run on from one run to the next."""

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise InputError(f"it draws from a generator of its own, but {CHANCE_ADVICE}")


def _file_of(module_name: str) -> str:
    return str(getattr(sys.modules.get(module_name), "__dict__", {}).get("__file__") or "")


def _imported(module_name: str) -> str:
    """`module_name`, whose package is now imported if it can be, and so shows where it lies."""
    with contextlib.suppress(ImportError, ValueError):
        importlib.import_module(package_of(module_name))
    return module_name


def _cached(function: Function, parameters: dict[str, Any]) -> Function:
    cached: Function = functools.lru_cache(**parameters)(function)
    cached.__qualname__ += FROZEN
    return cached


def _set_read_only_state(set_state: Function, function: FunctionType, state: Any) -> None:
    set_state(function, state)
    for name, value in function.__globals__.items():
        function.__globals__[name] = read_only(value)
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it is empty
            cell.cell_contents = read_only(cell.cell_contents)


def _fill_module(module: ModuleType, content: dict[str, Any]) -> None:
    vars(module).update({name: read_only(value) for name, value in content.items()})


def _attribute_of(module_name: str, name: str) -> Any:
    """Stored stations name this function, as the `__getattr__` of a module's copy."""
    if not name.startswith("__"):
        with contextlib.suppress(ImportError):
            return getattr(importlib.import_module(module_name), name)
    raise AttributeError(f"module {module_name!r} has no attribute {name!r}")
