"""Stable-Baselines3 seeds and draws from the generators that the whole process shares."""

import contextlib
import random
import threading
from collections.abc import Iterator

import numpy as np

from mcra_gym.support import checks

_TURN = threading.RLock()


@contextlib.contextmanager
def borrowed_generators() -> Iterator[None]:
    """Lend `random`, NumPy's and torch's generators to one thread, and put them back after."""
    with _TURN:
        python_state, numpy_state = random.getstate(), np.random.get_state(legacy=False)  # noqa: NPY002
        try:
            with checks.optional_module("torch", "train").random.fork_rng(devices=[]):
                yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002
