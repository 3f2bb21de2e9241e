"""Hands each job its own copy of a user's object, as that object is now, on whichever worker."""

import contextlib
import copy
import functools
import importlib
import io
import pickle
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import cloudpickle

from mcra_gym.benchmarking.digests import (
    CachedFunction,
    Survey,
    global_generator_name,
    is_compiled,
    module_content,
)
from mcra_gym.benchmarking.surroundings import seeded_globals


class UndeliverableError(Exception):
    """A worker could not make a true copy, so the job must run in the caller's process."""


class Parcel:
    """If `is_sealed`, the digest covers the whole object, and its copies share nothing with it.

    The user's classes, functions and modules are copied too, with the globals that they use.
    """

    def __init__(self, original: Any) -> None:
        self._original = original
        survey = Survey(original)
        self.digest = survey.digest
        self._packed: bytes | None = None
        if survey.is_complete:
            with contextlib.suppress(Exception), seeded_globals(0):  # loading a model reseeds them
                packed = _pack(original, survey)
                self._packed = packed if self._is_true(_unpack(packed)) else None

    @property
    def is_sealed(self) -> bool:
        return self._packed is not None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_original": None}

    def open(self) -> Any:
        with contextlib.suppress(Exception):
            if self._packed and self._is_true(twin := _unpack(self._packed)):
                return twin
        if self._original is None:
            raise UndeliverableError
        return self._nearest_copy()

    def _is_true(self, twin: Any) -> bool:
        return Survey(twin).digest == self.digest

    def _nearest_copy(self) -> Any:
        """It shares the original's class, and whatever cannot be copied."""
        original, survey = self._original, Survey(self._original)
        if not hasattr(original, "__del__"):  # with which a copy might close a shared file
            for duplicate in (copy.deepcopy, _copy_attributes):
                shared = {id(part): part for part in (*survey.opaque, *survey.modules)}
                shared.pop(id(original), None)
                with contextlib.suppress(Exception):
                    if Survey(twin := duplicate(original, shared)).digest == survey.digest:
                        return twin
        return original


def _copy_attributes(original: Any, memo: dict[int, Any]) -> Any:
    twin = memo[id(original)] = object.__new__(type(original))
    for name, value in vars(original).items():
        vars(twin)[name] = value
        with contextlib.suppress(Exception):
            vars(twin)[name] = copy.deepcopy(value, memo)
    return twin


def _pack(value: Any, survey: Survey) -> bytes:
    with io.BytesIO() as file, _by_value(survey.homes):
        _Packer(file, survey.modules).dump((survey.modules, value))
        return file.getvalue()


def _unpack(packed: bytes) -> Any:
    return pickle.loads(packed)[1]


@contextlib.contextmanager
def _by_value(names: set[str]) -> Iterator[None]:
    """By name, a worker would import the file, which knows nothing of changes at run time."""
    added = names & sys.modules.keys() - cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for module in (sys.modules[name] for name in added):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO, modules: list[ModuleType]) -> None:
        super().__init__(file)
        self._modules = modules
        # The copy of a module and the copies of its functions must share their globals.
        self.globals_ref.update({id(vars(module)): _Globals(module) for module in modules})

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ModuleType) and value in self._modules:
            return ModuleType, (value.__name__,), module_content(value), None, None, _fill
        if type(value) is CachedFunction:
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, functools.cached_property):
            return type(value), (value.func,), {"attrname": value.attrname}
        if is_compiled(value):
            # Numba freezes globals as it compiles, and finds the machine code again by this id.
            states = value._reduce_states() | {"uuid": Survey(value).digest}
            return _compiled, (type(value), states)
        if name := global_generator_name(value):
            return _global_generator, (name,)
        recipe = super().reducer_override(value)
        if isinstance(value, type) and recipe is not NotImplemented and len(recipe) > 2:
            # Without its tracking id, a class is made anew instead of written over the live one.
            make, (*arguments, _, extra), *rest = recipe
            return make, (*arguments, None, extra), *rest
        return recipe


class _Globals:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __reduce__(self) -> tuple[Any, ...]:
        return vars, (self._module,)


def _fill(module: ModuleType, content: dict[str, Any]) -> None:
    vars(module).update(content)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _compiled(kind: Any, states: dict[str, Any]) -> Any:
    return kind._rebuild(**states)


def _global_generator(module_name: str) -> Any:
    return importlib.import_module(module_name).random.__self__
