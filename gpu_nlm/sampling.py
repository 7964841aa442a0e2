"""Takes a bounded, deterministic sample of an array of any size, on any device."""

import math

import numpy as np

from .backends.interface import Array

TILE = 32
MOST_PIXELS = 2**18


def tiles(planes: Array, most_pixels: int = MOST_PIXELS) -> np.ndarray:
    """Evenly spaced square tiles, as a host array with axes (tile, channel, y, x).

    Only views are made until the last step, so nothing but the sample leaves a GPU.
    """
    items, channels, depth, height, width = planes.shape
    tall, wide = min(TILE, height), min(TILE, width)
    available = [items, depth, height // tall, width // wide]
    counts = list(available)
    wanted = max(most_pixels * min(channels, 3) // (channels * tall * wide), 1)
    while math.prod(counts) > wanted:
        largest = counts.index(max(counts))
        counts[largest] = counts[largest] * 7 // 8 or 1

    steps = [
        size // count for size, count in zip((items, depth, height, width), counts, strict=True)
    ]
    planes = planes[steps[0] // 2 :: steps[0], :, steps[1] // 2 :: steps[1]]
    planes = planes[: counts[0], :, : counts[1], : counts[2] * steps[2], : counts[3] * steps[3]]
    cells = planes.reshape((*planes.shape[:3], counts[2], steps[2], counts[3], steps[3]))
    top, left = (steps[2] - tall) // 2, (steps[3] - wide) // 2
    picked = cells[:, :, :, :, top : top + tall, :, left : left + wide]
    picked = picked.transpose([0, 2, 3, 5, 1, 4, 6])
    host = picked if isinstance(picked, np.ndarray) else picked.get()
    return host.astype(np.float64, order="C").reshape(-1, channels, tall, wide)


def span(sample: np.ndarray) -> tuple[float, float]:
    """The middle of the values and their range, leaving out the odd hot or dead pixel."""
    values = sample.ravel()[:: max(sample.size // 2**14, 1) | 1]
    values = np.sort(values[np.isfinite(values)])
    if values.size == 0:
        return 0.0, 0.0
    outliers = math.ceil(values.size / 500) if values.size > 16 else 0
    spread = float(values[-1 - outliers]) - float(values[outliers])
    return float(values[values.size // 2]), min(spread, 1e308)
