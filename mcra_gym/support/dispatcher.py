"""A compiled function whose cached machine code is keyed by a hash of the package's source.

Numba's own cache misses changes to callees and constants, and can pair a key with the wrong file.
This module builds on Numba's private parts, which is why Numba's version has a ceiling.
"""

import contextlib
import gc
import hashlib
import pickle
import sys
from collections.abc import Iterator
from functools import cache, cached_property
from types import FunctionType
from typing import Any

import llvmlite  # type: ignore[import-untyped]
import numba
import numpy as np
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature
from numba.core.types import Dispatcher, IntegerLiteral

from mcra_gym.support import cache_folder
from mcra_gym.support.numba_pipeline import CalleeCompiler, KernelCompiler
from mcra_gym.support.storage import source_digest
from mcra_gym.support.waiting import waiting

SOURCE_DIGEST = source_digest()  # of the code that this process imports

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


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """Python calls this object. Compiled code calls a `_Callee` of the same function."""

    def __init__(self, function: Any, local_types: Any, options: dict[str, Any]) -> None:
        options = options | {"nopython": True, "no_cfunc_wrapper": True}
        super().__init__(function, local_types, options, pipeline_class=KernelCompiler)
        if function.__module__.startswith("mcra_gym."):  # the hash covers no other code
            self._cache = _Cache(function)

    @waiting("compiling a kernel, once")
    def compile(self, signature: Any) -> Any:
        with _jit_enabled(), _garbage_collection_paused():
            return super().compile(signature)

    @property
    def _numba_type_(self) -> Any:
        return Dispatcher(self._callee)

    @cached_property
    def _callee(self) -> "_Callee":
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return _Callee(self.py_func, self.locals, options, CalleeCompiler)


class _Callee(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Numba would compile anew for each whole number that a caller spells out."""
        general = [each.literal_type if isinstance(each, IntegerLiteral) else each for each in args]
        return super().get_call_template(tuple(general), kws)


class _Cache:
    """What a dispatcher asks before and after it compiles. A failure only costs a compilation."""

    cache_path = None

    def __init__(self, function: FunctionType) -> None:
        self._name = f"{function.__module__}.{function.__name__}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            context.refresh()
            if content := cache_folder.read(self._key(signature, context)):
                compiled = CompileResult._rebuild(context, *pickle.loads(content))
                # The key knows a named tuple only by its name, which two classes may share.
                if compiled.signature.args == tuple(normalize_signature(signature)[0]):
                    return compiled
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            holds_addresses = compiled.library.has_dynamic_globals or compiled.lifted
            # After an edit, a module that was imported since may not be what the key says.
            if source_digest() == SOURCE_DIGEST and not holds_addresses:
                key = self._key(signature, compiled.target_context)
                cache_folder.write(key, dumps(compiled._reduce()))

    def flush(self) -> None:
        """`recompile` asks for this, but no file can be out of date."""

    def _key(self, signature: Any, context: Any) -> str:
        settings = [getattr(numba.config, name, None) for name in _SETTINGS]
        parts = SOURCE_DIGEST, signature, settings, context.codegen().magic_tuple(), _VERSIONS
        return f"{self._name}-{hashlib.sha256(repr(parts).encode()).hexdigest()[:32]}"


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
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
