"""How this package compiles with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from mcra_gym.support.checks import warn
from mcra_gym.support.dispatcher import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])

# One element of a structured array. Compiled code reads and writes its fields in place.
Record = Any

# Serial and without the GIL: parallel kernels upset torch's threads and forked workers.
_OPTIONS = {"nogil": True, "error_model": "numpy"}

if numba.config.DISABLE_JIT:  # the dispatcher says why
    warn("NUMBA_DISABLE_JIT applies to your own functions; mcra-gym's kernels only run compiled")


def record_type(**fields: str | np.dtype[np.void]) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, so that it needs no reference counting."""
    return _compile(function, _nrt=False)


def inline(function: Function) -> Function:
    """Compile a kernel on a hot path into each of its callers."""
    return _compile(function, _nrt=False, forceinline=True)


def outline(function: Function) -> Function:
    """Compile a large kernel once. Any other is copied into an `inline` caller, call by call."""
    return _compile(function, _nrt=False, forceinline=False)


def allocating(function: Function) -> Function:
    """Compile a function that makes arrays. A kernel may call it, if it returns none of them."""
    return _compile(function, _nrt=True, forceinline=False)


def entry_point(function: Function, *arguments: Any) -> Function:
    """The machine code of `function` for arguments of exactly these types.

    It skips Numba's type dispatch, which costs more than a slot does, and with it every check.
    It does not tell named tuples by their classes either, so a sample of a subclass compiles that
    subclass's switches in, for any tuple with the same fields.
    """
    signature = tuple(map(numba.typeof, arguments))
    return cast(Function, cast(Any, function).compile(signature))


def _compile(function: Function, **private_options: bool) -> Function:
    return cast(Function, Kernel(function, {}, _OPTIONS | private_options))
