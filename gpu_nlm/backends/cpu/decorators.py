"""How the functions that kernels call are compiled."""

from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _ForLinking(JITCodeLibrary):
    """Code that is only ever linked into a kernel, and optimised there.

    Numba would also optimise each function by itself and make machine code of it, which nothing
    calls. That is a fifth of a first run.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        with_bodies = self._final_module.clone()  # type: ignore[has-type]
        for function in self._final_module.functions:  # type: ignore[has-type]
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()
        self._final_module = with_bodies


class _Compiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


_INNER = {
    "pipeline_class": _Compiler,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}

step = numba.njit(**_INNER)
inlined = numba.njit(forceinline=True, **_INNER)

# LLVM vectorises a sum only if it may reorder it, and a minimum only if there is no NaN.
reordered = numba.njit(fastmath={"reassoc"}, **_INNER)
finite = numba.njit(fastmath={"nnan", "nsz", "ninf"}, **_INNER)
