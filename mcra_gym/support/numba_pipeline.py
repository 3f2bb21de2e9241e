"""Shortens Numba's compilation, by leaving out the work whose result would never run.

`mcra_gym.support.jit` is its only user.
"""

from types import SimpleNamespace
from typing import Any

from numba.core import ir, ir_utils, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral
from numba.core.untyped_passes import IRProcessing

from mcra_gym.support.waiting import waiting

# These hooks are private to Numba. Without them, callees compile in its usual, slower way.
_HOOKS = ("_optimize_final_module", "_finalize_final_module", "_finalize_dynamic_globals")


@register_pass(mutates_CFG=False, analysis_only=False)
class _FoldSwitches(FunctionPass):  # type: ignore[misc]
    """Makes a constant of each argument that is a literal bool, so that dead branches go."""

    _name = "mcra_gym_fold_switches"

    def __init__(self) -> None:  # abstract in the base class
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in block.find_insts(ir.Assign):
                value = statement.value
                kind = state.args[value.index] if isinstance(value, ir.Arg) else None
                if isinstance(kind, types.BooleanLiteral):
                    statement.value = ir.Const(kind.literal_value, value.loc)
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


class KernelCompiler(CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_FoldSwitches, IRProcessing)
        passes.finalize()
        return [passes]


class _Unfinished(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """There is no machine code in which to store the function's Python environment."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class _CalleeCompiler(KernelCompiler):
    def compile_extra(self, function: Any) -> Any:
        if all(hasattr(JITCodeLibrary, hook) for hook in _HOOKS):
            self.state.library = _Unfinished(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _Callee(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Numba would compile anew for each whole number that a caller spells out."""
        plain = [unliteral(a) if isinstance(a, types.IntegerLiteral) else a for a in args]
        return super().get_call_template(tuple(plain), kws)


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A compiled function. For other kernels it is compiled only to LLVM's intermediate code.

    Numba would optimize it, wrap it for Python and make machine code of it, and then do so again
    within each caller above it.
    """

    def __init__(self, function: Any, local_types: Any, options: dict[str, Any]) -> None:
        options = options | {"nopython": True, "no_cfunc_wrapper": True}
        super().__init__(function, local_types, options, pipeline_class=KernelCompiler)
        bare = options | {"no_cpython_wrapper": True}
        self._callee = _Callee(function, local_types, bare, pipeline_class=_CalleeCompiler)

    @waiting("compiling a kernel, once")
    def compile(self, signature: Any) -> Any:
        return super().compile(signature)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._callee)
