"""The random generators that a whole process shares: those of `random`, NumPy and torch."""

import contextlib
import random
import sys
import threading
from collections.abc import Iterator

import numpy as np

# These generators and the warning filters belong to the process, so its threads must take turns.
PROCESS_LOCK = threading.RLock()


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
