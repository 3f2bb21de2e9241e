"""How this package compiles with Numba."""

import contextlib
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numba.extending
import numpy as np
from numba.core import cgutils
from numba.core.caching import FunctionCache

from mcra_gym.support.numba_pipeline import Kernel
from mcra_gym.support.storage import source_files

Function = TypeVar("Function", bound=Callable[..., Any])

# One element of a structured array. Compiled code reads and writes its fields in place.
Record = Any


def record_type(**fields: str | np.dtype[np.void]) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, so that it needs no reference counting."""
    return _compile(function, _nrt=False)


def inline(function: Function) -> Function:
    """Compile a kernel on a hot path into each of its callers."""
    return _compile(function, _nrt=False, forceinline=True)


def allocating(function: Function) -> Function:
    """Compile a function that makes arrays."""
    return _compile(function)


def entry_point(function: Function, *arguments: Any) -> Function:
    """The machine code of `function` for arguments of exactly these types.

    It skips Numba's type dispatch, which costs more than a slot does, and with it every check.
    A bool is a switch: its value is compiled in, and the code that it turns off is left out.
    """
    signature = tuple(
        numba.types.literal(argument) if isinstance(argument, bool) else numba.typeof(argument)
        for argument in arguments
    )
    return cast(Function, cast(Any, function).compile(signature))


def _count_bits(context: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, values: builder.ctpop(values[0])


# The processor's population count, for compiled code only.
count_bits = cast(Callable[[int], int], numba.extending.intrinsic(_count_bits))


def _move(context: Any, target: Any, source: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        to, start = (
            context.make_array(signature.args[n])(context, builder, values[n]) for n in (0, 1)
        )
        cgutils.raw_memmove(builder, to.data, start.data, values[2], source.dtype.bitwidth // 8)

    fits = target.dtype == source.dtype and target.layout == source.layout == "C"
    return (numba.void(target, source, numba.int64), generate) if fits else None


# move(target, source, count) copies entries between arrays that may overlap, as whole vectors.
move = cast(Callable[[Any, Any, int], None], numba.extending.intrinsic(_move))


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """A full disk or a damaged file costs a compilation, and nothing more."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if compiled := super().load_overload(signature, context):
                return compiled
        except Exception:  # a damaged pickle can raise anything
            self._forget()
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            self._forget()

    def _forget(self) -> None:
        """Empty the index, so that it heals and never points to the wrong code."""
        with contextlib.suppress(OSError):
            self.flush()


@cache
def _announce_compiling() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("mcra-gym is compiling for its first use, which takes some seconds", file=sys.stderr)


def _compile(function: Function, **options: bool) -> Function:
    # Numba's cache misses edits to a callee in another file, but is keyed by this name.
    function.__qualname__ += f"_{_source_digest()}"
    # Serial and without the GIL: parallel kernels upset torch's threads and forked workers.
    compiled: Any = Kernel(function, {}, {"nogil": True, "error_model": "numpy", **options})
    with contextlib.suppress(RuntimeError, OSError):  # no writable cache folder
        compiled._cache = _OptionalCache(function)
    return cast(Function, compiled)


@cache
def _source_digest() -> str:
    """A hash of every source file that holds compiled code."""
    compiled = (text for text in source_files() if __name__.encode() in text)
    return hashlib.sha256(b"".join(compiled)).hexdigest()[:8]
