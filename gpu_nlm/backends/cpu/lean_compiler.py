"""Compiles in half the time of Numba's own way, by overriding private parts of it.

A new user waits for this. What is left out is work that only code with arrays, containers or scalar
loops gains from. decorators.py uses this only with versions of Numba that it has been tested on.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import compiler, types
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target
from numba.core.types.misc import VarArg, unliteral
from numba.core.typing import Signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

Function = Callable[..., Any]

_IDLE_PASSES = frozenset(
    {
        "WithLifting",
        "InlineClosureLikes",
        "RewriteSemanticConstants",
        "RewriteDynamicRaises",
        "MakeFunctionToJitFunction",
        "InlineInlinables",
        "FindLiterallyCalls",
        "LiteralUnroll",
        "LiteralPropagationSubPipelinePass",
        "ReconstructSSA",
        "InlineOverloads",
        "NopythonRewrites",
    }
)
"""For closures, `with`, `raise`, whole arrays and names that change type. Kernels have none."""


class _Library(JITCodeLibrary):
    idle = _IDLE_PASSES

    def builder(self) -> llvm.PassBuilder:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization, options.slp_vectorization = True, False
        return llvm.create_pass_builder(self.codegen._tm, options)

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        module.data_layout = self.codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self.builder())


class _ForLinking(_Library):
    """Code that is only ever linked into a kernel. Nothing would call its own machine code."""

    idle = _IDLE_PASSES | {"DeadBranchPrune", "GenericRewrites"}

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Kernel(_Library):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"
        self.optimise(self._final_module)

    def optimise(self, module: llvm.ModuleRef) -> None:
        builder = self.builder()
        builder.getModulePassManager().run(module, builder)


class _Vectorised(_Kernel):
    def optimise(self, module: llvm.ModuleRef) -> None:
        """This unrolls the loops of a constant length, and no others."""
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_ipsccp_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(module, self.builder())
        for function in module.functions:
            if not function.is_declaration:
                builder = self.builder()
                builder.getFunctionPassManager().run(function, builder)


def _compiler(library: type[_Library]) -> type[compiler.Compiler]:
    class Lean(compiler.Compiler):
        def define_pipelines(self) -> list[object]:
            (pipeline,) = super().define_pipelines()
            pipeline.passes = [p for p in pipeline.passes if p[0].__name__ not in library.idle]
            pipeline.finalize()
            return [pipeline]

        def compile_extra(self, function: Function) -> compiler.CompileResult:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    return Lean


def helper(
    inline: bool = False, fastmath: set[str] | bool = False
) -> Callable[[Function], Function]:
    """Like `numba.njit`, but with no machine code, and no new version for each constant given."""
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model, flags.forceinline, flags.fastmath = "numpy", inline, fastmath

    def decorate(function: Function) -> Function:
        @functools.cache
        def compiled(kinds: tuple[types.Type, ...]) -> compiler.CompileResult:
            contexts = cpu_target.typing_context, cpu_target.target_context
            return compiler.compile_extra(
                *contexts,
                function,
                kinds,
                None,
                flags.copy(),
                {},
                pipeline_class=_compiler(_ForLinking),
            )

        class Typing(AbstractTemplate):
            key = staticmethod(function)

            def generic(self, kinds: tuple[types.Type, ...], _: object) -> Signature:
                return compiled(tuple(map(unliteral, kinds))).signature

        @lower_builtin(function, VarArg(types.Any))
        def call(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
        ) -> ir.Value:
            callee = compiled(signature.args)
            context.add_linking_libs([callee.library])
            return context.call_internal(builder, callee.fndesc, signature, args)

        infer_global(function, types.Function(Typing))
        return function

    return decorate


def as_kernel(function: Function, by_hand: bool, cache: bool) -> Dispatcher:
    kernel = numba.njit(
        function,
        pipeline_class=_compiler(_Vectorised if by_hand else _Kernel),
        nogil=True,
        error_model="numpy",
        no_cfunc_wrapper=True,
        _nrt=False,
    )
    if cache:
        kernel._cache = _QuickCache(function)
    return kernel


class _QuickCache(FunctionCache):
    """Numba's cache, less its first step, which imports the whole compiler and SciPy.

    That would be a third of a short run. These kernels call none of Numba's run-time library, so
    their machine code needs nothing from it.
    """

    def load_overload(self, signature: Signature, context: BaseContext) -> object:
        with contextlib.suppress(PermissionError):  # Another user's files.
            return super().load_overload(signature, context.subtarget(refresh=lambda: None))
        return None
