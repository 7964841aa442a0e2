"""Between the values that a file stores and the real ones that they stand for."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

Scale = tuple[float, float]
"""A real value is the stored one times the first, plus the second."""
UNSCALED = (1, 0)
PIECE = 2**20


def real(values: np.ndarray, scale: Scale, dtype: DTypeLike | None = None) -> np.ndarray:
    if scale == UNSCALED:
        return values
    found = values.astype(dtype or np.result_type(values.dtype, np.float64))
    found *= scale[0]
    found += scale[1]
    return found


def as_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Rounded and clipped, where that is a type of integer."""
    if values.dtype.name != dtype.name and dtype.kind in "iu":
        values = np.rint(np.nan_to_num(values)).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype, copy=False)


def move_off(
    values: np.ndarray, nodata: tuple[float, float], landed: np.ndarray, upwards: np.ndarray
) -> None:
    """Puts the measurements that have `landed` on nodata just beside it, each up or down."""
    ends = np.array(nodata, values.dtype)
    if values.dtype.kind == "f":
        below, above = np.nextafter(ends, np.array([-np.inf, np.inf], values.dtype))
    else:
        below, above = ends[:1] - 1, ends[1:] + 1
        upwards = (upwards | (below > ends[0])) & (above > ends[1])  # Not past the type's end.
    values[landed] = np.where(upwards, above, below)


def pieces(*arrays: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Matching views that are small enough for temporary arrays not to count."""
    first = arrays[0]
    if first.size <= PIECE:
        yield arrays
        return
    axis = max(
        (a for a in range(first.ndim) if first.shape[a] > 1), key=lambda a: abs(first.strides[a])
    )
    count = min(first.shape[axis], -(-first.size // PIECE))
    for views in zip(*(np.array_split(array, count, axis) for array in arrays), strict=True):
        yield from pieces(*views)
