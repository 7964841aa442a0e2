"""Averages each frame with those around it, along the motion. reference/compensation.py defines it.

A square's top left corner is that of a tile's region, or of the tile once patches are summed.
"""

import math

import numpy as np

from .. import motion
from ..motion import POOL, REGION, RIM, TILE
from .compensation_layout import (
    GAPS,
    GUIDE,
    HALF_DONE,
    INVERSE,
    MEANS,
    OWN,
    PER_ROW,
    POOLS,
    SCALE,
    SQUARES,
    TALL,
    THEIRS,
    TOTALS,
    VALID,
    VALUES,
    WEIGHTS,
    WIDE,
)
from .decorators import inlined, step, vectorised
from .matching import MotionTile, channels_of, copy_square, find_motion, nearest, squared_gap
from .scratch import BLOCK, PITCH
from .strips import exp2
from .vector import (
    LANES,
    Memory,
    Vector,
    address,
    fma,
    load,
    load_row,
    moved,
    splat,
    store,
    summed,
    where_less,
)

PATCH = 2 * RIM + 1
CELLS = REGION // POOL


@inlined
def cubic(fraction: float) -> tuple[float, float, float, float]:
    f, g = fraction, 1 - fraction
    return -f * g * g / 2, 1 + f * f * (1.5 * f - 2.5), 1 + g * g * (1.5 * g - 2.5), -g * f * f / 2


@inlined
def noise_kept(shift: float) -> float:
    a, b, c, d = cubic(shift - math.floor(shift))
    return a * a + b * b + c * c + d * d


@inlined
def between(m: Memory, at: int, apart: int, taps: tuple) -> Vector:
    near = fma(load(m, at + apart), taps[1], load(m, at + 2 * apart) * taps[2])
    return near + fma(load(m, at), taps[0], load(m, at + 3 * apart) * taps[3])


@step
def find_gaps(m: Memory, t: MotionTile, row: int, channel: int, z: int, y: float, x: float) -> None:
    """The moved region less the tile's own, which stays in OWN."""
    top, left = math.floor(y), math.floor(x)
    copy_square(moved(m, OWN), t, row, channel, t.z, t.y, t.x, REGION)
    copy_square(moved(m, THEIRS), t, row, channel, z, t.y + top - 1, t.x + left - 1, REGION + 3)
    taps_y, taps_x = cubic(y - top), cubic(x - left)
    for strip in range(0, (REGION + 3) * PITCH, BLOCK):
        for at in range(strip, strip + REGION, LANES):
            store(m, HALF_DONE + at, between(m, THEIRS + at, 1, taps_x))
    for strip in range(0, REGION * PITCH, BLOCK):
        for at in range(strip, strip + REGION, LANES):
            store(m, GAPS + at, between(m, HALF_DONE + at, PITCH, taps_y) - load(m, OWN + at))


@step
def sum_patches(m: Memory, source: int, target: int) -> None:
    for strip in range(0, TILE * PITCH, BLOCK):
        for at in range(strip, strip + REGION, LANES):
            total = load(m, source + at)
            for k in range(1, PATCH):
                total += load(m, source + at + k * PITCH)
            store(m, HALF_DONE + at, total)
    for strip in range(0, TILE * PITCH, BLOCK):
        for at in range(strip, strip + TILE, LANES):
            total = load(m, HALF_DONE + at)
            for k in range(1, PATCH):
                total += load(m, HALF_DONE + at + k)
            store(m, target + at, total)


@step
def add_squares(m: Memory, source: int, target: int, side: int, first: bool) -> None:
    for strip in range(0, side * PITCH, BLOCK):
        for at in range(strip, strip + side, LANES):
            value = load(m, source + at)
            store(m, target + at, fma(value, value, splat(0.0) if first else load(m, target + at)))


@step
def pooled_moments(m: Memory, source: int) -> tuple[float, float]:
    """The mean of the cells' sums, and their variance, both as for single pixels of white noise."""
    for cell in range(CELLS):
        for x in range(0, REGION, LANES):
            total = load_row(m, source + cell * POOL * PITCH + x)
            for k in range(1, POOL):
                total += load_row(m, source + (cell * POOL + k) * PITCH + x)
            store(m, POOLS + cell * REGION + x, total)
    first = second = 0.0
    for cell in range(CELLS * CELLS):
        pooled = 0.0
        for k in range(POOL):
            pooled += m[POOLS + cell * POOL + k]
        first, second = first + pooled, second + pooled * pooled
    mean = first / (CELLS * CELLS * POOL)
    return mean, second / (CELLS * CELLS * POOL * POOL) - mean * mean


@step
def find_news(m: Memory, t: MotionTile, z: int, before: int, y: int, x: int) -> float:
    total = 0.0
    for channel in range(channels_of(t, GUIDE)):
        copy_square(moved(m, OWN), t, GUIDE, channel, z, t.y + y, t.x + x, REGION)
        copy_square(moved(m, THEIRS), t, GUIDE, channel, before, t.y + y, t.x + x, REGION)
        total += squared_gap(m, OWN, THEIRS, REGION)
    fresh = REGION * REGION * channels_of(t, GUIDE) * 2 * t.variance * motion.FRESH
    news = min(total / fresh, 1.0)
    return news * news


@step
def find_weights(m: Memory, t: MotionTile, z: int, y: float, x: float, tolerance: float) -> float:
    """It gives their mean. The last channel's gaps stay."""
    channels, contrast, pooled = channels_of(t, GUIDE), 0.0, 0.0
    for channel in range(channels):
        find_gaps(m, t, GUIDE, channel, z, y, x)
        add_squares(m, GAPS, SQUARES, REGION, channel == 0)
        sum_patches(m, GAPS, WEIGHTS)
        add_squares(m, WEIGHTS, MEANS, TILE, channel == 0)
        mean, variance = pooled_moments(m, GAPS)
        pooled += (mean * mean + variance) / channels
        contrast += pooled_moments(m, OWN)[1] / channels
    sum_patches(m, SQUARES, SQUARES)
    slack = motion.OF_CONTRAST * max(contrast - t.variance, 0.0) + motion.POOLED_SLACK * t.variance
    excess = max(pooled / 2 - motion.POOLED_NOISE * t.variance, 0.0) / slack
    noise, share = 1 + noise_kept(y) * noise_kept(x), 1 / (PATCH * PATCH * channels)
    gain, of_region = -1 / (math.log(2) * tolerance * tolerance), min(excess * excess, 1e30)

    for row in range(0, TILE * PITCH, PITCH):
        for at in range(row, row + TILE, LANES):
            inverse = load_row(m, INVERSE + at) * share
            squares = load_row(m, SQUARES + at) * inverse - noise
            means = load_row(m, MEANS + at) * inverse * 0.5 - 1.0
            of_patch = where_less(squares, 0.0, 0.0, squares) * (1 / motion.PATCH_SLACK)
            of_mean = where_less(means, 0.0, 0.0, means) * (1 / motion.MEAN_SLACK)
            store(m, WEIGHTS + at, exp2((of_patch + of_mean + of_region) * gain, np.float32(-30)))
        store(m, WEIGHTS + row + TILE, load_row(m, POOLS + PITCH))  # Zeros.
    total = splat(0.0)
    for strip in range(0, TILE * PITCH, BLOCK):
        for at in range(strip, strip + TILE, LANES):
            total += load(m, WEIGHTS + at)
    return summed(total) / (TILE * TILE)


@inlined
def sum_at(index: int) -> int:
    """Where TOTALS, or one of the sums after it, lies."""
    return TOTALS + index // PER_ROW * TALL * PITCH + index % PER_ROW * WIDE


@step
def add_frame(m: Memory, t: MotionTile, z: int, y: float, x: float, news: float) -> None:
    masked, channels = channels_of(t, VALID) > 0, channels_of(t, VALUES)
    if masked:
        top, left = t.y + RIM + nearest(y), t.x + RIM + nearest(x)
        copy_square(moved(m, THEIRS), t, VALID, channels_of(t, VALID) - 1, z, top, left, TILE)
    for strip in range(0, TILE * PITCH, BLOCK):
        for at in range(strip, strip + TILE, LANES):
            weight = load(m, WEIGHTS + at) * (load(m, THEIRS + at) if masked else splat(1.0)) * news
            store(m, WEIGHTS + at, weight)
            store(m, TOTALS + at, load(m, TOTALS + at) + weight)
    add_squares(m, WEIGHTS, sum_at(1), TILE, False)
    for channel in range(channels - 1, -1, -1):
        if channel < channels - 1 or t.frames[7 * VALUES] != t.frames[7 * GUIDE]:
            find_gaps(m, t, VALUES, channel, z, y, x)
        pulls, gaps = sum_at(2 + channel), GAPS + RIM * PITCH + RIM
        for strip in range(0, TILE * PITCH, BLOCK):
            for at in range(strip, strip + TILE, LANES):
                pull = fma(load(m, WEIGHTS + at), load(m, gaps + at), load(m, pulls + at))
                store(m, pulls + at, pull)


@step
def start_tile(m: Memory, t: MotionTile, frame: int) -> None:
    """INVERSE becomes 1 over the noise's variance, which `t` has for a scale of 1."""
    scaled = channels_of(t, SCALE) > 0
    if scaled:
        copy_square(moved(m, INVERSE), t, SCALE, 0, frame, t.y + RIM, t.x + RIM, TILE)
    for strip in range(0, TILE * PITCH, BLOCK):
        for at in range(strip, strip + TILE, LANES):
            scale = load(m, INVERSE + at) if scaled else splat(1.0)
            store(m, INVERSE + at, scale * scale * (scale * scale) * (1 / t.variance))
            for index in range(2 + channels_of(t, VALUES)):
                store(m, sum_at(index) + at, splat(1.0 if index < 2 else 0.0))


@step
def compensate_tile(m: Memory, t: MotionTile, reach: int, tolerance: float) -> None:
    speeds, taken, lost = moved(m, POOLS + PITCH // 2), 0, 0
    for k in range(4):
        speeds[k] = 0
    for turn in range(2 * reach):
        distance, back = turn // 2 + 1, turn & 1
        direction, speed = 1 - 2 * back, moved(speeds, 2 * back)
        z = t.z + direction * distance
        if taken == reach or lost >> back & 1 or not 0 <= z < t.frames[2]:
            continue
        y, x = find_motion(m, t, z, speed[0] * 1.0 * distance, speed[1] * 1.0 * distance, turn < 2)
        news = find_news(m, t, z, z - direction, nearest(y), nearest(x))
        if news < motion.STALE:
            continue
        if find_weights(m, t, z, y, x, tolerance) < motion.LOST:
            lost |= 1 << back
        else:
            speed[0], speed[1] = y / distance, x / distance
            add_frame(m, t, z, y, x, news)
            taken += 1


@step
def copy_out(m: Memory, t: MotionTile, result: np.ndarray, frame: int) -> None:
    _, channels, depth, height, width = result.shape
    top, left = t.y + RIM - t.frames[5], t.x + RIM - t.frames[6]
    for channel in range(channels):
        is_share = channel == channels - 1
        sums = sum_at(1 if is_share else 2 + channel)
        for y in range(max(-top, 0), min(height - top, TILE)):
            for x in range(0, TILE, LANES):
                total = load_row(m, TOTALS + y * PITCH + x)
                divisor = total * total if is_share else total
                store(m, POOLS + x, load_row(m, sums + y * PITCH + x) / divisor)
            row = ((t.item * channels + channel) * depth + frame) * height + top + y
            target = moved(address(result), row * width + left)
            for x in range(max(-left, 0), min(width - left, TILE)):
                target[x] = m[POOLS + x]


@vectorised
def compensate_tiles(
    rows: np.ndarray,
    memory: np.ndarray,
    result: np.ndarray,
    frames: np.ndarray,
    parameters: np.ndarray,
    first: int,
    reach: int,
) -> None:
    """Each of `rows` is an item, a wanted frame, a row of tiles, 0, 1, 1 and the tiles in it."""
    m, table = address(memory), address(frames)
    for index in range(len(rows)):
        row = moved(address(rows), 7 * index)
        item, frame, k = row[0], row[1], moved(address(parameters), 3 * row[0])
        y = (table[5] // TILE + row[2]) * TILE - RIM
        for column in range(row[6]):
            x = (table[6] // TILE + column) * TILE - RIM
            start_tile(m, MotionTile(table, item, first + frame, y, x, k[0] * k[0]), frame)
            variance = 1.0 / m[INVERSE + TILE // 2 * (PITCH + 1)]
            t = MotionTile(table, item, first + frame, y, x, variance)
            compensate_tile(m, t, reach, k[1])
            copy_out(m, t, result, frame)
