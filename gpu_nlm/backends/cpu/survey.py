"""The statistics of tiles. reference/survey.py defines them.

Each lane of a vector is another tile, so no sum runs across lanes. Pixel (y, x) of all of them is
the block at `y * BLOCK + x * LANES`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..statistics import BANDS, GRID, PERIODS, SIDE, TIE
from .decorators import finite, inlined, reordered, step
from .rows import floats_at, read_row
from .scratch import BLOCK, PITCH, STRIP, View
from .vector import LANES, Memory, address, fma, load, moved, splat, store, where_less

AREA = SIDE * SIDE
PIXELS, HALF_DONE, FIRST, EVEN, ODD, FOUND = (index * SIDE * BLOCK for index in range(6))
"""FIRST holds the first channel's coefficients, and the next two those of the others in turn."""
MEAN, GAP, AT_LOW, AT_HIGH, VALID, TIES, KURTOSIS, CALM, REPEATS, APERIODIC = range(10)
POWER = APERIODIC + len(PERIODS)
CROSS, FLOATS = POWER + BANDS, POWER + 2 * BANDS + 1
"""Places among a TILE's floats, which follow its two doubles. The last is padding."""

TILE, OTHER = 0, AREA
"""Places among the doubles."""


class Size(NamedTuple):
    tall: int
    wide: int


@inlined
def statistic(index: int) -> int:
    """Where its block is."""
    return FOUND + index // SIDE * BLOCK + index % SIDE * LANES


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
def fill_holes(m: Memory, lane: int, d: Memory, size: Size, otherwise: float) -> None:
    for y in range(size.tall):
        for x in range(size.wide):
            if not math.isfinite(d[TILE + y * size.wide + x]):
                total, count = 0.0, 0
                for k in range(1, 9, 2):
                    v, u = y + k // 3 - 1, x + k % 3 - 1
                    inside = 0 <= v < size.tall and 0 <= u < size.wide
                    if inside and math.isfinite(d[TILE + v * size.wide + u]):
                        total, count = total + m[lane + v * BLOCK + u * LANES], count + 1
                m[lane + y * BLOCK + x * LANES] = total / count if count else otherwise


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
    m[statistic(VALID) + lane] = valid / (size.tall * size.wide)
    if valid < size.tall * size.wide:
        fill_holes(m, lane, d, size, 0.5 if varies else 0.0)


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
    store(m, statistic(MEAN), total * share)
    store(m, statistic(GAP), gap)
    store(m, statistic(AT_LOW), at_low * share)
    store(m, statistic(AT_HIGH), at_high * share)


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
    store(m, statistic(TIES), ties * share)
    store(m, statistic(KURTOSIS), fourth * share / (second * second))

    rows, columns, calm = min(size.tall, 4) - 1, min(size.wide, 4) - 1, splat(math.inf)
    for top in range(0, size.tall - rows, 4):
        for left in range(0, size.wide - columns, 4):
            total = splat(0.0)
            for y in range(top, top + rows):
                for x in range(left, left + columns):
                    total += load(m, HALF_DONE + y * BLOCK + x * LANES)
            calm = where_less(total, calm, total, calm)
    store(m, statistic(CALM), calm * (1 / (rows * columns)))


@inlined
def squared_gaps(m: Memory, line: int, apart: int, along: int, count: int) -> Memory:
    """Summed over `count` pixels that are `along` floats from each other."""
    total = splat(0.0)
    for i in range(count):
        gap = load(m, line + i * along + apart) - load(m, line + i * along)
        total = fma(gap, gap, total)
    return total


@step
def measure_lines(m: Memory, lines: int, pitch: int, length: int, along: int) -> None:
    """Rows or columns. What it finds is combined with what the two statistics hold."""
    copied, near = splat(0.0), splat(0.0)
    for line in range(pitch, lines * pitch, pitch):
        gaps = squared_gaps(m, line, -pitch, along, length)
        varies = where_less(TIE * TIE, squared_gaps(m, line, along, along, length - 1), 1.0, 0.0)
        copied += where_less(TIE * TIE, gaps, 0.0, varies)
        near += gaps
    distinct = (1.0 - load(m, statistic(REPEATS))) * (1.0 - copied / (lines - 1))
    store(m, statistic(REPEATS), 1.0 - distinct)
    for index in range(len(PERIODS)):
        lag, far = PERIODS[index] if PERIODS[index] < lines else 1, splat(0.0)
        for line in range(0, (lines - lag) * pitch, pitch):
            far += squared_gaps(m, line, lag * pitch, along, length)
        ratio = (far / ((lines - lag) * length) + TIE) / (near / ((lines - 1) * length) + TIE)
        other = load(m, statistic(APERIODIC + index))
        store(m, statistic(APERIODIC + index), where_less(ratio, other, other, ratio))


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
def measure_bands(m: Memory, tables: Memory, first: int, second: int, index: int) -> None:
    """Of the products of two channels' coefficients."""
    for band in range(GRID):
        down = moved(tables, 2 * AREA + band * SIDE)
        for u in range(0, SIDE * LANES, LANES):
            store(m, HALF_DONE + u, splat(0.0))
        for v in range(SIDE):
            for u in range(0, SIDE * LANES if down[v] else 0, LANES):
                product = load(m, first + v * BLOCK + u) * load(m, second + v * BLOCK + u)
                store(m, HALF_DONE + u, fma(product, down[v], load(m, HALF_DONE + u)))
        for other in range(GRID):
            weights, total = moved(tables, 3 * AREA + other * SIDE), splat(0.0)
            for u in range(SIDE):
                if weights[u]:
                    total = fma(load(m, HALF_DONE + u * LANES), weights[u], total)
            store(m, statistic(index + band * GRID + other), total)


@step
def measure(m: Memory, tables: Memory, size: Size, coefficients: int) -> None:
    """All but the cross power, of the tiles that the lanes hold."""
    measure_pixels(m, size)
    measure_differences(m, size)
    for index in range(REPEATS, POWER):
        store(m, statistic(index), splat(0.0))
    measure_lines(m, size.tall, BLOCK, size.wide, LANES)
    measure_lines(m, size.wide, LANES, size.tall, BLOCK)
    transform(m, HALF_DONE, PIXELS, tables, 0, size.tall)
    transform(m, coefficients, HALF_DONE, tables, AREA, size.wide)
    store(m, coefficients, splat(0.0))
    measure_bands(m, tables, coefficients, coefficients, POWER)


@inlined
def coefficients_of(channel: int) -> int:
    return EVEN + channel % 2 * (ODD - EVEN) if channel else FIRST


@inlined
def lane_of(index: int) -> int:
    return index // LANES * PITCH + index % LANES


@step
def write(m: Memory, found: Memory, pitch: int, count: int, start: int, stop: int) -> None:
    """Those statistics, into the floats of TILEs that are `pitch` apart."""
    for k in range(start, stop):
        block = moved(m, statistic(k))
        for index in range(count):
            kept = k >= POWER or k == VALID or m[statistic(AT_HIGH) + lane_of(index)] > 0
            found[index * pitch + k] = block[lane_of(index)] if kept else 0


@step
def read_at(d: Memory, view: View, item: int, channel: int, place: Memory, size: Size) -> None:
    """The tile, and at OTHER the one that is subtracted from it, if there is one."""
    in_plane = place[0] * view.z + place[1] * view.y + place[2] * view.x
    first = view.address + item * view.item + channel * view.channel + in_plane
    for turn in range(2 if place[4] or place[5] else 1):
        start = first + turn * (place[4] * view.z + place[5] * view.x)
        read_tile(moved(d, turn * OTHER), view, start, place[3], size)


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
    size, channels, area = Size(sides[0], sides[1]), pixels.channels, sides[0] * sides[1]
    table, record, stop = address(tables), 4 + FLOATS, runs[-1, 1] + runs[-1, 2]
    for start in range(runs[0, 1], stop, STRIP * LANES):
        count, pitch = min(STRIP * LANES, stop - start), channels * record
        floats = moved(floats_at(found.ctypes.data), start * pitch + 4)
        for channel in range(channels):
            for tile in range(start, start + count):
                item, place = tile // len(places), moved(address(places), tile % len(places) * 6)
                is_difference = place[4] != 0 or place[5] != 0
                read_at(d, pixels, item, channel, place, size)
                for i in range(area if is_difference else 0):
                    d[TILE + i] -= d[OTHER + i]
                if mask is not None:
                    flags = moved(d, 2 * AREA)
                    read_at(flags, mask, item, min(channel, mask.channels - 1), place, size)
                    for i in range(area):
                        taken = flags[i] != 0 and (flags[OTHER + i] != 0 or not is_difference)
                        d[TILE + i] += 0.0 if taken else math.nan
                at = (tile * channels + channel) * record // 2
                scale_into(m, lane_of(tile - start), d, size, address(found), at)
            measure(m, table, size, coefficients_of(channel))
            write(m, moved(floats, channel * record), pitch, count, 0, CROSS)
            # The channel before this one now has its next, and so has the last.
            for own in range(max(channel - 1, 0), channels if channel == channels - 1 else channel):
                next_channel = coefficients_of((own + 1) % channels)
                measure_bands(m, table, coefficients_of(own), next_channel, CROSS)
                write(m, moved(floats, own * record), pitch, count, CROSS, CROSS + BANDS)
