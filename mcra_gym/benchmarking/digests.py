"""A digest of all that an object can reach: its data, its code, and what that code refers to.

It is the same in every process, and takes no notice of comments or line numbers.
"""

import contextlib
import dis
import enum
import functools
import hashlib
import importlib.util
import random
import re
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, TypeVar

import cloudpickle
import numpy as np
from gymnasium import spaces

from mcra_gym.benchmarking import origins

CachedFunction = type(functools.cache(len))
GLOBAL_GENERATORS = {"random": random.random, "numpy.random": np.random.random}

_SCALARS = {type(None), type(...), bool, int, float, complex, str, bytes}
_IMMUTABLE = (tuple, frozenset, CodeType, MethodType, np.generic, np.dtype)
_METHODS = (FunctionType, staticmethod, classmethod)
_IMMUTABLE_TYPE, _HEAP_TYPE = 1 << 8, 1 << 9  # flags of a class
# With these, code reaches what no inspection can find.
_OPAQUE_BUILTINS = {"globals", "eval", "exec", "input", "__import__"}
_OPAQUE_NAMES = {"environ", "getenv", "argv", "import_module", "__globals__", "__subclasses__"}


class Survey:
    """Walks from `root`. The user's code counts by its content, and a library's by its name."""

    def __init__(self, root: Any) -> None:
        self.is_complete = True  # whether the digest covers everything
        self.opaque: list[Any] = []  # open files, locks and the like
        self.homes: set[str] = set()  # the user's modules that define something met
        self.modules: list[ModuleType] = []  # the user's modules that were met as a whole
        self._plugins: set[str] = set()  # installed packages of controllers, which count as own
        self._seen: dict[int, tuple[int, Any]] = {}
        self._libraries: dict[str, Any] = {}
        self._hash = hashlib.sha256(origins.PACKAGE_DIGEST.encode())
        self._add(root)
        self.digest = self._hash.hexdigest()[:32]

    def _add(self, value: Any) -> None:
        kind = type(value)
        if kind in _SCALARS:
            self._write(repr(value))
        elif id(value) in self._seen:
            self._write(f"@{self._seen[id(value)][0]}")
        else:
            # It matters which parts are one object, but only for those that can change.
            if not isinstance(value, _IMMUTABLE):
                self._seen[id(value)] = len(self._seen), value
            try:
                parts = self._parts(value)
                self._write(f"{kind.__name__} {len(parts)}")
                for part in parts:
                    self._add(part)
            except Exception:
                self.is_complete = False
                self.opaque.append(value)

    def _write(self, text: str) -> None:
        self._hash.update(f"{len(text)}:{text}".encode(errors="backslashreplace"))

    def _parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind in (list, tuple):
            return [repr(value)] if set(map(type, value)) <= _SCALARS else list(value)
        if kind is dict:
            return list(value.items())
        if kind in (set, frozenset):
            return sorted(value, key=_order)
        if kind is np.ndarray or isinstance(value, np.generic):
            content = value.tolist() if value.dtype.hasobject else _bytes_digest(value.tobytes())
            return [str(value.dtype), value.shape, content]
        if isinstance(value, ModuleType):
            return self._module_parts(value)
        if isinstance(value, type):
            return self._class_parts(value)
        if kind is FunctionType:
            return self._function_parts(value)
        if kind is CodeType:
            counts = value.co_argcount, value.co_kwonlyargcount, value.co_flags
            names = value.co_names, value.co_varnames, value.co_freevars
            return [value.co_code, value.co_exceptiontable, value.co_consts, counts, names]
        if kind is TypeVar:
            return [value.__name__]
        if kind is MethodType:
            return [value.__func__, value.__self__]
        if kind is CachedFunction:
            return [value.__wrapped__]
        if kind is functools.cached_property:
            return [value.func]
        if is_compiled(value):
            return [value.py_func, repr(sorted(value.targetoptions.items()))]
        if _is_a(value, "torch", "Tensor"):
            return [value.detach().cpu().numpy()]
        if name := global_generator_name(value):
            return [name]  # each cell seeds it
        return self._object_parts(value)

    def _module_parts(self, module: ModuleType) -> list[Any]:
        if not self._is_own(module.__name__):
            return self._library(module.__name__)
        self.modules.append(module)
        return sorted(module_content(module).items())

    def _class_parts(self, kind: type) -> list[Any]:
        home = kind.__module__ if isinstance(kind.__module__, str) else "builtins"
        if hasattr(kind, "act") and origins.top_package(home) not in sys.stdlib_module_names:
            self._plugins.add(origins.top_package(home))
        if not (self._is_own(home) or origins.is_shipped(home) or _is_homeless(kind, home)):
            return [kind.__name__, *self._library(home)]
        attributes = {k: v for k, v in vars(kind).items() if not _is_bookkeeping(kind, k, v)}
        if issubclass(kind, enum.Enum):
            attributes |= {name: member.value for name, member in kind.__members__.items()}
        return [kind.__name__, type(kind), *kind.__bases__, *sorted(attributes.items())]

    def _function_parts(self, function: FunctionType) -> list[Any]:
        home, code = function.__globals__.get("__name__"), function.__code__
        cells = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet assigned
                cells.append(cell.cell_contents)
        is_own = self._is_own(home)
        if not is_own and not self._is_own(function.__module__):
            # A function that a library made at run time may hold the user's values.
            made = [*cells, function.__defaults__] if "<locals>" in function.__qualname__ else []
            return [code.co_qualname, *self._library(home), *made]
        values = self._globals_used(function) if is_own else []
        defaults = function.__defaults__, function.__kwdefaults__
        return [code, defaults, sorted(vars(function).items()), *cells, *values]

    def _globals_used(self, function: FunctionType) -> list[tuple[str, Any]]:
        steps = list(_instructions(function.__code__))
        used = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        names = {step.argval for step in steps if step.opcode in dis.hasname}
        imports = [step.argval for step in steps if step.opname == "IMPORT_NAME"]
        imports += [name for step in steps if (name := _module_named_by(step.argval))]
        if (
            used & _OPAQUE_BUILTINS
            or names & _OPAQUE_NAMES
            or names >= {"sys", "modules"}
            or any(map(self._is_own, imports))
        ):
            self.is_complete = False
        values = sorted(item for item in function.__globals__.items() if item[0] in used)
        constants = [
            (name, vars(module)[name])
            for _, module in values
            if isinstance(module, ModuleType)
            for name in sorted(names & vars(module).keys())
            if type(vars(module)[name]) in _SCALARS
        ]
        return values + constants  # a library's constant can be set too

    def _object_parts(self, value: Any) -> list[Any]:
        kind, attributes = type(value), _attributes(value)
        if isinstance(value, spaces.Space):
            return [kind, *sorted((k, v) for k, v in attributes.items() if k != "_np_random")]
        if callable(getattr(kind, "act", None)):
            return self._controller_parts(value, attributes)
        if self._is_own(kind.__module__) and not isinstance(value, enum.Enum):
            # Its own way of pickling may leave something out.
            return [kind, *sorted(attributes.items()), *_builtin_content(value)]
        return self._pickled_parts(value)

    def _controller_parts(self, controller: Any, attributes: dict[str, Any]) -> list[Any]:
        kind = type(controller)
        for name in _scratch_names(kind):
            attributes.pop(name, None)
        declared = getattr(controller, "fingerprint", None)
        if callable(declared) and origins.is_shipped(declared.__module__):  # it covers the weights
            attributes = {name: _model_outline(value) for name, value in attributes.items()}
        declared = declared() if callable(declared) else None
        return [kind, declared, *sorted(attributes.items()), *_builtin_content(controller)]

    def _pickled_parts(self, value: Any) -> list[Any]:
        reducer = cloudpickle.Pickler.dispatch_table.get(type(value))
        recipe = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(recipe, str):  # pickled by its name
            home = getattr(value, "__module__", None)
            if home and self._is_own(home):  # and the name says nothing of the content
                self.is_complete = False
            return [recipe, *(self._library(home) if home else ())]
        return _listed(recipe)

    def _is_own(self, module_name: str | None) -> bool:
        if origins.is_shipped(module_name):
            return False
        is_plugin = origins.top_package(module_name) in self._plugins
        is_own = is_plugin or not origins.is_library(module_name)
        if is_own and module_name:
            self.homes.add(module_name)
        return is_own

    def _library(self, name: Any) -> list[Any]:
        if name not in self._libraries:
            top = sys.modules.get(origins.top_package(name))
            path = getattr(sys.modules.get(name), "__file__", None)
            version = vars(top).get("__version__") if top else None
            self._libraries[name] = [name, str(version), path and origins.file_digest(path)]
        return list(self._libraries[name])


def module_content(module: ModuleType) -> dict[str, Any]:
    """Without what the import system and pytest keep there."""
    return {
        name: value
        for name, value in vars(module).items()
        if name in ("__file__", "__getattr__") or (name.isidentifier() and not _is_dunder(name))
    }


def is_compiled(value: Any) -> bool:
    return _is_a(value, "numba.core.dispatcher", "Dispatcher")


def global_generator_name(value: Any) -> str | None:
    """The module whose functions draw from `value`, if there is one."""
    for name, draw in GLOBAL_GENERATORS.items():
        if value is getattr(draw, "__self__", draw):
            return name
    return None


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _module_named_by(constant: Any) -> str | None:
    """The package in a controller's name of the form `module:Class`."""
    found = isinstance(constant, str) and re.match(r"(\w+)[\w.]*:\w", constant)
    is_real = found and (found[1] in sys.modules or importlib.util.find_spec(found[1]))
    return found[1] if found and is_real else None


def _is_homeless(kind: type, home: str) -> bool:
    """Made at run time, as by `exec` or `make_dataclass`, in the name of a library's module."""
    is_listed = getattr(sys.modules.get(home), kind.__qualname__, None) is kind
    return not is_listed and kind.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) == _HEAP_TYPE


def _is_bookkeeping(kind: type, name: str, value: Any) -> bool:
    """What Python itself keeps in a class."""
    if isinstance(value, _METHODS):
        return False
    is_enums = issubclass(kind, enum.Enum) and name[0] == name[-1] == "_"
    is_special = _is_dunder(name) or name in ("_abc_impl", "_is_protocol")
    return is_enums or is_special or isinstance(value, MemberDescriptorType)


def _is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def _attributes(value: Any) -> dict[str, Any]:
    state = object.__getstate__(value) if hasattr(value, "__slots__") else None
    slots = state[1] if isinstance(state, tuple) else {}
    return dict(getattr(value, "__dict__", {})) | slots


def _builtin_content(value: Any) -> list[Any]:
    """What an instance holds beside its attributes, as a named tuple or a deque does."""
    if not any("__new__" in vars(base) for base in type(value).__mro__[:-1]):
        return []
    return _listed(value.__reduce_ex__(4))


def _listed(recipe: tuple[Any, ...]) -> list[Any]:
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _scratch_names(kind: type) -> set[str]:
    """The attributes that a shipped `reset` makes anew, and that an earlier run may have left."""
    resets = [vars(base)["reset"] for base in kind.__mro__ if "reset" in vars(base)]
    if not all(origins.is_shipped(getattr(reset, "__module__", None)) for reset in resets):
        return set()
    steps = (step for reset in resets for step in dis.get_instructions(reset))
    return {step.argval for step in steps if step.opname == "STORE_ATTR"}


def _model_outline(value: Any) -> Any:
    """An SB3 model's layers and options, without its clocks, buffers and environment."""
    is_model = _is_a(value, "stable_baselines3.common.base_class", "BaseAlgorithm")
    network = value.policy if is_model else value
    if _is_a(network, "torch.nn", "Module"):
        pieces = list(network.modules())
    elif _is_a(value, "stable_baselines3.common.vec_env", "VecNormalize"):
        pieces = [value]
    else:
        return value
    return [
        (type(piece), sorted((k, v) for k, v in vars(piece).items() if _is_option(k, v)))
        for piece in pieces
    ]


def _is_option(name: str, value: Any) -> bool:
    return name != "training" and type(value) in (bool, int, float, str)


def _is_a(value: Any, module_name: str, class_name: str) -> bool:
    """`isinstance`, without importing the library."""
    return isinstance(value, getattr(sys.modules.get(module_name), class_name, ()))


def _order(member: Any) -> str:
    return repr(member) if type(member) in _SCALARS else Survey([member]).digest


def _bytes_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
