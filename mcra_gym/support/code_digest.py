"""A digest of a function and of everything that it reads, as they are in memory right now.

It is the same in every process of one Python version. Comments, docstrings and line numbers do
not count. Python's, NumPy's, SciPy's and Numba's own functions count by their names alone.
"""

import builtins
import dis
import enum
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numba
import numba.extending
import numpy as np

_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy"}
# The functions of these modules do not always say which module they are from.
_ANONYMOUS_HOMES = ("numpy", "numpy.random", "random", "scipy.special")
_SCALARS = {type(None), type(...), bool, int, float, complex, str, bytes, range}
# With these, a function reads what no inspection of its code can find.
_OPAQUE_BUILTINS = (eval, exec, globals, input, open, __import__)

_READS_GLOBAL, _READS_NAME = dis.opmap["LOAD_GLOBAL"], dis.opmap["LOAD_NAME"]
# Some instructions keep a flag in the lowest bit of their argument, and a name's index above it.
_ATTRIBUTE_SHIFTS = (
    {dis.opmap["LOAD_ATTR"]: 1}
    if sys.version_info >= (3, 12)
    else {dis.opmap["LOAD_ATTR"]: 0, dis.opmap["LOAD_METHOD"]: 0}
)


def code_digest(function: Any) -> str | None:
    """A digest of `function` with its defaults, closure and globals, and theirs in turn.

    It covers numbers, text, containers, arrays, record types, named tuples, enums, classes, and
    plain, compiled and intrinsic functions. It is None if the function reaches anything else.
    """
    return Reach(function).digest


class _UndigestibleError(Exception):
    pass


class Reach:
    """All that `root` reaches: its `digest`, and the `compiled` functions and `intrinsics`."""

    def __init__(self, root: Any) -> None:
        self.compiled: list[Any] = []
        self.intrinsics: list[Any] = []
        self._visited: dict[int, tuple[int, Any]] = {}  # holds each object, to reserve its id
        self._words: list[str] = []
        self.digest: str | None = None
        try:
            self._add(root)
        except Exception:  # a user's module or class can raise anything when it is inspected
            return
        self.digest = hashlib.sha256(ascii(self._words).encode()).hexdigest()

    def _add(self, value: Any) -> None:
        if type(value) in _SCALARS:
            self._words.append(hex(value) if type(value) is int else repr(value))
        elif id(value) in self._visited:
            self._words.append(f"@{self._visited[id(value)][0]}")
        else:
            # A circle can only pass through these. Whether equal constants are one object varies.
            if isinstance(value, list | dict) or callable(value):
                self._visited[id(value)] = len(self._visited), value
            parts = self._parts(value)
            self._words.append(f"{type(value).__name__}/{len(parts)}")
            for part in parts:
                self._add(part)

    def _parts(self, value: Any) -> list[Any]:
        if type(value) in (tuple, list):
            return list(value)
        if isinstance(value, FunctionType):
            return _function_parts(value)
        if isinstance(value, CodeType):
            return [_read_bytecode(value).digest]
        if numba.extending.is_jitted(value):
            self.compiled.append(value)
            return [value.py_func, sorted(value.targetoptions.items()), dict(value.locals)]
        if _is_from(value, "numba", "_Intrinsic"):
            self.intrinsics.append(value)
            return [value.__wrapped__, getattr(value, "_prefer_literal", None)]
        if isinstance(value, type):
            return _class_parts(value)
        return _callable_parts(value) or _data_parts(value)


def values_read(function: FunctionType) -> list[Any]:
    """What `function` reads from its closure and its globals."""
    paths = _read_bytecode(function.__code__).global_paths
    return [*_closure(function), *(_look_up(function, path) for path in paths)]


def is_library(module_name: Any) -> bool:
    package = str(module_name).partition(".")[0]
    if package not in sys.stdlib_module_names:
        return package in _LIBRARIES
    # A user's file may have the name of a standard module, such as trace.py.
    file = getattr(sys.modules.get(package), "__file__", None)
    return file is None or file.startswith((sys.base_prefix, sys.base_exec_prefix))


def _function_parts(function: FunctionType) -> list[Any]:
    home, code = function.__globals__.get("__name__"), function.__code__
    if is_library(home):
        is_wrapper = "<locals>" in code.co_qualname  # which may hold a function of the user's
        return [home, code.co_qualname, *(_closure(function) if is_wrapper else ())]
    if not all(map(is_library, _read_bytecode(code).imports)):
        raise _UndigestibleError
    defaults = function.__defaults__, function.__kwdefaults__
    return [code, defaults, vars(function), *values_read(function)]


def _closure(function: FunctionType) -> list[Any]:
    return [variable.cell_contents for variable in function.__closure__ or ()]


def _look_up(function: FunctionType, path: tuple[str, ...]) -> Any:
    """The value of a global. Of a module, it is only the attribute that the code goes on to."""
    name, *attributes = path
    scope = function.__globals__ if name in function.__globals__ else vars(builtins)
    value = scope[name]
    while attributes and isinstance(value, ModuleType):
        value = getattr(value, attributes.pop(0))
    return value


def _class_parts(kind: type) -> list[Any]:
    # A spawned process knows the main script under another name.
    name = str(kind.__module__).replace("__mp_main__", "__main__"), kind.__qualname__
    fields = getattr(kind, "_fields", ()) if issubclass(kind, tuple) else ()
    if is_library(kind.__module__) and not fields:
        return [name]
    members = kind.__members__ if issubclass(kind, enum.Enum) else {}
    attributes = [
        (key, value)
        for key, value in sorted(vars(kind).items())
        if key not in fields and key not in members and not _is_bookkeeping(key, value)
    ]
    values = {key: member.value for key, member in members.items()}
    return [name, kind.__bases__, fields, values, attributes]


def _is_bookkeeping(name: str, value: Any) -> bool:
    """Whether Python itself put this attribute into a class."""
    if name in ("_abc_impl", "_asdict", "_make", "_replace") or name.startswith("__annotate"):
        return True
    is_special = name[0] == name[-1] == "_"
    return is_special and not isinstance(value, FunctionType | staticmethod | classmethod)


def _callable_parts(value: Any) -> list[Any]:
    """Empty unless `value` wraps a function, or is a library's built-in function."""
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if type(value) in (staticmethod, classmethod, type(functools.cache(len))):
        return [value.__wrapped__]
    if not callable(value):
        return []
    if any(value is builtin for builtin in _OPAQUE_BUILTINS):
        raise _UndigestibleError
    name = str(getattr(value, "__name__", ""))
    for home in (str(getattr(value, "__module__", "")), *_ANONYMOUS_HOMES):
        if is_library(home) and getattr(sys.modules.get(home), name, None) is value:
            return [home, name]
    return [value.__self__, name] if isinstance(value, BuiltinFunctionType) else []


def _data_parts(value: Any) -> list[Any]:
    if type(value) is dict:
        return list(value.items())
    if type(value) in (set, frozenset):
        digests = [code_digest(member) for member in value]
        if None in digests:
            raise _UndigestibleError
        return sorted(map(str, digests))
    if type(value) is slice:
        return [value.start, value.stop, value.step]
    if isinstance(value, enum.Enum):
        return [type(value), value.name, value.value]
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return [type(value), *value]
    if isinstance(value, np.dtype):
        return [repr(value)]
    if type(value) in (np.ndarray, np.recarray) or isinstance(value, np.generic):
        content = value.tolist() if value.dtype.hasobject else _bytes_digest(value.tobytes())
        return [value.dtype, value.shape, value.flags.c_contiguous, content]
    if isinstance(value, ModuleType) and is_library(value.__name__):
        return [value.__name__]
    if isinstance(value, numba.types.Type):
        return [str(value), value.key]  # the name of a named tuple's type omits its fields
    if _is_from(value, "numba", "Signature"):
        return [value.return_type, tuple(value.args)]
    if type(value).__module__ == "llvmlite.ir.types":
        return [str(value)]
    raise _UndigestibleError


def _is_from(value: Any, package: str, class_name: str) -> bool:
    """`isinstance`, for a class that its package may move to another module."""
    kind = type(value)
    return kind.__name__ == class_name and kind.__module__.partition(".")[0] == package


def _bytes_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class _Bytecode(NamedTuple):
    digest: str
    global_paths: list[tuple[str, ...]]  # `np.random.random` is ("np", "random", "random")
    imports: list[str]


@functools.lru_cache(maxsize=4096)
def _read_bytecode(code: CodeType) -> _Bytecode:
    """What `code` and the functions nested in it do and read."""
    paths: list[list[str]] = []
    constants, continues_path, has_imports = [], False, False
    for operation, argument in _instructions(code):
        if continues_path and operation in _ATTRIBUTE_SHIFTS:
            paths[-1].append(code.co_names[argument >> _ATTRIBUTE_SHIFTS[operation]])
        elif continues_path := operation in (_READS_GLOBAL, _READS_NAME):
            paths.append([code.co_names[argument >> (operation == _READS_GLOBAL)]])
        elif operation in dis.hasconst:  # a docstring is a constant too, but is never loaded
            constants.append(code.co_consts[argument])
        elif operation == dis.opmap["IMPORT_NAME"]:
            has_imports = True

    # The other flags say nothing new, and Numba changes one of them under a profiler.
    stars = code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    arguments = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, stars
    names = code.co_names, code.co_varnames, code.co_freevars
    digest = code_digest((code.co_code, code.co_exceptiontable, arguments, names, constants))
    if digest is None:
        raise _UndigestibleError
    global_paths = [tuple(path) for path in paths]
    steps = dis.get_instructions(code) if has_imports else ()
    imports = [step.argval for step in steps if step.opname == "IMPORT_NAME"]
    for nested in (_read_bytecode(each) for each in constants if isinstance(each, CodeType)):
        global_paths += nested.global_paths
        imports += nested.imports
    return _Bytecode(digest, list(dict.fromkeys(global_paths)), imports)


def _instructions(code: CodeType) -> Iterator[tuple[int, int]]:
    """Each operation with its argument. `dis` is too slow to use at every start."""
    high_bits, padding = 0, dis.opmap["CACHE"]
    for operation, low_bits in zip(code.co_code[::2], code.co_code[1::2], strict=True):
        if operation == dis.EXTENDED_ARG:
            high_bits = (high_bits | low_bits) << 8
        elif operation != padding:
            yield operation, high_bits | low_bits
            high_bits = 0
