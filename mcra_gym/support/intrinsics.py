"""Operations written as LLVM instructions. Only compiled code can call them."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite.ir import FunctionType  # type: ignore[import-untyped]
from numba.core.cgutils import raw_memmove
from numba.extending import intrinsic


def _count_bits(context: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, values: builder.ctpop(values[0])


def _as_computed(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Assembly of no instructions, whose result is in the register of its argument."""
        kind = values[0].type
        return builder.asm(FunctionType(kind, [kind]), "", "=r,0", values, side_effect=False)

    return word(word), generate


def _move(context: Any, target: Any, source: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        to, start = (
            context.make_array(signature.args[n])(context, builder, values[n]) for n in (0, 1)
        )
        raw_memmove(builder, to.data, start.data, values[2], source.dtype.bitwidth // 8)

    fits = target.dtype == source.dtype and target.layout == source.layout == "C"
    return (numba.void(target, source, numba.int64), generate) if fits else None


# count_bits(word) is the number of ones in a 64-bit integer.
count_bits: Callable[[int], int] = intrinsic(_count_bits)

# as_computed(word) is the word itself, but the optimizer cannot see how it came about. It would
# otherwise regroup the sums of the random generator, which slows a loop of draws by half.
as_computed: Callable[[np.uint64], np.uint64] = intrinsic(_as_computed)

# move(target, source, count) copies the first entries between vectors that may overlap.
move: Callable[[Any, Any, int], None] = intrinsic(_move)
