"""Where a borrowed array lies: on the host, on a device, or yet to be read or computed."""

import sys
from types import ModuleType

import numpy as np

from ..backends import cuda
from ..backends.interface import Array, as_device
from .stored import StoredArray


def is_lazy(array: object) -> bool:
    return isinstance(array, StoredArray) or is_dask(array)


def is_dask(array: object) -> bool:
    dask = sys.modules.get("dask.array")
    return dask is not None and isinstance(array, dask.Array)


def on_device(array: Array) -> bool:
    return not isinstance(array, np.ndarray | np.generic) and not is_lazy(array)


def library_of(array: Array) -> ModuleType:
    """NumPy or CuPy, whichever can work on it."""
    return cuda.cupy_for_arrays() if on_device(array) else np


def to_host(array: Array) -> np.ndarray:
    return as_device(array).get() if on_device(array) else np.asarray(array)


def overlap(a: Array, b: Array) -> bool:
    """Whether their ranges of addresses meet. CuPy's own test sees only within one allocation."""
    if on_device(a) != on_device(b):
        return False
    (start, end), (other_start, other_end) = _addresses(a), _addresses(b)
    return start < other_end and other_start < end


def coincide(a: Array, b: Array) -> bool:
    """Whether each element of one is the same memory as that element of the other."""

    def placement(array: Array) -> tuple[object, ...]:
        return _address(array), array.shape, array.strides, array.dtype

    return placement(a) == placement(b)


def _address(array: Array) -> int:
    return as_device(array).data.ptr if on_device(array) else array.ctypes.data


def _addresses(array: Array) -> tuple[int, int]:
    reaches = [(size - 1) * step for size, step in zip(array.shape, array.strides, strict=True)]
    back, forth = sum(min(r, 0) for r in reaches), sum(max(r, 0) for r in reaches)
    return _address(array) + back, _address(array) + forth + array.dtype.itemsize
