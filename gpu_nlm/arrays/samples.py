"""Takes a bounded, deterministic sample of an array of any size, on any device."""

import math
from collections.abc import Iterator

import numpy as np

from ..backends.cuda import Cuda
from ..backends.interface import Array, BackendError, as_device
from .memory import is_lazy, on_device, to_host

TILE = 32
MOST_PIXELS = 2**18
"""In one sample."""
MOST_HELD = 2**21
"""Pixels in all the samples that are copied at once."""


def tiles(
    planes: Array, mask: Array | None, most_pixels: int = MOST_PIXELS, by_item: bool = False
) -> Iterator[np.ndarray]:
    """Evenly spaced square tiles: one sample of the whole batch, or one of each item.

    They come several at a time, as float64 with axes (sample, tile, channel, y, x). NaN stands
    wherever a pixel is masked out or infinite.
    """
    most_pixels = most_pixels * min(planes.shape[1], 3) // planes.shape[1]
    each = min(most_pixels, math.prod(planes.shape[2:])) * planes.shape[1]
    step = max(MOST_HELD // each, 1) if by_item else len(planes)
    for start in range(0, len(planes), step):
        items = slice(start, start + step)
        sample = _picked(planes[items], most_pixels, by_item).astype(np.float64, order="C")
        if planes.dtype.kind == "f":
            sample[np.isinf(sample)] = np.nan
        if mask is not None:
            sample = np.where(_picked(mask[items], most_pixels, by_item), sample, np.nan)
        yield sample


def _picked(planes: Array, most_pixels: int, by_item: bool) -> np.ndarray:
    """Only views are made until the last step, so nothing but the sample leaves a GPU."""
    items, channels, depth, height, width = planes.shape
    tall, wide = min(TILE, height), min(TILE, width)
    counts = [1 if by_item else items, depth, height // tall, width // wide]
    wanted = max(most_pixels // (tall * wide), 1)
    while math.prod(counts) > wanted:
        largest = counts.index(max(counts))
        counts[largest] = counts[largest] * 7 // 8 or 1
    if by_item:
        counts[0] = items

    sizes = zip((items, depth, height, width), counts, strict=True)
    steps = [size // count for size, count in sizes]
    planes = planes[steps[0] // 2 :: steps[0], :, steps[1] // 2 :: steps[1]]
    planes = planes[: counts[0], :, : counts[1], : counts[2] * steps[2], : counts[3] * steps[3]]
    top, left = (steps[2] - tall) // 2, (steps[3] - wide) // 2
    if is_lazy(planes):  # Dask would rechunk to reshape, but can pick rows and columns.
        rows = np.add.outer(np.arange(counts[2]) * steps[2] + top, np.arange(tall)).ravel()
        columns = np.add.outer(np.arange(counts[3]) * steps[3] + left, np.arange(wide)).ravel()
        picked = to_host(planes[..., rows, :][..., columns])
        picked = picked.reshape((*planes.shape[:3], counts[2], tall, counts[3], wide))
    else:
        cells = planes.reshape((*planes.shape[:3], counts[2], steps[2], counts[3], steps[3]))
        picked = cells[:, :, :, :, top : top + tall, :, left : left + wide]
    picked = to_host(picked.transpose([0, 2, 3, 5, 1, 4, 6]))
    return picked.reshape(items if by_item else 1, -1, channels, tall, wide)


def spans(samples: np.ndarray) -> np.ndarray:
    """Each sample's middle value, and its range without the odd hot or dead pixel, as two rows."""
    values = samples.reshape(len(samples), -1)
    values = np.sort(values[:, :: max(values.shape[1] // 2**14, 1) | 1])
    counts = np.isfinite(values).sum(1)  # NaN is sorted last.
    outliers = np.where(counts > 16, -(-counts // 500), 0)
    places = np.stack([outliers, counts // 2, counts - 1 - outliers])
    low, middle, high = np.nan_to_num(values[np.arange(len(values)), places])
    with np.errstate(over="ignore"):
        return np.stack([middle, np.minimum(high - low, 1e308)])


def extremes(array: Array) -> tuple[float, float]:
    """The least and greatest of a planar array's values. Both are NaN if any is."""
    if on_device(array):
        try:
            return Cuda(as_device(array).device.id).extremes(array)
        except BackendError:
            array = to_host(array)
    return float(array.min()), float(array.max())
