"""The filter on one tile, which is copied with its halo into scratch volumes."""

import numpy as np

from .decorators import inlined, step, vectorised
from .scratch import PITCH, STRIP, Scratch, Variant, Weighting
from .strips import sum_across
from .sweeps import Extent, sweep_apart, sweep_together
from .vector import (
    LANES,
    Memory,
    address,
    fma,
    load,
    load_row,
    magnitude,
    moved,
    splat,
    sqrt,
    store,
    where_less,
)

TINY = 2.0**-40
"""Smaller inputs are read as 0, so that no square is denormal."""


@inlined
def mirrored(index: int, size: int) -> int:
    if 0 <= index < size:
        return index
    period = 2 * size - 2 if size > 1 else 1
    index %= period
    return index if index < size else period - index


@step
def copy_row(target: Memory, source: Memory, left: int, count: int, width: int) -> None:
    """Whole vectors, until there are `count` floats, from a row that is mirrored at its ends."""
    for x in range(0, count, LANES):
        if 0 <= left + x <= width - LANES:
            row = load_row(source, left + x)
        else:
            for lane in range(x, x + LANES):
                target[lane] = source[mirrored(left + lane, width)]
            row = load_row(target, x)
        store(target, x, where_less(TINY, magnitude(row), row, 0.0))


@step
def copy_in(
    m: Memory, s: Scratch, target: int, source: np.ndarray, tile: Memory, e: Extent
) -> None:
    """Copy the tile and its halo out of the mirrored image."""
    _, channels, depth, height, width = source.shape
    for channel in range(channels):
        for z in range(e.z0 + e.z1):
            plane = (tile[0] * channels + channel) * depth + mirrored(tile[1] + z - e.z0, depth)
            for y in range(e.y0 + e.y1):
                row = (plane * height + mirrored(tile[2] + y - e.y0, height)) * width
                at = moved(m, target + channel * s.volume + z * s.plane + y * PITCH)
                copy_row(
                    at, moved(address(source), row), tile[3] - e.x0, e.width + s.search_x, width
                )


@inlined
def squares_at(m: Memory, s: Scratch, f: Weighting, corner: int) -> Memory:
    """n^2 - pedestal^2 for one column of each patch, summed over the channels."""
    column = splat(0.0)
    for channel in range(s.guide_channels):
        for kz in range(2 * s.patch_z + 1):
            for ky in range(2 * s.patch_y + 1):
                g = load(m, corner + channel * s.volume + kz * s.plane + ky * PITCH)
                tap = m[s.taps + kz] * m[s.taps + 2 * s.patch_z + 1 + ky]
                column = fma(g * (g + (f.pedestal + f.pedestal)), tap, column)
    return column


@step
def find_norms(m: Memory, s: Scratch, f: Weighting, e: Extent) -> None:
    """n(p) - |pedestal|, in a form that loses nothing when the pedestal is large."""
    taps_x, width = s.taps + 2 * (s.patch_z + s.patch_y + 1), e.width + s.search_x
    count = (2 * s.patch_z + 1) * (2 * s.patch_y + 1) * (2 * s.patch_x + 1) if f.box else 1
    for z in range(s.patch_z, e.z0 + e.z1 - s.patch_z):
        for y in range(s.patch_y, e.y0 + e.y1 - s.patch_y, STRIP):
            at = z * s.plane + y * PITCH
            for x in range(0, width, LANES):
                column = squares_at(
                    m, s, f, s.guide + at + x - s.patch_z * s.plane - s.patch_y * PITCH
                )
                store(m, s.sums + x, column * (1 / (count * s.guide_channels)))
            row = 0
            while row < STRIP * PITCH:
                excess = sum_across(m, s.sums + row, s.patch_x, False, taps_x)
                square = excess + f.pedestal * f.pedestal
                both = sqrt(where_less(square, 0.0, 0.0, square)) + abs(f.pedestal)
                store(m, s.norms + at + row, where_less(0.0, both, excess / both, 0.0))
                row += LANES if row % PITCH + LANES < width else PITCH - row % PITCH


@step
def clear(m: Memory, s: Scratch, e: Extent) -> None:
    """Zero the largest weights, the totals and the excess, halo and all."""
    slices = e.z0 + e.z1
    for plane in range((3 + 2 * s.value_channels) * slices):
        start = s.largest + plane // slices * s.volume + plane % slices * s.plane
        for y in range(0, e.y0 + e.y1, STRIP):
            for x in range(0, e.width + s.search_x, LANES):
                store(m, start + y * PITCH + x, splat(0.0))


@step
def copy_out(
    m: Memory, s: Scratch, v: Variant, change: np.ndarray, tile: Memory, e: Extent
) -> None:
    _, channels, depth, height, width = change.shape
    for plane in range(channels * tile[4]):
        channel, z = plane // tile[4], plane % tile[4]
        top = ((tile[0] * channels + channel) * depth + tile[1] + z) * height + tile[2]
        for y in range(tile[5]):
            target = moved(address(change), (top + y) * width + tile[3])
            at = (e.z0 + z) * s.plane + (e.y0 + y) * PITCH + e.x0
            excess = s.excess + 2 * channel * s.volume + at
            for x in range(0, tile[6], LANES):
                row = 0.0 - load_row(m, excess + x) - load_row(m, excess + s.volume + x)
                if not len(v.patchwise):
                    row *= load_row(m, s.totals + at + x)
                if x + LANES <= tile[6]:
                    store(target, x, row)
                else:
                    store(m, s.sums, row)
                    for lane in range(tile[6] - x):
                        target[x + lane] = m[s.sums + lane]


@vectorised
def filter_tiles(
    tiles: np.ndarray,
    memory: np.ndarray,
    planes: tuple[np.ndarray, np.ndarray, np.ndarray],
    change: np.ndarray,
    exponents: np.ndarray,
    s: Scratch,
    switches: tuple,
    v: Variant,
    together: bool | None,
    apart: bool | None,
    origin: int,
) -> None:
    """Fill in `change` for each of the tiles, from the guide, the values and the scale.

    Of `together` and `apart`, one is None, and that order is not compiled. `origin` is the row of
    the whole image that the planes start at.
    """
    m, (guide, values, scale) = address(memory), planes
    z0, y0 = s.search_z + s.patch_z + s.spread_z, s.search_y + s.patch_y + s.spread_y
    x0 = s.search_x + s.patch_x + s.spread_x
    for index in range(len(tiles)):
        tile = moved(address(tiles), 7 * index)
        k = moved(address(exponents), 8 * tile[0])
        f = Weighting(*((k[0], k[1], k[2], k[3], k[4], k[5], k[6], k[7]) + switches))  # noqa: RUF005
        width = (x0 + tile[6] + s.patch_x + s.spread_x + LANES - 1) & -LANES
        top = s.patch_y - ((origin + tile[2]) & 1)
        e = Extent(z0, z0 + tile[4], y0, y0 + tile[5], x0, x0 + tile[6], width, top)
        copy_in(m, s, s.guide, guide, tile, e)
        if s.values != s.guide:
            copy_in(m, s, s.values, values, tile, e)
        if len(v.scaled):
            copy_in(m, s, s.scale, scale, tile, e)
        if len(v.prunes):
            find_norms(m, s, f, e)
        clear(m, s, e)
        if together is not None:
            sweep_together(m, s, f, v, e)
        if apart is not None:
            sweep_apart(m, s, f, v, e)
        copy_out(m, s, v, change, tile, e)
