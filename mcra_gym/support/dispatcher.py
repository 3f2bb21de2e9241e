"""A compiled function whose cached machine code is keyed by all that went into it.

Numba's own cache misses changes to callees and constants, and can pair a key with the wrong file.
This module builds on Numba's private parts, and fails to import if one of them is missing.
"""

import contextlib
import gc
import pickle
import re
import sys
import weakref
from collections.abc import Iterator
from functools import cache
from types import FunctionType
from typing import Any

import llvmlite  # type: ignore[import-untyped]
import numba
import numpy as np
from numba.core.compiler import CompileResult, Flags
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature
from numba.core.types import Dispatcher, IntegerLiteral

from mcra_gym.support import cache_folder
from mcra_gym.support.code_digest import Reach, code_digest, is_library, values_read
from mcra_gym.support.numba_pipeline import callee_compiler, kernel_compiler, pipeline_code
from mcra_gym.support.waiting import waiting

# Those of Numba's settings that change the machine code.
_SETTINGS = (
    "BOUNDSCHECK",
    "DEBUG_JIT",
    "DEBUG_NRT",
    "DEBUGINFO_DEFAULT",
    "ENABLE_AVX",
    "EXTEND_VARIABLE_LIFETIMES",
    "LLVM_REFPRUNE_FLAGS",
    "LLVM_REFPRUNE_PASS",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
    "USING_SVML",
)
_VERSIONS = sys.version, numba.__version__, llvmlite.__version__, np.__version__

# Numba raises here if it no longer knows one of the undocumented options that kernels are given.
CPUDispatcher.targetdescr.options.parse_as_flags(
    Flags(),
    dict.fromkeys(("_nrt", "forceinline", "no_cfunc_wrapper", "no_cpython_wrapper"), False),
)

_first_digests: weakref.WeakKeyDictionary[Any, str | None] = weakref.WeakKeyDictionary()


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """Python calls this object. Compiled code calls a `_Callee` of the same function."""

    def __init__(self, function: Any, local_types: Any, options: dict[str, Any]) -> None:
        options = options | {"nopython": True, "no_cfunc_wrapper": True}
        super().__init__(function, local_types, options, pipeline_class=kernel_compiler)
        self._cache = _Cache(function, options)
        self._callees: dict[str | None, _Callee] = {}

    @waiting("compiling a kernel, once")
    def compile(self, signature: Any) -> Any:
        with jit_enabled(), _garbage_collection_paused():
            return super().compile(signature)

    @property
    def _numba_type_(self) -> Any:
        """Each state of the code has its own callee, so none outlives a patch or its undoing."""
        digest = _reach(self.py_func, self.targetoptions).digest
        if digest not in self._callees:
            options = self.targetoptions | {"no_cpython_wrapper": True}
            self._callees[digest] = _Callee(self.py_func, self.locals, options, callee_compiler)
        return Dispatcher(self._callees[digest])


class _Callee(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Numba would compile anew for each whole number that a caller spells out."""
        general = [each.literal_type if isinstance(each, IntegerLiteral) else each for each in args]
        return super().get_call_template(tuple(general), kws)


class _Cache:
    """What a dispatcher asks before and after it compiles. A failure only costs a compilation."""

    cache_path = None

    def __init__(self, function: FunctionType, options: dict[str, Any]) -> None:
        self._function, self._options = function, options
        self._keys_before: dict[Any, str | None] = {}

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            context.refresh()
            key = self._keys_before[signature] = self._key(signature, context)
            if key and (content := cache_folder.read(key)):
                compiled = CompileResult._rebuild(context, *pickle.loads(content))
                # A class defined in a script is unpickled as another class, which would not fit.
                if compiled.signature.args == tuple(normalize_signature(signature)[0]):
                    return compiled
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            key = self._key(signature, compiled.target_context)
            is_unchanged = key == self._keys_before.pop(signature)
            holds_addresses = compiled.library.has_dynamic_globals or compiled.lifted
            if key and is_unchanged and not holds_addresses:
                cache_folder.write(key, dumps(compiled._reduce()))

    def flush(self) -> None:
        """`recompile` asks for this, but no file can be out of date."""

    def _key(self, signature: Any, context: Any) -> str | None:
        """None for a kernel whose machine code may depend on more than the digest covers."""
        reach = _reach(self._function, self._options)
        if reach.digest is None or not _is_compiled_afresh(self._function, reach):
            return None
        name = f"{self._function.__module__}.{self._function.__qualname__}"
        processor = context.codegen().magic_tuple()
        digest = code_digest((name, reach.digest, signature, processor, _VERSIONS))
        label = re.sub(r"[^\w.]", "", name, flags=re.ASCII)[-60:]
        return digest and f"{label}-{digest[:32]}"


def _reach(function: FunctionType, options: dict[str, Any]) -> Reach:
    settings = [repr(getattr(numba.config, name, None)) for name in _SETTINGS]
    machinery = [*pipeline_code(), _Callee.get_call_template.__code__]
    return Reach((function, sorted(options.items()), settings, machinery))


def _is_compiled_afresh(function: FunctionType, reach: Reach) -> bool:
    """Whether all that `function` calls is sure to be compiled from its present code.

    Numba keeps what it has once made of an intrinsic, an `njit` function or an overloaded one.
    """
    if not all(isinstance(each, Kernel) for each in reach.compiled):
        return False
    for caller in (function, *(each.py_func for each in reach.compiled)):
        for value in values_read(caller):
            if isinstance(value, FunctionType) and not is_library(value.__module__):
                return False
    digests = {intrinsic: code_digest(intrinsic) for intrinsic in reach.intrinsics}
    return all(_first_digests.setdefault(each, now) == now for each, now in digests.items())


@contextlib.contextmanager
def jit_enabled() -> Iterator[None]:
    """Lets Numba compile meanwhile, even under NUMBA_DISABLE_JIT.

    Python would give other numbers for a kernel: its integers do not wrap around, NumPy's bools
    do not add up, and `math` raises where compiled code goes on with an infinity.
    """
    with global_compiler_lock:
        was_disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = was_disabled


@contextlib.contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Numba makes millions of objects, and searching them would take a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def _announce_compiling() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("mcra-gym is compiling for its first use, which takes some seconds", file=sys.stderr)
