"""Two ways to copy a user's object: with their code, or sharing it with the original."""

import builtins
import contextlib
import functools
import importlib
import io
import pickle
import pkgutil
import sys
import uuid
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any, ForwardRef, NamedTuple, NoReturn

import cloudpickle
from numba.core.dispatcher import Dispatcher

from mcra_gym.benchmarking.origins import is_users
from mcra_gym.slot.receiver import Receiver

_CachedFunction = type(functools.cache(len))
_PICKLING_METHODS = ("__getstate__", "__reduce__", "__reduce_ex__")


class CopyFailure(BaseException):
    """A copy would not act as the original does. A user's `except Exception` lets this pass."""


def pickle_with_code(value: Any) -> tuple[bytes, set[type]]:
    """The pickle, and the installed controller classes, which it holds only by name."""
    pickler = _CodePickler(file := io.BytesIO(), modules=[])
    pickler.dump(value)
    if pickler.modules:  # they must be known before any of their functions is pickled
        pickler = _CodePickler(file := io.BytesIO(), pickler.modules)
        pickler.dump(value)
    return file.getvalue(), pickler.installed_controllers


def copy_sharing_code(value: Any) -> Any:
    """A deep copy that shares classes, functions, modules and whatever does not pickle."""
    pickler = _SharingPickler(file := io.BytesIO())
    with contextlib.suppress(Exception):
        pickler.dump(value)
        return _SharingUnpickler(file.getvalue(), pickler.shared).load()
    return value


class _CodePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles the user's code by value. By name, a worker would miss changes made at run time."""

    def __init__(self, file: io.BytesIO, modules: list[ModuleType]) -> None:
        super().__init__(file)
        self.modules = list(modules)  # the user's modules that are referred to as a whole
        self.installed_controllers: set[type] = set()
        # The copy of a module and the copies of its functions must have the same globals.
        self.globals_ref.update({id(vars(module)): _GlobalsOf(module) for module in modules})

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type):
            return self._reduce_class(value)
        if isinstance(value, FunctionType):
            return self._reduce_function(value)
        if isinstance(value, ModuleType) and is_users(value.__name__):
            return self._reduce_module(value)
        if isinstance(value, _CachedFunction) and is_users(value.__module__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, functools.cached_property):
            return type(value), (value.func,), {"attrname": value.attrname}
        if isinstance(value, ForwardRef):  # from Python 3.14 on, it holds whole namespaces
            return type(value), (value.__forward_arg__,)
        if isinstance(value, Dispatcher):
            return _reduce_compiled(value)
        if isinstance(value, Receiver):  # its own pickle holds the user's modules only by name
            return _new, (type(value),), vars(value), None, None, _set_attributes
        return _reduce_instance(value)

    def _reduce_class(self, kind: type) -> Any:
        with _by_value_if_users(kind.__module__):
            recipe = super().reducer_override(kind)
        if recipe is NotImplemented and hasattr(kind, "act"):
            self.installed_controllers.add(kind)
        if recipe is NotImplemented or len(recipe) == 2:  # by name, or a built-in type
            return recipe
        # With its tracking id, cloudpickle would write the copy over the user's own class.
        make, (*arguments, _tracking_id, extra), *rest = recipe
        return make, (*arguments, None, extra), *rest

    def _reduce_function(self, function: FunctionType) -> Any:
        with _by_value_if_users(function.__module__):
            try:
                recipe = super().reducer_override(function)
            except NameError:  # from Python 3.14 on, annotations may name what was never imported
                recipe = super().reducer_override(_without_annotations(function))
        if recipe is NotImplemented or not is_users(function.__globals__.get("__name__")):
            return recipe
        _, arguments, *rest, set_state = recipe
        return _guarded_function, arguments, *rest, functools.partial(_keep_guard, set_state)

    def _reduce_module(self, module: ModuleType) -> Any:
        if module not in self.modules:
            self.modules.append(module)
        content = {  # without what the import system and pytest keep there
            name: value
            for name, value in vars(module).items()
            if name in ("__file__", "__getattr__") or (name.isidentifier() and name[:2] != "__")
        }
        return ModuleType, (module.__name__,), content, None, None, _set_attributes


class _Shared(NamedTuple):
    place: int


class _SharingPickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.shared: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        if isinstance(value, type | FunctionType | ModuleType | _CachedFunction | Dispatcher):
            value = self._share(value)
        return value.place if isinstance(value, _Shared) else None

    def reducer_override(self, value: Any) -> Any:
        if not hasattr(type(value), "__del__"):  # a copy's `__del__` might close a shared file
            with contextlib.suppress(Exception):
                recipe = _reduce_instance(value)
                recipe = value.__reduce_ex__(4) if recipe is NotImplemented else recipe
                if not isinstance(recipe, str):
                    return recipe
        return _itself, (self._share(value),)

    def _share(self, value: Any) -> _Shared:
        self.shared.append(value)
        return _Shared(len(self.shared) - 1)


class _SharingUnpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, shared: list[Any]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._shared = shared

    def persistent_load(self, place: int) -> Any:
        return self._shared[place]


def _reduce_instance(value: Any) -> Any:
    """For the objects that their own way of pickling would not copy faithfully."""
    for module_name in ("random", "numpy.random"):
        if value is _global_generator(module_name):  # each job seeds it, and a copy would miss that
            return _global_generator, (module_name,)
    kind: Any = type(value)
    pickles_itself = any(
        isinstance(method := getattr(kind, name), FunctionType) and is_users(method.__module__)
        for name in _PICKLING_METHODS
    )
    if pickles_itself and kind.__new__ is object.__new__:  # its pickle may leave attributes out
        return _new, (kind,), object.__getstate__(value), None, None, _set_attributes
    return NotImplemented


def _reduce_compiled(function: Any) -> Any:
    name = f"{function.__module__}:{function.__qualname__}"
    if not is_users(function.__module__) and "<" not in name:
        return pkgutil.resolve_name, (name,)
    # Numba freezes globals as it compiles. With the old id, it would reuse the old machine code.
    return _compiled, (type(function), function._reduce_states() | {"uuid": uuid.uuid4().hex})


@contextlib.contextmanager
def _by_value_if_users(module_name: Any) -> Iterator[None]:
    is_registered = module_name in cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        if is_users(module_name) and module_name in sys.modules and not is_registered:
            cloudpickle.register_pickle_by_value(module := sys.modules[module_name])
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _without_annotations(function: FunctionType) -> FunctionType:
    bare = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    bare.__kwdefaults__ = function.__kwdefaults__
    vars(bare).update(vars(function))
    return bare


def _guarded_function(code: Any, namespace: dict[str, Any], *details: Any) -> FunctionType:
    """A copied function has only the globals that it names, so it must not look for others."""
    if "__builtins__" not in namespace:
        guards = dict.fromkeys(["globals", "eval", "exec"], _fail) | {"__import__": _import}
        namespace["__builtins__"] = vars(builtins) | guards
    return FunctionType(code, namespace, *details)


def _keep_guard(set_state: Callable[..., None], function: Any, state: Any) -> None:
    set_state(function, state)  # which puts the ordinary built-ins back
    function.__globals__["__builtins__"] = function.__builtins__


def _fail(*_: Any, **__: Any) -> NoReturn:
    raise CopyFailure


def _import(
    name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
) -> ModuleType:
    if level or is_users(name):
        raise CopyFailure
    return builtins.__import__(name, globals, locals, fromlist)


class _GlobalsOf:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __reduce__(self) -> tuple[Any, ...]:
        return vars, (self._module,)


def _new(kind: type) -> Any:
    return object.__new__(kind)


def _set_attributes(target: Any, state: Any) -> None:
    """`state` is a dictionary, or for a class with slots a pair of them."""
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    if attributes:
        vars(target).update(attributes)
    for name, value in slots.items():
        object.__setattr__(target, name, value)


def _itself(value: Any) -> Any:
    return value


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _compiled(kind: Any, states: dict[str, Any]) -> Any:
    return kind._rebuild(**states)


def _global_generator(module_name: str) -> Any:
    """The generator behind the functions of the module `random` or `numpy.random`."""
    draw = importlib.import_module(module_name).random
    return getattr(draw, "__self__", draw)
