"""How kernels, and the functions that they call, are compiled.

A new user waits for this. Numba's own way takes twice as long, mostly over work that only code with
arrays, containers or scalar loops gains from.
"""

import functools
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.types.misc import VarArg, unliteral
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

    def builder(self) -> Any:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization, options.slp_vectorization = True, False
        return llvm.create_pass_builder(self.codegen._tm, options)

    def _optimize_functions(self, module: Any) -> None:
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

    def optimise(self, module: Any) -> None:
        builder = self.builder()
        builder.getModulePassManager().run(module, builder)


class _Vectorised(_Kernel):
    def optimise(self, module: Any) -> None:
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
        def define_pipelines(self) -> list[Any]:
            (pipeline,) = super().define_pipelines()
            pipeline.passes = [p for p in pipeline.passes if p[0].__name__ not in library.idle]
            pipeline.finalize()
            return [pipeline]

        def compile_extra(self, function: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    return Lean


def _helper(
    inline: bool = False, fastmath: set[str] | bool = False
) -> Callable[[Function], Function]:
    """Like `numba.njit`, but with no machine code, and no new version for each constant given."""
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model, flags.forceinline, flags.fastmath = "numpy", inline, fastmath

    def decorate(function: Function) -> Function:
        @functools.cache
        def compiled(kinds: tuple[Any, ...]) -> Any:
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

            def generic(self, kinds: tuple[Any, ...], _: Any) -> Any:
                return compiled(tuple(map(unliteral, kinds))).signature

        @lower_builtin(function, VarArg(types.Any))
        def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            callee = compiled(signature.args)
            context.add_linking_libs([callee.library])
            return context.call_internal(builder, callee.fndesc, signature, args)

        infer_global(function, types.Function(Typing))
        return function

    return decorate


step = _helper()
inlined = _helper(inline=True)

# LLVM vectorises a sum only if it may reorder it, and a minimum only if there is no NaN.
reordered = _helper(fastmath={"reassoc"})
finite = _helper(fastmath={"nnan", "nsz", "ninf"})

_by_hand: set[Function] = set()


def vectorised(function: Function) -> Function:
    """Marks a kernel whose hot loops are all written with vector.py, for LLVM to leave alone."""
    _by_hand.add(function)
    return function


def as_kernel(function: Function) -> Any:
    library = _Vectorised if function in _by_hand else _Kernel
    return numba.njit(
        function,
        pipeline_class=_compiler(library),
        nogil=True,
        error_model="numpy",
        no_cfunc_wrapper=True,
        _nrt=False,
    )
