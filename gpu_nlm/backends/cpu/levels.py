"""From a coarse grid of noise levels to a map of sigma. reference/levels.py has the arithmetic."""

import math

import numpy as np

from ..actions import APART, BACKDROP_MARGIN, QUARTER, ROUGH, UNLIKE
from .decorators import inlined
from .tiles import mirrored
from .vector import Memory, address


@inlined
def ramp(value: float, ends: tuple[float, float]) -> float:
    return min(max((value - ends[0]) / (ends[1] - ends[0]), 0.0), 1.0)


@inlined
def side(whole: float, calmest: float, lower: float, higher: float, backdrop: float) -> float:
    roughness = min(whole, QUARTER * calmest + 2 * lower)
    return ramp(
        (roughness - lower) / max(higher - lower, 1e-12) - BACKDROP_MARGIN * backdrop, ROUGH
    )


@inlined
def plainness(noisy: np.ndarray, item: int, z: int, y: int, x: int, roughness: float) -> float:
    """From 0 to 1, how well the variance of the 7 x 7 pixels agrees with their roughness."""
    _, channels, depth, height, width = noisy.shape
    data, variance = address(noisy), 0.0
    for channel in range(channels):
        start, total, squares = ((item * channels + channel) * depth + z) * height, 0.0, 0.0
        for down in range(y - 3, y + 4):
            row = (start + mirrored(down, height)) * width
            for column in range(x - 3, x + 4):
                value = np.float64(data[row + mirrored(column, width)])
                total, squares = total + value, squares + value * value
        variance += (squares - total * total / 49) / (48 * channels)
    return 1 - ramp(max(variance, roughness) / max(min(variance, roughness), 1e-12), UNLIKE)


@inlined
def note_column(kept: Memory, noisy: np.ndarray, item: int, z: int, y: int, x: int) -> None:
    """The squared mixed differences between columns x and x + 1, summed above y and below it."""
    _, channels, depth, height, width = noisy.shape
    data, left, right, at = address(noisy), mirrored(x, width), mirrored(x + 1, width), x & 7
    kept[at] = kept[8 + at] = 0.0
    for channel in range(channels):
        start, above = ((item * channels + channel) * depth + z) * height, 0.0
        for k in range(7):
            row = (start + mirrored(y + k - 3, height)) * width
            step = data[row + right] - data[row + left]
            kept[k // 4 * 8 + at] += (step - above) ** 2 if k else 0.0
            above = step


@inlined
def roughness_at(kept: Memory, x: int, channels: int) -> tuple[float, float]:
    """That of all four quarters, and of the calmest."""
    calmest, whole = math.inf, 0.0
    for quarter in range(4):
        half, first = quarter // 2 * 8, x - 3 * (quarter % 2)
        total = (
            kept[half + (first & 7)] + kept[half + (first + 1 & 7)] + kept[half + (first + 2 & 7)]
        )
        calmest, whole = min(calmest, total), whole + total
    return whole / (4 * 36 * channels), calmest / (36 * channels)


def level_rows(
    tiles: np.ndarray,
    memory: np.ndarray,
    result: np.ndarray,
    noisy: np.ndarray,
    grid: np.ndarray,
    geometry: np.ndarray,
) -> None:
    """Tiles are as for loading. `geometry` has the planes' origin and the whole image's extent."""
    origin, extent, columns = geometry[0], geometry[1], address(memory)
    for tile in tiles:
        item, z = tile[0], tile[1]
        for y in range(tile[2], tile[2] + tile[5]):
            slab = (z + origin[0]) * grid.shape[1] // extent[0]
            cells = grid[item, slab, (y + origin[1]) * grid.shape[2] // extent[1]]
            known = -4  # `columns` holds the six up to this one, each at its place modulo 8.
            for x in range(tile[3], tile[3] + tile[6]):
                cell = (x + origin[2]) * len(cells) // extent[2]
                own, least, most = np.float64(cells[cell, 0]), cells[cell, 1], cells[cell, 2]
                may_rise = ramp(most / max(own, 1e-12), APART)
                may_fall, variance = ramp(own / max(least, 1e-12), APART), own
                if may_rise + may_fall > 0:
                    for column in range(max(x - 3, known + 1), x + 3):
                        note_column(columns, noisy, item, z, y, column)
                    known = x + 2
                    whole, calmest = roughness_at(columns, x, noisy.shape[1])
                    backdrop = cells[cell, 3]
                    up = side(whole, calmest, own, most, backdrop)
                    stay = side(whole, calmest, least, own, backdrop)
                    if backdrop and may_rise * up + may_fall * stay > 0:
                        plain = plainness(noisy, item, z, y, x, whole)
                        up, stay = up * plain, stay * plain
                    variance += may_rise * up * min(up * up * most + 4 * own, most - own)
                    variance -= may_fall * (1 - stay) * (own - least)
                result[item, 0, z, y, x] = math.sqrt(max(variance, 0.0))
