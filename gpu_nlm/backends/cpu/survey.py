"""The statistics of tiles. reference/survey.py defines them.

Each lane of a vector is another tile, so no sum runs across lanes. Pixel (y, x) of all of them is
the block at `y * BLOCK + x * LANES`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..statistics import BANDS, SIDE, TIE
from .decorators import finite, inlined, reordered, step
from .rows import floats_at, read_row
from .scratch import BLOCK, PITCH, STRIP, View
from .vector import LANES, Memory, address, fma, load, moved, splat, store, where_less

AREA = SIDE * SIDE
PIXELS, HALF_DONE, FOUND = 0, SIDE * BLOCK, 2 * SIDE * BLOCK
MEAN, GAP, AT_LOW, AT_HIGH, VALID, TIES, KURTOSIS, CALM, FIRST_BAND = (
    FOUND + index * LANES for index in range(9)
)
FLOATS = 8 + BANDS
"""In a TILE, after its two doubles."""

TILE, TOTAL, MASKED, OTHER = (index * AREA for index in range(4))
"""Places among the doubles. MASKED is 0, or NaN at a pixel that is masked out."""


class Size(NamedTuple):
    tall: int
    wide: int


@step
def read_tile(d: Memory, view: View, start: int, stride: int, size: Size) -> None:
    for y in range(size.tall):
        row = moved(d, TILE + y * size.wide)
        read_row(row, start + y * stride * view.y, stride * view.x, size.wide, view.code)


@reordered
def are_finite(d: Memory, count: int) -> bool:
    total = 0.0
    for i in range(count):
        total += d[TILE + i] * 0.0
    return total == 0


@finite
def ends_of(d: Memory, count: int) -> tuple[float, float]:
    low = high = d[TILE]
    for i in range(count):
        value = d[TILE + i]
        low, high = value if value < low else low, value if value > high else high
    return low, high


@step
def fill_holes(m: Memory, lane: int, d: Memory, size: Size) -> None:
    for y in range(size.tall):
        for x in range(size.wide):
            if not math.isfinite(d[TILE + y * size.wide + x]):
                total, count = 0.0, 0
                for k in range(1, 9, 2):
                    v, u = y + k // 3 - 1, x + k % 3 - 1
                    inside = 0 <= v < size.tall and 0 <= u < size.wide
                    if inside and math.isfinite(d[TILE + v * size.wide + u]):
                        total, count = total + m[lane + v * BLOCK + u * LANES], count + 1
                m[lane + y * BLOCK + x * LANES] = total / count if count else 0.5


@step
def scale_into(m: Memory, lane: int, d: Memory, size: Size, ends: Memory, at: int) -> None:
    """Put the tile in a lane, from 0 to 1, and note its low and its span."""
    low, high, valid = math.inf, -math.inf, size.tall * size.wide
    if are_finite(d, valid):
        low, high = ends_of(d, valid)
    else:
        for i in range(size.tall * size.wide):
            if math.isfinite(d[TILE + i]):
                low, high = min(low, d[TILE + i]), max(high, d[TILE + i])
            else:
                valid -= 1
    varies = 1e-300 < high - low < 1e300
    ends[at], ends[at + 1] = low if valid else 0.0, high - low if varies else 0.0
    factor = 1 / (high - low) if varies else 0.0
    for y in range(size.tall):
        for x in range(size.wide):
            m[lane + y * BLOCK + x * LANES] = (d[TILE + y * size.wide + x] - low) * factor
    m[VALID + lane] = valid / (size.tall * size.wide)
    if valid < size.tall * size.wide:
        fill_holes(m, lane, d, size)


@inlined
def mixed_square(m: Memory, at: int) -> Memory:
    difference = (
        load(m, at + BLOCK + LANES) - load(m, at + BLOCK) - (load(m, at + LANES) - load(m, at))
    )
    return difference * difference * 0.25


@step
def measure_pixels(m: Memory, size: Size) -> None:
    total, gap, at_low, at_high = splat(0.0), splat(1.0), splat(0.0), splat(0.0)
    for y in range(size.tall):
        for x in range(size.wide):
            value = load(m, y * BLOCK + x * LANES)
            total += value
            gap = where_less(TIE, value, where_less(value, gap, value, gap), gap)
            at_low += where_less(TIE, value, 0.0, 1.0)
            at_high += where_less(value, 1 - TIE, 0.0, 1.0)
    share = 1 / (size.tall * size.wide)
    store(m, MEAN, total * share)
    store(m, GAP, gap)
    store(m, AT_LOW, at_low * share)
    store(m, AT_HIGH, at_high * share)


@step
def measure_differences(m: Memory, size: Size) -> None:
    second, fourth, ties = splat(0.0), splat(0.0), splat(0.0)
    for y in range(size.tall - 1):
        for x in range(size.wide - 1):
            square = mixed_square(m, y * BLOCK + x * LANES)
            store(m, HALF_DONE + y * BLOCK + x * LANES, square)
            second += square
            fourth = fma(square, square, fourth)
            ties += where_less(TIE * TIE, square, 0.0, 1.0)
    share = 1 / ((size.tall - 1) * (size.wide - 1))
    second = fma(second, share, TIE * TIE)
    store(m, TIES, ties * share)
    store(m, KURTOSIS, fourth * share / (second * second))

    rows, columns, calm = min(size.tall, 4) - 1, min(size.wide, 4) - 1, splat(math.inf)
    for top in range(0, size.tall - rows, 4):
        for left in range(0, size.wide - columns, 4):
            total = splat(0.0)
            for y in range(top, top + rows):
                for x in range(left, left + columns):
                    total += load(m, HALF_DONE + y * BLOCK + x * LANES)
            calm = where_less(total, calm, total, calm)
    store(m, CALM, calm * (1 / (rows * columns)))


@step
def transform(m: Memory, target: int, source: int, tables: Memory, basis: int, size: int) -> None:
    """Along the first axis, which becomes the second. It spoils the source."""
    half, last = size // 2, (size - 1) * BLOCK
    for line in range(source, source + SIDE * LANES, LANES):
        # Even cosines are symmetric and odd ones antisymmetric, so each needs only half the pixels.
        for i in range(0, half * BLOCK, BLOCK):
            first, second = load(m, line + i), load(m, line + last - i)
            store(m, line + i, first + second)
            store(m, line + last - i, first - second)
        row = target + (line - source) // LANES * BLOCK
        for k in range(0, SIDE, 2):
            even, odd, at = splat(0.0), splat(0.0), basis + k * SIDE
            for i in range(size - half):
                even = fma(load(m, line + i * BLOCK), tables[at + i], even)
                odd = fma(load(m, line + last - i * BLOCK), tables[at + SIDE + i], odd)
            store(m, row + k * LANES, even)
            store(m, row + (k + 1) * LANES, odd)


@step
def measure_bands(m: Memory, tables: Memory, size: Size) -> None:
    transform(m, HALF_DONE, PIXELS, tables, 0, size.tall)
    transform(m, PIXELS, HALF_DONE, tables, AREA, size.wide)
    for band in range(BANDS):
        total = splat(0.0)
        for i in range(AREA):
            weight = tables[(2 + band) * AREA + i]
            if weight > 0:
                coefficient = load(m, i // SIDE * BLOCK + i % SIDE * LANES)
                total = fma(coefficient * coefficient, weight, total)
        store(m, FIRST_BAND + band * LANES, total)


@step
def flush(m: Memory, tables: Memory, size: Size, found: Memory, first: int, count: int) -> None:
    """Measure the tiles that the lanes hold, and write their floats."""
    measure_pixels(m, size)
    measure_differences(m, size)
    measure_bands(m, tables, size)
    for index in range(count):
        lane = index // LANES * PITCH + index % LANES
        varies = m[AT_HIGH + lane] > 0
        for k in range(FLOATS):
            kept = varies or FOUND + k * LANES == VALID
            found[(first + index) * (4 + FLOATS) + 4 + k] = (
                m[FOUND + k * LANES + lane] if kept else 0
            )


@inlined
def corner(view: View, item: int, channel: int, places: Memory, at: int) -> int:
    in_plane = places[at] * view.z + places[at + 1] * view.y + places[at + 2] * view.x
    return view.address + item * view.item + channel * view.channel + in_plane


def survey_tiles(
    runs: np.ndarray,
    memory: np.ndarray,
    found: np.ndarray,
    places: np.ndarray,
    tables: np.ndarray,
    sides: tuple[int, int],
    pixels: View,
    mask: View | None,
) -> None:
    """Runs are rows of (0, start, count) among the places of all items.

    `found` has their TILEs as doubles, and `memory` starts with the doubles and then has floats.
    """
    d, m = address(memory), floats_at(memory.ctypes.data + 8 * 4 * AREA)
    ends, floats, table = address(found), floats_at(found.ctypes.data), address(tables)
    size, channels, area = Size(sides[0], sides[1]), pixels.channels, sides[0] * sides[1]
    columns = channels + 1 if channels > 1 else 1
    start, stop, held = runs[0, 1], runs[-1, 1] + runs[-1, 2], 0
    for tile in range(start, stop):
        item, at = tile // len(places), tile % len(places) * 5
        stride, apart = address(places)[at + 3], address(places)[at + 4]
        for i in range(area):
            d[TOTAL + i] = d[MASKED + i] = 0.0
        if mask is not None:
            for turn in range(mask.channels * (2 if apart else 1)):
                first = corner(mask, item, turn % mask.channels, address(places), at)
                read_tile(d, mask, first + turn // mask.channels * apart * mask.z, stride, size)
                for i in range(area):
                    d[MASKED + i] += 0.0 if d[TILE + i] else math.nan
        for column in range(columns):
            if column < channels:
                first = corner(pixels, item, column, address(places), at)
                read_tile(d, pixels, first, stride, size)
                if apart:
                    read_tile(moved(d, OTHER), pixels, first + apart * pixels.z, stride, size)
                    for i in range(area):
                        d[TILE + i] -= d[OTHER + i]
                for i in range(area):
                    d[TILE + i] += d[MASKED + i]
                    d[TOTAL + i] += d[TILE + i] * (1 / channels)
            else:
                for i in range(area):
                    d[TILE + i] = d[TOTAL + i]
            done = tile * columns + column + 1
            lane = held // LANES * PITCH + held % LANES
            scale_into(m, lane, d, size, ends, (done - 1) * (2 + FLOATS // 2))
            held += 1
            if held == STRIP * LANES or done == stop * columns:
                flush(m, table, size, floats, done - held, held)
                held = 0
