"""Gives each job its own copy of a user's object, as it was at the call, on whichever worker."""

import contextlib
import pickle
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mcra_gym.benchmarking.origins import class_settings, is_users_file
from mcra_gym.benchmarking.picklers import CopyFailure, copy_sharing_code, pickle_with_code


class Snapshot:
    """An object together with the user's classes, functions and globals that it refers to."""

    def __init__(self, original: Any) -> None:
        self._original = original
        self._pickled: bytes | None = None
        with contextlib.suppress(Exception):  # it holds an open file, a lock or the like
            pickled, installed = pickle_with_code(original)
            self._installed = pickle.dumps({kind: class_settings(kind) for kind in installed})
            self._pickled = pickled

    @property
    def can_be_sent(self) -> bool:
        return self._pickled is not None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_original": None}

    def copy(self, share_code: bool = False) -> Any:
        """A copy that shares nothing with the original, where that is possible.

        Otherwise, or with `share_code`, it shares the original's code and whatever does not
        pickle. Only the caller's process can make such a copy.
        """
        if self._pickled and not share_code:
            with contextlib.suppress(Exception):
                installed = pickle.loads(self._installed)
                if all(class_settings(kind) == known for kind, known in installed.items()):
                    return pickle.loads(self._pickled)
        if self._original is None:
            raise CopyFailure
        return copy_sharing_code(self._original)


@contextlib.contextmanager
def without_users_imports() -> Iterator[None]:
    """For a worker: fail if a module of the user's was imported by name meanwhile.

    Its file may differ from the module that the user holds, which they may have changed since.
    """
    before = set(sys.modules)
    try:
        yield
    finally:
        imported = [name for name in set(sys.modules) - before if _has_users_file(name)]
        for name in imported:
            del sys.modules[name]  # so that the next job's import is noticed too
    if imported:
        raise CopyFailure


def _has_users_file(module_name: str) -> bool:
    path = getattr(sys.modules[module_name], "__dict__", {}).get("__file__")
    return isinstance(path, str) and is_users_file(path) and Path(path).is_file()
