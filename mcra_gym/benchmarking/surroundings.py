"""What a controller can reach without holding it: the global generators, and files."""

import contextlib
import functools
import os
import random
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from mcra_gym.benchmarking.origins import file_digest, is_installed

Files = dict[str, str | None]  # each path's digest, or None if there was no such file

_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/")
_CACHE_SUFFIXES = (".nbi", ".nbc")  # Numba's
_files_read: ContextVar[Files | None] = ContextVar("files_read", default=None)


@contextlib.contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed the generators of `random`, NumPy and torch, and then give the caller's back."""
    word = int(np.random.SeedSequence([seed, 1]).generate_state(1)[0])
    with contextlib.ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
        random.seed(word)
        np.random.seed(word)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(word)
        yield


@contextlib.contextmanager
def recording_files() -> Iterator[Files]:
    """Yield a record of the user's files that Python opens for reading in this block."""
    _listen()
    files: Files = {}
    token = _files_read.set(files)
    try:
        yield files
    finally:
        _files_read.reset(token)


def are_unchanged(files: Files) -> bool:
    return all(file_digest(path) == digest for path, digest in files.items())


@functools.cache
def _listen() -> None:
    sys.addaudithook(_note_file)  # a hook cannot be removed, so there is only ever one


def _note_file(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or (files := _files_read.get()) is None:
        return
    name, _, flags = arguments
    if isinstance(name, int) or flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL):
        return
    path = os.fsdecode(name)
    if path in files or path.startswith(_SYSTEM_FOLDERS) or path.endswith(_CACHE_SUFFIXES):
        return
    is_name_lookup = path in sys.path or ".egg-info" in path
    if not (is_installed(path) or is_name_lookup):
        files[path] = None  # first, since taking the digest opens the file too
        files[path] = file_digest(path)
