"""Gives each job its own copy of a user's object, as they hold it, here or on a worker.

What a worker could not repeat exactly is refused. In the caller's process nothing has to pickle.
"""

import contextlib
import copy
import functools
import io
import pickle
import sys
import sysconfig
import uuid
import weakref
from collections.abc import Iterator
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from mcra_gym.support.checks import InputError
from mcra_gym.support.generators import reduce_global_generator
from mcra_gym.support.storage import source_folders

_NOT_THE_USERS = {
    path.resolve() for path in (*source_folders(), Path(sysconfig.get_path("stdlib")))
}
_LOOKUPS = {"globals", "eval", "exec"}  # a pickled function has only the globals that it names
# A Dask worker may be a thread of the caller. Unpickling there would overwrite the user's classes.
_HELD_HERE: "weakref.WeakValueDictionary[str, Snapshot]" = weakref.WeakValueDictionary()


def unsendable(what: str, reason: Any) -> InputError:
    return InputError(f"{what} cannot run on a worker ({reason}): pass --workers 1 (workers=1)")


class Snapshot:
    """An object, which takes the user's classes, functions and globals along to a worker."""

    def __init__(self, original: Any, name: str) -> None:
        self._original, self._name, self._token = original, name, uuid.uuid4().hex
        _HELD_HERE[self._token] = self

    def copy(self) -> Any:
        try:
            return copy.deepcopy(self._original)
        except Exception:  # it holds an open file, a lock or the like
            return self._original

    def pack(self) -> None:
        """Make what a worker gets. It comes before any work, since it may be refused."""
        pickler = _Pickler(file := io.BytesIO())
        try:
            with _users_modules_by_value():
                pickler.dump(self._original)
        except Exception as error:
            raise unsendable(self._name, error) from error
        installed = pickle.dumps(pickler.installed_controllers)
        self._parcel = _Parcel(self._name, file.getvalue(), installed)

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self._token, self._parcel)


class _Parcel(NamedTuple):
    name: str
    pickled: bytes
    installed_controllers: bytes

    def copy(self) -> Any:
        try:
            installed, value = pickle.loads(self.installed_controllers), pickle.loads(self.pickled)
        except Exception as error:
            raise unsendable(self.name, error) from error
        for kind, settings in installed.items():
            if class_settings(kind) != settings:
                raise unsendable(self.name, f"the class {kind.__name__} was patched")
        return value


def _received(token: str, parcel: _Parcel) -> Snapshot | _Parcel:
    return _HELD_HERE.get(token, parcel)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.installed_controllers: dict[type, list[str]] = {}  # a worker imports these afresh

    def reducer_override(self, value: Any) -> Any:
        if recipe := reduce_global_generator(value):
            return recipe
        if isinstance(value, FunctionType) and _is_users(value.__module__):
            if lookups := _LOOKUPS.intersection(value.__code__.co_names):
                raise pickle.PicklingError(f"{value.__name__} calls {min(lookups)}")
        elif isinstance(value, type) and hasattr(value, "act") and not _is_users(value.__module__):
            self.installed_controllers[value] = class_settings(value)
        return super().reducer_override(value)


def class_settings(kind: type) -> list[str]:
    """The constants and methods of a class's installed bases, which a user may have patched."""
    settings = []
    for base in (base for base in kind.__mro__[:-1] if not _is_users(base.__module__)):
        for name, value in sorted(vars(base).items()):
            if isinstance(value, FunctionType) and "annotate" not in name:
                settings.append(f"{base.__name__}.{name}={value.__module__}.{value.__qualname__}")
            elif isinstance(value, int | float | str | None) and not name.startswith("__"):
                settings.append(f"{base.__name__}.{name}={value!r}")
    return settings


@contextlib.contextmanager
def _users_modules_by_value() -> Iterator[None]:
    """By name, a worker would read their files, and miss what was changed at run time."""
    registered = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if _has_users_file(module) and module.__name__ == name and name not in registered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


@contextlib.contextmanager
def without_users_imports(what: str) -> Iterator[None]:
    """On a worker, refuse a job that imports a user's module, which they may have changed."""
    before = set(sys.modules)
    try:
        yield
    finally:
        imported = [
            name for name in set(sys.modules) - before if _has_users_file(sys.modules[name])
        ]
        for name in imported:
            del sys.modules[name]  # so that the next job's import is noticed too
    if imported:
        raise unsendable(what, f"it imports your module {min(imported)} as it runs")


def _is_users(module_name: Any) -> bool:
    module = sys.modules.get(module_name)
    return module is None or module_name == "__main__" or _has_users_file(module)


def _has_users_file(module: ModuleType) -> bool:
    path = getattr(module, "__dict__", {}).get("__file__")
    return isinstance(path, str) and _is_users_file(path)


@functools.cache
def _is_users_file(path: str) -> bool:
    """Whether it is Python code that is not installed."""
    folders = Path(path).resolve().parents
    is_installed = any(
        folder in _NOT_THE_USERS or folder.name in ("site-packages", "dist-packages")
        for folder in folders
    )
    return path.endswith(".py") and Path(path).is_file() and not is_installed
