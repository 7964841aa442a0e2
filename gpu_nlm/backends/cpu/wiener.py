"""The Wiener step on one tile, as a bank of filters.

Every patch position is used, so each coefficient is a separable filter of the whole tile: once
across for a horizontal frequency, and then down for each vertical one. The first pass finds the
patches' weights; the second filters back what is to be removed.
"""

import numpy as np

from ..interface import ROUNDING
from .plan import PITCH, STRIP, WIENER_PLANE, WIENER_TABLES
from .strips import Memory, Vector, inlined
from .tiles import mirrored, step
from .vector import LANES, address, fma, load, magnitude, splat, store, where_less

GUIDE, VALUES, GUIDE_ACROSS, VALUES_ACROSS, WEIGHTS, REMOVED, COLUMNS, CHANGE = (
    WIENER_TABLES + index * WIENER_PLANE for index in range(8)
)
BASIS, INVERSE_NOISE, ONES = 0, 256, 512


@inlined
def dot(m: Memory, at: int, stride: int, taps: int, size: int, total: Vector) -> Vector:
    for k in range(size):
        total = fma(load(m, at + k * stride), m[taps + k], total)
    return total


@step
def correlate(
    m: Memory, target: int, source: int, stride: int, taps: int, size: int, rows: int, width: int,
    adding: bool,
) -> None:  # fmt: skip
    for row in range(0, rows * PITCH, STRIP * PITCH):
        for at in range(row, row + width, LANES):
            start = load(m, target + at) if adding else splat(0.0)
            store(m, target + at, dot(m, source + at, stride, taps, size, start))


@step
def visit(
    m: Memory, u: int, v: int, size: int, sharpness: int, rows: int, width: int, second: bool
) -> None:
    """One coefficient of every patch: its share of the weight, or what it loses."""
    taps, inverse_noise = BASIS + u * size, m[INVERSE_NOISE + u * size + v]
    for row in range(0, rows * PITCH, STRIP * PITCH):
        for at in range(row, row + width, LANES):
            ratio = dot(m, GUIDE_ACROSS + at, PITCH, taps, size, splat(0.0))
            ratio = ratio * ratio * inverse_noise
            # Within these bounds no power of it is denormal or infinite.
            ratio = where_less(ratio, 1e-8 if sharpness == 0 else 1e-4, 0.0, ratio)
            for _ in range(sharpness):
                ratio *= ratio
            lost = where_less(ratio, 1e20, 1.0 / (1.0 + ratio), 0.0)
            weight = load(m, WEIGHTS + at)
            if second:
                value = dot(m, VALUES_ACROSS + at, PITCH, taps, size, splat(0.0))
                store(m, REMOVED + at, value * lost * weight)
            else:
                store(m, WEIGHTS + at, fma(1.0 - lost, 1.0 - lost, weight))


def shrink_tiles(
    tiles: np.ndarray, memory: np.ndarray, guide: np.ndarray, values: np.ndarray,
    change: np.ndarray, size: int, sharpness: int,
) -> None:  # fmt: skip
    """Arrays have axes (plane, y, x), and tiles are rows of (plane, y, x, height, width)."""
    m, edge = address(memory), size - 1
    for index in range(len(tiles)):
        plane, top, left, height, width = tiles[index]
        loaded = height + 2 * edge
        for y in range(loaded):
            row = mirrored(top + y - edge, guide.shape[1])
            for x in range(width + 2 * edge):
                column = mirrored(left + x - edge, guide.shape[2])
                m[GUIDE + y * PITCH + x] = guide[plane, row, column]
                m[VALUES + y * PITCH + x] = values[plane, row, column]

        # Patches are named by their top left corners, of which there are `rows` by `columns`.
        rows, columns, down = height + edge, width + edge, edge * PITCH
        for row in range(0, rows * PITCH, STRIP * PITCH):
            for at in range(row, row + columns, LANES):
                store(m, WEIGHTS + at, splat(1.0))
        for sweep in range(2):
            second = sweep == 1
            for v in range(size):
                across = BASIS + v * size
                correlate(m, GUIDE_ACROSS, GUIDE, 1, across, size, loaded, columns, False)
                if second:
                    correlate(m, VALUES_ACROSS, VALUES, 1, across, size, loaded, columns, False)
                first = int(v == 0)
                for u in range(first, size):
                    visit(m, u, v, size, sharpness, rows, columns, second)
                    if second:
                        taps, source = BASIS + u * size, REMOVED + down
                        adding = u > first
                        correlate(m, COLUMNS, source, -PITCH, taps, size, height, columns, adding)
                if second:
                    correlate(m, CHANGE, COLUMNS + edge, -1, across, size, height, width, v > 0)
            if not second:
                for row in range(0, rows * PITCH, STRIP * PITCH):
                    for at in range(row, row + columns, LANES):
                        store(m, WEIGHTS + at, 1.0 / load(m, WEIGHTS + at))

        correlate(m, COLUMNS, WEIGHTS, PITCH, ONES, size, height, columns, False)
        correlate(m, REMOVED, COLUMNS, 1, ONES, size, height, width, False)
        for row in range(0, height * PITCH, STRIP * PITCH):
            for at in range(row, row + width, LANES):
                found = load(m, CHANGE + at) / load(m, REMOVED + at) * -1.0
                least = magnitude(load(m, VALUES + down + edge + at)) * ROUNDING
                store(m, CHANGE + at, where_less(magnitude(found), least, 0.0, found))
        for y in range(height):
            for x in range(width):
                change[plane, top + y, left + x] = m[CHANGE + y * PITCH + x]
