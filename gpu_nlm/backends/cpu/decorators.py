"""How the functions that kernels call are compiled."""

import numba

_INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}

step = numba.njit(error_model="numpy", **_INNER)
inlined = numba.njit(forceinline=True, error_model="numpy", **_INNER)

# Numba optimises a callee again within each caller, so the largest are merged before that.
merged = numba.njit(inline="always")
