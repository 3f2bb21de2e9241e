"""Shortens Numba's compilation, by leaving out the work whose result would never run.

Numba would optimize each called function, wrap it for Python and make machine code of it, and
then do so again within each of its callers. Here a callee is compiled only to LLVM's intermediate
code, the branches that a switch turns off are never compiled, and passes with nothing to do are
left out.
"""

import uuid
from types import CodeType, SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir import Arg, Assign, Expr, Global
from numba.core.ir_utils import build_definitions, get_definition, guard
from numba.core.types.containers import BaseNamedTuple
from numba.core.untyped_passes import IRProcessing


@register_pass(mutates_CFG=False, analysis_only=False)
class _FoldClassAttributes(FunctionPass):  # type: ignore[misc]
    """Makes a constant of each class attribute that is read from a named tuple argument.

    Numba types a named tuple by its class. So a subclass can turn a branch off with a flag, or name
    the kernel to call, and no function has to hand that choice down.
    """

    _name = "mcra_gym_fold_class_attributes"

    def __init__(self) -> None:  # abstract in the base class
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        for block in state.func_ir.blocks.values():
            for statement in block.find_insts(Assign):
                read = statement.value
                owner = _type_of(read.value, state) if _is_attribute(read) else None
                if isinstance(owner, BaseNamedTuple) and read.attr not in owner.fields:
                    constant = getattr(owner.instance_class, read.attr)
                    statement.value = Global(read.attr, constant, read.loc)
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        return True


def _is_attribute(value: Any) -> bool:
    return isinstance(value, Expr) and value.op == "getattr"


def _type_of(variable: Any, state: Any) -> Any:
    """That of an argument or of its field, however deep. Otherwise None."""
    source = guard(get_definition, state.func_ir, variable)
    if isinstance(source, Arg):
        return state.args[source.index]
    owner = _type_of(source.value, state) if _is_attribute(source) else None
    if isinstance(owner, BaseNamedTuple) and source.attr in owner.fields:
        return owner[owner.fields.index(source.attr)]
    return None


class _Library(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """Only lightly, since all are optimized in full once they are linked into a kernel."""
        module.data_layout = self._codegen._data_layout
        try:
            for function in module.functions:
                if not function.is_declaration:
                    passes, builder = self._codegen._function_pass_manager(opt=1)
                    passes.run(function, builder)
        except TypeError:  # an older Numba has LLVM's earlier pass manager, with other arguments
            super()._optimize_functions(module)


class KernelCompiler(CompilerBase):  # type: ignore[misc]
    """The `pipeline_class` for a kernel that Python calls."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self._new_library(
            self.state.targetctx.codegen(), function.__qualname__
        )
        return super().compile_extra(function)

    def _new_library(self, codegen: Any, name: str) -> Any:
        library = _Library(codegen, name)
        library.enable_object_caching()
        return library

    def define_pipelines(self) -> list[Any]:
        # Numba numbers its symbols from 1 in each process. Kernels cached by two processes could
        # then use one symbol for different code, and the linker would keep only the first.
        self.state.func_id.unique_id = uuid.uuid4().int >> 64
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        constants = self.state.func_id.code.co_consts
        if not any(isinstance(each, CodeType) for each in constants):
            # These serve nested functions, `with`, and Numba's inlining and unrolling on request.
            idle = ["inline_closure_likes", "make_function_op_code_to_jit_function", "with_lifting"]
            idle += ["inline_inlinables", "find_literally", "literal_unroll", "LiteralPropagation"]
            passes.passes = [each for each in passes.passes if each[0].name() not in idle]
        passes.add_pass_after(_FoldClassAttributes, IRProcessing)
        passes.finalize()
        return [passes]


class _IntermediateCode(_Library):
    """A library that is only linked into others, so it is neither optimized nor assembled."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    @property
    def codegen(self) -> Any:
        """There is no machine code in which to store the function's Python environment."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class CalleeCompiler(KernelCompiler):
    """The `pipeline_class` for a kernel that compiled code calls."""

    def _new_library(self, codegen: Any, name: str) -> Any:
        return _IntermediateCode(codegen, name)
