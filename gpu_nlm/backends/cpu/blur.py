"""A blur along one axis. Tiles are rows of (plane, z, y, x, 1, height, width)."""

import numpy as np

from .decorators import vectorised
from .rows import floats_at
from .tiles import copy_row, mirrored
from .vector import LANES, address, load_row, moved, splat_row, store


@vectorised
def blur_rows(
    tiles: np.ndarray,
    memory: np.ndarray,
    result: np.ndarray,
    values: np.ndarray,
    taps: np.ndarray,
    axis: int,
) -> None:
    """The arrays have the axes (plane, z, y, x). Scratch is int64: the taps' places, then a row."""
    _, depth, height, width = values.shape
    places, tap, radius = address(memory), address(taps), len(taps) // 2
    m = floats_at(memory.ctypes.data + 8 * len(taps))
    for index in range(len(tiles)):
        tile = moved(address(tiles), 7 * index)
        z, left, count = tile[1], tile[3], tile[6]
        for y in range(tile[2], tile[2] + tile[5]):
            start = ((tile[0] * depth + z) * height + y) * width
            source, out = moved(address(values), start + left), moved(address(result), start + left)
            fours, whole = count & -(4 * LANES), count & -LANES
            for k in range(len(taps)):
                if axis == 2:
                    places[k] = k
                elif axis == 1:
                    places[k] = (mirrored(y + k - radius, height) - y) * width
                else:
                    places[k] = (mirrored(z + k - radius, depth) - z) * height * width
            if axis == 2:
                copy_row(m, moved(source, -left), left - radius, count + 2 * radius, width)
                source = m
            for x in range(0, fours, 4 * LANES):  # Four sums hide each other's latency.
                a = b = c = d = splat_row(0.0)
                for k in range(len(taps)):
                    own, share = moved(source, x + places[k]), tap[k]
                    a, b = a + load_row(own, 0) * share, b + load_row(own, LANES) * share
                    c = c + load_row(own, 2 * LANES) * share
                    d = d + load_row(own, 3 * LANES) * share
                store(out, x, a)
                store(out, x + LANES, b)
                store(out, x + 2 * LANES, c)
                store(out, x + 3 * LANES, d)
            for x in range(fours, whole, LANES):
                total = splat_row(0.0)
                for k in range(len(taps)):
                    total += load_row(source, x + places[k]) * tap[k]
                store(out, x, total)
            for x in range(whole, count):
                rest = np.float32(0)
                for k in range(len(taps)):
                    rest += source[x + places[k]] * tap[k]
                out[x] = rest
