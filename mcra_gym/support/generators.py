"""The random generators that a whole process shares: those of `random`, NumPy and torch."""

import contextlib
import ctypes
import random
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

# These generators and the warning filters belong to the process, so its threads must take turns.
PROCESS_LOCK = threading.RLock()

_ATTEMPTS = 4

Result = TypeVar("Result")


class GlobalGeneratorError(Exception):
    """Code drew from a global generator, or seeded one."""


@contextlib.contextmanager
def borrowed_generators(seed: int | None = None) -> Iterator[None]:
    """Lend the global generators to one thread, seeded if asked, and restore their states after."""
    with PROCESS_LOCK, contextlib.ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            restore.callback(torch.set_rng_state, torch.get_rng_state())
        if seed is not None:
            hashed = int(np.random.SeedSequence([seed, 1]).generate_state(1)[0])
            random.seed(hashed)
            np.random.seed(hashed)  # noqa: NPY002
            if torch:
                torch.default_generator.manual_seed(hashed)
        yield


def without_global_generators(action: Callable[[], Result]) -> Result:
    """The result of `action`, or a `GlobalGeneratorError` if it uses one.

    Another thread may draw meanwhile, so the action is repeated before it is blamed.
    """
    for _ in range(_ATTEMPTS):
        before = global_states()
        result = action()
        if global_states() == before:
            return result
        # An action that seeds a generator would otherwise leave it as the next attempt found it.
        random.random()
        np.random.random()  # noqa: NPY002
    raise GlobalGeneratorError


def global_states() -> list[bytes]:
    """A value that changes with every draw from a global generator."""
    behind_functions = [cast(Any, draw).__self__ for draw in (random.random, np.random.rand)]
    states = [_fields_of(each) for each in (*behind_functions, np.random.get_bit_generator())]
    if torch := sys.modules.get("torch"):
        states.append(torch.get_rng_state().numpy().tobytes())
    return states


def _fields_of(generator: object) -> bytes:
    """Its state, read in place, since `getstate` takes longer than a receiver's whole slot."""
    header = object.__basicsize__
    return ctypes.string_at(id(generator) + header, type(generator).__basicsize__ - header)
