"""Mirroring, shifting and summing over patches, for arrays with planar axes."""

from collections.abc import Sequence

import numpy as np

from ..actions import Blur


def by_item(parameters: np.ndarray) -> np.ndarray:
    """A table with a number for each item, shaped to broadcast against planes."""
    return parameters.reshape(-1, 1, 1, 1, 1)


def mirror(planes: np.ndarray, margin: Sequence[int]) -> np.ndarray:
    return np.pad(planes, [(0, 0), (0, 0), *((m, m) for m in margin)], mode="reflect")


def shifted(planes: np.ndarray, margin: Sequence[int], offset: Sequence[int]) -> np.ndarray:
    """The array without its margin, moved by the offset."""
    axes = zip(planes.shape[2:], margin, offset, strict=True)
    z, y, x = (slice(m + o, size - m + o) for size, m, o in axes)
    return planes[..., z, y, x]


def patch_sum(planes: np.ndarray, taps: Sequence[np.ndarray]) -> np.ndarray:
    """The weighted sum over each whole patch, so the result is smaller by the patch's radius."""
    for axis, factors in enumerate(taps, 2):
        if len(factors) > 1:
            lines = np.moveaxis(planes, axis, 0)
            count = len(lines) - len(factors) + 1
            total = factors[0] * lines[:count]
            for k in range(1, len(factors)):
                total += factors[k] * lines[k : k + count]
            planes = np.moveaxis(total, 0, axis)
    return planes


def blur(blur: Blur, values: np.ndarray) -> np.ndarray:
    taps = [blur.taps() if radius else np.ones(1) for radius in blur.halo]
    return np.ascontiguousarray(patch_sum(mirror(values, blur.halo), taps))
