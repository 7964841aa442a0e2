"""Finds where a tile has moved to in another frame. reference/compensation.py defines it."""

import math
from typing import NamedTuple

import numpy as np

from .. import motion
from ..motion import REGION
from .compensation_layout import COSTS, OWN, THEIRS
from .decorators import inlined, step
from .rows import floats_at
from .scratch import PITCH, STRIP
from .tiles import copy_row, mirrored
from .vector import LANES, Memory, address, fma, load, moved, splat, summed


class MotionTile(NamedTuple):
    frames: Memory
    """The table that `compensation_layout.describe` makes."""
    item: int
    z: int
    # The corner of its region, in the whole image.
    y: int
    x: int
    variance: float
    """Of the noise."""


@inlined
def channels_of(t: MotionTile, row: int) -> int:
    return t.frames[7 * row + 1]


@step
def copy_square(
    m: Memory, t: MotionTile, row: int, channel: int, z: int, y: int, x: int, side: int
) -> None:
    """To `m`, from one of the table's arrays, mirrored. y and x are in the whole image."""
    k = moved(t.frames, 7 * row)
    height, width = k[3], k[4]
    frame = moved(floats_at(k[0]), ((t.item * k[1] + channel) * k[2] + z) * height * width)
    for i in range(side):
        source = moved(frame, mirrored(y - k[5] + i, height) * width)
        copy_row(moved(m, i * PITCH), source, x - k[6], side, width)


@inlined
def squared_gap(m: Memory, first: int, second: int, side: int) -> float:
    total = splat(0.0)
    for y in range(0, side * PITCH, STRIP * PITCH):
        for at in range(y, y + side, LANES):
            gap = load(m, first + at) - load(m, second + at)
            total = fma(gap, gap, total)
    return summed(total)


@inlined
def nearest(shift: float) -> int:
    return math.floor(shift + 0.5)


@inlined
def centre_of(shift: float, size: int) -> int:
    return nearest(min(max(shift, -motion.FARTHEST), motion.FARTHEST) / size)


@inlined
def vertex(m: Memory, line: int, apart: int, best: int, count: int, scatter: float) -> float:
    middle = min(max(best, 1), count - 2)
    before, after = m[line + (middle - 1) * apart], m[line + (middle + 1) * apart]
    curvature = before + after - 2.0 * m[line + middle * apart]
    slope = (after - before) / 2 + (best - middle) * curvature
    return min(max(-slope / (max(curvature, 0.0) + motion.STIFFNESS * scatter), -0.49), 0.49)


@step
def search(
    m: Memory, t: MotionTile, z: int, level: int, y: int, x: int, radius: int, scatter: float
) -> tuple[float, float, float]:
    """Around y and x, the least cost and where it is."""
    side, count = motion.COARSE_WINDOW if level else REGION, 2 * radius + 1
    top, left = (t.y + REGION // 2 >> level) - side // 2, (t.x + REGION // 2 >> level) - side // 2
    for i in range(count * count):
        m[COSTS + i] = 0
    share = 1 / (side * side * channels_of(t, level))
    for channel in range(channels_of(t, level)):
        copy_square(moved(m, OWN), t, level, channel, t.z, top, left, side)
        first_row, first_column = top + y - radius, left + x - radius
        copy_square(
            moved(m, THEIRS), t, level, channel, z, first_row, first_column, side + 2 * radius
        )
        for dy in range(count):
            for dx in range(count):
                gap = squared_gap(m, OWN, THEIRS + dy * PITCH + dx, side)
                m[COSTS + dy * count + dx] += share * gap

    least, best_y, best_x = math.inf, radius, radius
    for dy in range(count):
        for dx in range(count):
            i, steps = dy * count + dx, abs(dy - radius) + abs(dx - radius)
            cost = m[COSTS + i] * (1 + motion.TIE * i)
            cost += motion.STAY * scatter * (1 + steps / 10) if steps else 0.0
            if cost < least:
                least, best_y, best_x = cost, dy, dx
    return (
        least,
        y - radius + best_y + vertex(m, COSTS + best_x, count, best_y, count, scatter),
        x - radius + best_x + vertex(m, COSTS + best_y * count, 1, best_x, count, scatter),
    )


@step
def find_motion(
    m: Memory, t: MotionTile, z: int, predicted_y: float, predicted_x: float, first: bool
) -> tuple[float, float]:
    y, x = predicted_y, predicted_x
    for level in range(motion.LEVELS - 1, -1, -1):
        size, side = 1 << level, motion.COARSE_WINDOW if level else REGION
        widest = motion.FIRST_RADIUS if first else motion.LATER_RADIUS
        radius = widest if level == motion.LEVELS - 1 else 1
        scatter = 2 * t.variance / (size * size * side)
        last_y, last_x = centre_of(y, size), centre_of(x, size)
        other_y, other_x = centre_of(predicted_y, size), centre_of(predicted_x, size)
        found = search(m, t, z, level, last_y, last_x, radius, scatter)
        if max(abs(other_y - last_y), abs(other_x - last_x)) > radius:
            other = search(m, t, z, level, other_y, other_x, radius, scatter)
            if other[0] < found[0] * (1 + 100 * motion.TIE) + motion.TRUST * scatter:
                found = other
        y, x = found[1] * size, found[2] * size
    return y, x


def halve_rows(
    tiles: np.ndarray, _: np.ndarray, half: np.ndarray, whole: np.ndarray, top: int, left: int
) -> None:
    """The arrays have axes (frame, y, x). The first cell starts `top` and `left` before them."""
    height, width = whole.shape[1:]
    for tile in tiles:
        for y in range(tile[1], tile[1] + tile[2]):
            upper = address(whole[tile[0], mirrored(2 * y - top, height)])
            lower = address(whole[tile[0], mirrored(2 * y - top + 1, height)])
            out = address(half[tile[0], y])
            for x in range(left, (width + left) // 2):
                at = 2 * x - left
                out[x] = (upper[at] + lower[at] + (upper[at + 1] + lower[at + 1])) * np.float32(
                    0.25
                )
            for x in (0, half.shape[2] - 1):
                a, b = mirrored(2 * x - left, width), mirrored(2 * x - left + 1, width)
                out[x] = (upper[a] + lower[a] + (upper[b] + lower[b])) * np.float32(0.25)
