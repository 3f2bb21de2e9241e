"""The random generators that a whole process shares: those of `random`, NumPy and torch."""

import contextlib
import importlib
import random
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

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


def global_states() -> list[Any]:
    """A value that changes with every draw from a global generator."""
    numpys: dict[str, Any] = np.random.get_state(legacy=False)  # noqa: NPY002
    words = [np.asarray(part).tobytes() for part in numpys.pop("state").values()]
    torch = sys.modules.get("torch")
    return [random.getstate(), numpys, words, torch and torch.get_rng_state().numpy().tobytes()]


def reduce_global_generator(value: Any) -> Any:
    """A pickle's recipe for the generator behind `random` or `np.random`, and otherwise None.

    A copy of one would neither be seeded for a job, nor show that it was used.
    """
    for module_name in ("random", "numpy.random"):
        if value is _global_generator(module_name):
            return _global_generator, (module_name,)
    return None


def _global_generator(module_name: str) -> Any:
    draw = importlib.import_module(module_name).random
    return getattr(draw, "__self__", draw)
