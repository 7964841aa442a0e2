"""Takes a bounded, deterministic sample of an array of any size, on any device."""

import math
import sys
from typing import Any

import numpy as np

from .backends.interface import Array

TILE = 32
MOST_PIXELS = 2**18


def tiles(planes: Array, most_pixels: int) -> np.ndarray:
    """Evenly spaced square tiles, as a host array with axes (tile, channel, y, x).

    Only views are made until the last step, so nothing but the sample leaves a GPU.
    """
    items, channels, depth, height, width = planes.shape
    tall, wide = min(TILE, height), min(TILE, width)
    available = [items, depth, height // tall, width // wide]
    counts = list(available)
    wanted = max(most_pixels // (tall * wide), 1)
    while math.prod(counts) > wanted:
        largest = counts.index(max(counts))
        counts[largest] = counts[largest] * 7 // 8 or 1

    steps = [
        size // count for size, count in zip((items, depth, height, width), counts, strict=True)
    ]
    planes = planes[steps[0] // 2 :: steps[0], :, steps[1] // 2 :: steps[1]]
    planes = planes[: counts[0], :, : counts[1], : counts[2] * steps[2], : counts[3] * steps[3]]
    top, left = (steps[2] - tall) // 2, (steps[3] - wide) // 2
    if is_lazy(planes):  # Dask would rechunk to reshape, but can pick rows and columns.
        rows = np.add.outer(np.arange(counts[2]) * steps[2] + top, np.arange(tall)).ravel()
        columns = np.add.outer(np.arange(counts[3]) * steps[3] + left, np.arange(wide)).ravel()
        picked = planes[..., rows, :][..., columns].compute()
        picked = picked.reshape((*planes.shape[:3], counts[2], tall, counts[3], wide))
    else:
        cells = planes.reshape((*planes.shape[:3], counts[2], steps[2], counts[3], steps[3]))
        picked = cells[:, :, :, :, top : top + tall, :, left : left + wide]
    picked = to_host(picked.transpose([0, 2, 3, 5, 1, 4, 6]))
    return picked.astype(np.float64, order="C").reshape(-1, channels, tall, wide)


def masked_tiles(planes: Array, mask: Array | None, most_pixels: int = MOST_PIXELS) -> np.ndarray:
    """`tiles`, with NaN wherever a pixel is masked out or infinite."""
    most_pixels = most_pixels * min(planes.shape[1], 3) // planes.shape[1]
    sample = tiles(planes, most_pixels)
    if planes.dtype.kind == "f":
        sample[np.isinf(sample)] = np.nan
    if mask is None:
        return sample
    return np.where(tiles(mask, most_pixels).all(1, keepdims=True), sample, np.nan)


def extremes(array: Array) -> tuple[float, float]:
    """The least and greatest of all its values. Both are NaN if any is."""
    return float(to_host(array.min())), float(to_host(array.max()))


def is_lazy(array: Any) -> bool:
    dask = sys.modules.get("dask.array")
    return dask is not None and isinstance(array, dask.Array)


def on_device(array: Array) -> bool:
    return not isinstance(array, np.ndarray | np.generic) and not is_lazy(array)


def to_host(array: Array) -> np.ndarray:
    return array.get() if on_device(array) else np.asarray(array)


def span(sample: np.ndarray) -> tuple[float, float]:
    """The middle of the values and their range, leaving out the odd hot or dead pixel."""
    values = sample.ravel()[:: max(sample.size // 2**14, 1) | 1]
    values = np.sort(values[np.isfinite(values)])
    if values.size == 0:
        return 0.0, 0.0
    outliers = math.ceil(values.size / 500) if values.size > 16 else 0
    spread = float(values[-1 - outliers]) - float(values[outliers])
    return float(values[values.size // 2]), min(spread, 1e308)
