"""A digest of a frozen function, which is the same in every process of one Python version.

It is the hash of a pickle, without what differs between two runs of one script or notebook: the
names of files, line numbers, the order of sets, and which equal constants are one object.
"""

import functools
import hashlib
import io
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from mcra_gym.slot.frozen_function import FROZEN, CachedFunction
from mcra_gym.support.generators import reduce_global_generator


def digest_of(copy: Any) -> str:
    """`copy` must be loaded from `pickle_by_value`, which leaves out the unread globals."""
    _Pickler(file := io.BytesIO()).dump(copy)
    return hashlib.sha256(file.getvalue()).hexdigest()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Its pickles are never loaded, so a recipe is only a list of parts."""

    def persistent_id(self, value: Any) -> Any:
        if type(value) is str:
            return value.encode(errors="surrogatepass")
        if type(value) is tuple:
            return [*value]
        if type(value) in (set, frozenset):
            return {"members": sorted(map(digest_of, value))}
        return None

    def reducer_override(self, value: Any) -> Any:
        if recipe := reduce_global_generator(value):  # SciPy's distributions hold NumPy's
            return recipe
        if isinstance(value, CodeType):
            return _recipe(_code_parts(value))
        if isinstance(value, ModuleType) and value.__name__.endswith(FROZEN):
            return _recipe(_own_attributes(vars(value)))
        if isinstance(value, CachedFunction) and value.__qualname__.endswith(FROZEN):
            return _recipe([value.__wrapped__])
        if isinstance(value, functools.cached_property):
            return _recipe([value.func])
        recipe = super().reducer_override(value)
        if recipe is NotImplemented or len(recipe) == 2:  # by name, or a built-in type
            return recipe
        if isinstance(value, type):
            return _recipe([value.__name__, value.__bases__, _own_attributes(vars(value))])
        read = value.__closure__, _own_attributes(value.__globals__), vars(value)
        return _recipe([value.__code__, value.__defaults__, value.__kwdefaults__, read])


def _recipe(parts: list[Any]) -> Any:
    """The parts are its state, which comes after the object itself, and so may refer back to it."""
    return object, (), parts


def _code_parts(code: CodeType) -> list[Any]:
    arguments = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    return [code.co_code.hex(), code.co_exceptiontable.hex(), code.co_consts, arguments, names]


def _own_attributes(namespace: Any) -> list[Any]:
    """Without the records that Python keeps in a module or class, such as its file and line."""
    return [
        (name, value) for name, value in sorted(namespace.items()) if not _is_record(name, value)
    ]


def _is_record(name: str, value: Any) -> bool:
    if name == "_abc_impl" or name.startswith("__annotate"):  # a function, from Python 3.14
        return True
    is_method = isinstance(value, FunctionType | staticmethod | classmethod)
    return name.startswith("__") and name.endswith("__") and not is_method
