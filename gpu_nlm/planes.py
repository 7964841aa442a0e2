"""Converts between a user's numbers and the floats that a back end works on."""

from typing import Any

import numpy as np

from .backends.interface import LARGEST, Array, Backend


def working_type(dtype: np.dtype, unit: float, real: type) -> Any:
    """A float type that holds the data, and the factor that scales it, without loss."""
    narrow = dtype.itemsize <= (4 if dtype.kind == "f" else 2)
    return real if narrow and 1e-30 < unit < 1e30 else np.float64


def scratch_bytes(dtype: np.dtype, unit: float) -> int:
    """For each number, the most that converting it either way holds beside its float32."""
    if dtype.kind != "f" and dtype.itemsize == 8:
        return 48
    return (8 if working_type(dtype, unit, np.float32) is np.float64 else 0) + dtype.itemsize


def load(backend: Backend, pixels: Array, pedestal: float, unit: float) -> Array:
    """(pixels - pedestal) / unit, as the back end wants it.

    NaN, infinity and absurd values become so large that they match no patch but their like.
    """
    xp = backend.xp
    planes = pixels.astype(working_type(pixels.dtype, unit, backend.real), order="C")
    if pedestal:
        planes -= pedestal
    planes /= unit
    if pixels.dtype.kind == "f" or 2.0 ** (8 * pixels.dtype.itemsize + 1) > LARGEST * unit:
        xp.fmin(planes, LARGEST, out=planes)
        xp.fmax(planes, -LARGEST, out=planes)
    return planes.astype(backend.real, copy=False)


def add_change(backend: Backend, pixels: Array, change: Array, unit: float) -> Array:
    """pixels + change * unit, rounded and clipped if they are integers. `change` is used up."""
    xp, dtype = backend.xp, pixels.dtype
    result = change.astype(working_type(dtype, unit, backend.real), copy=False)
    result *= unit
    if dtype.kind != "f" and dtype.itemsize == 8:
        return _add_to_long_integers(xp, pixels, xp.rint(result, out=result))
    result += pixels
    if dtype.kind != "f":
        xp.rint(result, out=result)
        xp.clip(result, np.iinfo(dtype).min, np.iinfo(dtype).max, out=result)
    return result


def _add_to_long_integers(xp: Any, pixels: Array, change: Array) -> Array:
    """A saturating sum in integers, as no float holds every 64-bit value."""
    sign = np.uint64(2**63 if pixels.dtype.kind == "i" else 0)
    result = pixels.astype(np.uint64) ^ sign  # Now in the same order, from 0 up.
    result += xp.minimum(xp.clip(change, 0, 2.0**64 - 2048).astype(np.uint64), ~result)
    result -= xp.minimum(xp.clip(-change, 0, 2.0**64 - 2048).astype(np.uint64), result)
    return (result ^ sign).astype(pixels.dtype)
