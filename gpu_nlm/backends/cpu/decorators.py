"""How kernels, and the functions that they call, are compiled.

With a version of Numba that lean_compiler.py has been tested on, that does it. With any other, or
if it cannot be loaded, only Numba's public decorators are used. They take longer, once.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numba
from numba.core.dispatcher import Dispatcher
from numba.extending import register_jitable

from . import compiling

Function = Callable[..., Any]


def _lean_compiler() -> ModuleType | None:
    oldest, newest = compiling.TESTED_NUMBA
    if not oldest <= tuple(numba.version_info.short) <= newest:
        return None
    try:
        from . import lean_compiler
    except (ImportError, AttributeError, TypeError):
        return None
    return lean_compiler


_lean = _lean_compiler()


def _helper(
    inline: bool = False, fastmath: set[str] | bool = False
) -> Callable[[Function], Function]:
    if _lean:
        return _lean.helper(inline, fastmath)
    return register_jitable(error_model="numpy", forceinline=inline, fastmath=fastmath)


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


def as_kernel(function: Function, cache: bool) -> Dispatcher:
    """With `cache`, this raises RuntimeError where no folder can be written."""
    if _lean:
        return _lean.as_kernel(function, function in _by_hand, cache)
    return numba.njit(function, nogil=True, error_model="numpy", cache=cache)
