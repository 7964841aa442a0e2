"""Replaces lone pixels that lie far from all around them. reference/outliers.py defines it."""

import numpy as np

from .decorators import finite, inlined
from .rows import floats_at
from .scratch import ROW_PIXELS
from .tiles import mirrored
from .vector import Memory, address, moved

LINE = ROW_PIXELS + 2
SHARES, LEAST = 3 * LINE, 4 * LINE
"""Scratch memory has three rows of pixels with one more at each end, and then these two."""


@inlined
def second_of(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """The largest of four, and the next."""
    first, other = max(a, b), max(c, d)
    return max(first, other), max(min(first, other), max(min(a, b), min(c, d)))


@inlined
def second_largest(m: Memory, sign: np.float32) -> float:
    """Of the eight neighbours, each times the sign."""
    upper = second_of(sign * m[0], sign * m[1], sign * m[2], sign * m[LINE])
    last = moved(m, 2 * LINE)
    lower = second_of(sign * m[LINE + 2], sign * last[0], sign * last[1], sign * last[2])
    return max(min(upper[0], lower[0]), max(upper[1], lower[1]))


@finite
def judge_row(m: Memory, means: Memory, count: int, contrast: np.float32) -> None:
    """Raises each of SHARES to this channel's, and gives the pixels' replacements."""
    one = np.float32(1)
    for x in range(count):
        at = moved(m, x)
        high, low, total = second_largest(at, one), -second_largest(at, -one), np.float32(0)
        for k in range(8):
            neighbour = at[(k + k // 4) // 3 * LINE + (k + k // 4) % 3]
            total += min(max(neighbour, low), high)
        excess = max(at[LINE + 1] - high, low - at[LINE + 1])
        share = np.float32(4) * (excess / (at[LEAST] + contrast * (high - low)) - one)
        at[SHARES], means[x] = min(max(share, at[SHARES]), one), total * np.float32(0.125)


def despike_rows(
    tiles: np.ndarray,
    memory: np.ndarray,
    result: np.ndarray,
    values: np.ndarray,
    scale: np.ndarray,
    parameters: np.ndarray,
    group: int,
) -> None:
    """Tiles are as for loading. `group` channels are replaced together. `scale` may be empty."""
    m, (_, channels, depth, height, width) = floats_at(memory.ctypes.data), values.shape
    plane = depth * height * width
    for tile in tiles:
        item, z, left, count = tile[0], tile[1], tile[3], tile[6]
        for y in range(tile[2], tile[2] + tile[5]):
            row = (z * height + y) * width + left
            for x in range(count):
                factor = address(scale)[item * plane + row + x] if scale.size else np.float32(1)
                m[LEAST + x] = parameters[item, 0] / (factor * factor)
            for first in range(item * channels, (item + 1) * channels, group):
                for x in range(count):
                    m[SHARES + x] = 0
                for own in range(first, first + group):
                    for k in range(3):
                        start = own * plane + (z * height + mirrored(y + k - 1, height)) * width
                        pixels, line = moved(address(values), start), moved(m, k * LINE)
                        line[0] = pixels[mirrored(left - 1, width)]
                        line[count + 1] = pixels[mirrored(left + count, width)]
                        for x in range(count):
                            line[x + 1] = pixels[left + x]
                    means = moved(address(result), own * plane + row)
                    judge_row(m, means, count, parameters[item, 1])
                for own in range(first, first + group):
                    pixels = moved(address(values), own * plane + row)
                    out = moved(address(result), own * plane + row)
                    for x in range(count):
                        share = m[SHARES + x]
                        out[x] = (np.float32(1) - share) * pixels[x] + share * out[x]
