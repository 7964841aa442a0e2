"""The Wiener step on one tile, as a bank of filters.

Every patch position is used, so each coefficient is a separable filter of the whole tile: once
across for a horizontal frequency, and then down for each vertical one. The first pass finds the
patches' weights; the second filters back what is to be removed.
"""

from typing import NamedTuple

import numpy as np

from ..actions import ROUNDING
from .decorators import inlined, step
from .scratch import PITCH, STRIP, WIENER_PLANE, WIENER_TABLES
from .strips import Memory, Vector
from .tiles import mirrored
from .vector import LANES, address, fma, load, magnitude, splat, store, where_less

GUIDE, VALUES, GUIDE_ACROSS, VALUES_ACROSS, WEIGHTS, REMOVED, COLUMNS, CHANGE, SCALE = (
    WIENER_TABLES + index * WIENER_PLANE for index in range(9)
)
BASIS, ONES = 0, 256


class Patches(NamedTuple):
    """The patches of a tile, and how they are shrunk."""

    rows: int
    columns: int
    size: int
    sharpness: int
    scaled: bool


@inlined
def dot(m: Memory, at: int, stride: int, taps: int, size: int, total: Vector) -> Vector:
    for k in range(size):
        total = fma(load(m, at + k * stride), m[taps + k], total)
    return total


@step
def correlate(
    m: Memory,
    target: int,
    source: int,
    stride: int,
    taps: int,
    size: int,
    rows: int,
    width: int,
    adding: bool,
) -> None:
    for row in range(0, rows * PITCH, STRIP * PITCH):
        for at in range(row, row + width, LANES):
            start = load(m, target + at) if adding else splat(0.0)
            store(m, target + at, dot(m, source + at, stride, taps, size, start))


@step
def visit(m: Memory, p: Patches, u: int, inverse_noise: np.float32, second: bool) -> None:
    """One coefficient of every patch: its share of the weight, or what it loses."""
    taps, size, sharpness = BASIS + u * p.size, p.size, p.sharpness
    for row in range(0, p.rows * PITCH, STRIP * PITCH):
        for at in range(row, row + p.columns, LANES):
            ratio = dot(m, GUIDE_ACROSS + at, PITCH, taps, size, splat(0.0))
            if p.scaled:
                ratio *= load(m, SCALE + at)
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
    tiles: np.ndarray,
    memory: np.ndarray,
    planes: tuple[np.ndarray, np.ndarray, np.ndarray],
    change: np.ndarray,
    inverse_noise: np.ndarray,
    depth: int,
    sharpness: int,
) -> None:
    """Arrays have axes (plane, y, x), and tiles are rows of (plane, y, x, height, width).

    The planes are the guide, the values and the scale, which is empty where there is none.
    """
    m, (guide, values, scale) = address(memory), planes
    items, size = inverse_noise.shape
    edge = size - 1
    for index in range(len(tiles)):
        plane, top, left, height, width = tiles[index]
        item = plane // (len(guide) // items)
        loaded = height + 2 * edge
        for y in range(loaded):
            row = mirrored(top + y - edge, guide.shape[1])
            for x in range(width + 2 * edge):
                column = mirrored(left + x - edge, guide.shape[2])
                m[GUIDE + y * PITCH + x] = guide[plane, row, column]
                m[VALUES + y * PITCH + x] = values[plane, row, column]

        # Patches are named by their top left corners, of which there are `rows` by `columns`.
        rows, columns, down = height + edge, width + edge, edge * PITCH
        patches = Patches(rows, columns, size, sharpness, len(scale) > 0)
        for y in range(rows if patches.scaled else 0):
            row = mirrored(top + y - edge + size // 2, guide.shape[1])
            for x in range(columns):
                column = mirrored(left + x - edge + size // 2, guide.shape[2])
                at_middle = scale[item * depth + plane % depth, row, column]
                m[SCALE + y * PITCH + x] = at_middle * at_middle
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
                    visit(m, patches, u, inverse_noise[item, u] * inverse_noise[item, v], second)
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
