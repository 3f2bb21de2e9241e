"""How this package compiles with Numba.

The quick way, with a cache on disk, needs Numba's private parts. If one of them is missing, every
kernel is a plain `numba.njit` function, which gives the same numbers more slowly.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from mcra_gym.support.checks import InputError, warn

Function = TypeVar("Function", bound=Callable[..., Any])

# One element of a structured array. Compiled code reads and writes its fields in place.
Record = Any

# Serial and without the GIL: parallel kernels upset torch's threads and forked workers.
_OPTIONS = {"nogil": True, "error_model": "numpy"}

try:
    from mcra_gym.support import intrinsics
    from mcra_gym.support.dispatcher import Kernel

    Kernel(lambda: None, {}, _OPTIONS)  # its base class may have come to take other arguments
    _IS_PLAIN = False
except (ImportError, AttributeError, KeyError, TypeError) as error:
    _IS_PLAIN = True
    if numba.config.DISABLE_JIT:
        raise InputError("mcra-gym's kernels only run compiled: unset NUMBA_DISABLE_JIT") from None
    warn(
        f"mcra-gym compiles slowly and anew in each process, since Numba {numba.__version__} "
        f"lacks a part that it uses ({str(error)[:100]}): upgrade mcra-gym, or use an older Numba",
        RuntimeWarning,
    )

if numba.config.DISABLE_JIT:  # `dispatcher.jit_enabled` says why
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
    A bool is a switch: its value is compiled in, and the code that it turns off is left out.
    """
    if _IS_PLAIN:
        return cast(Function, _converting_numbers(function, arguments))
    signature = tuple(
        numba.types.literal(argument) if isinstance(argument, bool) else numba.typeof(argument)
        for argument in arguments
    )
    return cast(Function, cast(Any, function).compile(signature))


def _converting_numbers(function: Callable[..., Any], examples: tuple[Any, ...]) -> Any:
    """`function`, taking each number as the type of its example, as machine code would."""

    def call(*arguments: Any) -> Any:
        pairs = zip(map(type, examples), arguments, strict=True)
        return function(*(kind(value) if kind in (int, float) else value for kind, value in pairs))

    return call


def _compile(function: Function, **private_options: bool) -> Function:
    if _IS_PLAIN:
        return cast(Function, numba.njit(**_OPTIONS)(function))
    return cast(Function, Kernel(function, {}, _OPTIONS | private_options))


def _count_bits(word: int) -> int:
    count = 0
    while word:
        word &= word - 1
        count += 1
    return count


def _move(target: Any, source: Any, count: int) -> None:
    entries = source[:count].copy()
    for place in range(count):
        target[place] = entries[place]


# count_bits(word) is the number of ones in a 64-bit integer. It is for compiled code only.
count_bits: Callable[[int], int] = kernel(_count_bits) if _IS_PLAIN else intrinsics.count_bits

# as_computed(word) is the word itself, but the optimizer cannot see how it came about. It would
# otherwise regroup the sums of the random generator, which slows a loop of draws by half.
as_computed: Callable[[np.uint64], np.uint64] = (
    kernel(lambda word: word) if _IS_PLAIN else intrinsics.as_computed
)

# move(target, source, count) copies the first entries between vectors that may overlap.
move: Callable[[Any, Any, int], None] = allocating(_move) if _IS_PLAIN else intrinsics.move
