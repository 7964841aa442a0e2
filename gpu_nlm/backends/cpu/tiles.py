"""The filter on one tile.

The tile and its halo are copied into scratch volumes. Only the half of the window with dx >= 0 is
visited. A strip of rows takes all dx in turn while it is in the L1 cache, and adds up their
weights a group at a time, which saves most of the stores.
"""

from typing import NamedTuple

import numpy as np

from .decorators import inlined, step
from .scratch import BLOCK, PITCH, STRIP, Scratch, Weighting
from .strips import Group, Memory, Patch, Strip, add_pulls, add_totals, sum_across, visit
from .vector import LANES, address, fma, load, magnitude, splat, sqrt, store, where_less

TINY = 2.0**-40
"""Smaller inputs are read as 0, so that no square is denormal."""


class Extent(NamedTuple):
    """The tile's own slices and rows within a volume, and the floats worked on in each row."""

    z0: int
    z1: int
    y0: int
    y1: int
    width: int


@inlined
def mirrored(index: int, size: int) -> int:
    if 0 <= index < size:
        return index
    period = max(2 * size - 2, 1)
    index %= period
    return min(index, period - index)


@step
def copy_in(
    m: Memory, s: Scratch, target: int, source: np.ndarray, tile: np.ndarray, e: Extent
) -> None:
    """Copy the tile and its halo out of the mirrored image."""
    _, channels, depth, height, width = source.shape
    data = address(source)
    left = tile[3] - s.search_x - s.patch_x - s.spread_x
    count = e.width + s.search_x
    first, last = max(-left, 0), min(width - left, count)
    for channel in range(channels):
        for z in range(e.z0 + e.z1):
            plane = (tile[0] * channels + channel) * depth + mirrored(tile[1] + z - e.z0, depth)
            start = target + channel * s.volume + z * s.plane
            for y in range(e.y0 + e.y1):
                row = (plane * height + mirrored(tile[2] + y - e.y0, height)) * width
                at = start + y * PITCH
                for x in range(first, last):
                    m[at + x] = data[row + left + x]
                for outside in range(first + count - last):
                    x = outside if outside < first else outside + last - first
                    m[at + x] = data[row + mirrored(left + x, width)]
            for y in range(0, e.y0 + e.y1, STRIP):
                for x in range(0, count, LANES):
                    block = load(m, start + y * PITCH + x)
                    store(m, start + y * PITCH + x, where_less(TINY, magnitude(block), block, 0.0))


@step
def find_norms(m: Memory, s: Scratch, f: Weighting, e: Extent) -> None:
    """n(p) - |pedestal|, in a form that loses nothing when the pedestal is large."""
    taps_y = s.taps + 2 * s.patch_z + 1
    taps_x = taps_y + 2 * s.patch_y + 1
    count = (2 * s.patch_z + 1) * (2 * s.patch_y + 1) * (2 * s.patch_x + 1) if f.box else 1
    for z in range(s.patch_z, e.z0 + e.z1 - s.patch_z):
        for y in range(s.patch_y, e.y0 + e.y1 - s.patch_y, STRIP):
            at = z * s.plane + y * PITCH
            for x in range(0, e.width + s.search_x, LANES):
                corner = s.guide + at + x - s.patch_z * s.plane - s.patch_y * PITCH
                column = splat(0.0)
                for channel in range(s.guide_channels):
                    for kz in range(2 * s.patch_z + 1):
                        for ky in range(2 * s.patch_y + 1):
                            g = load(m, corner + channel * s.volume + kz * s.plane + ky * PITCH)
                            tap = m[s.taps + kz] * m[taps_y + ky]
                            column = fma(g * (g + 2 * f.pedestal), tap, column)
                store(m, s.sums + x, column * (1 / (count * s.guide_channels)))
            for x in range(0, e.width + s.search_x, LANES):
                excess = sum_across(m, s.sums + x, s.patch_x, False, taps_x)
                square = excess + f.pedestal * f.pedestal
                both = sqrt(where_less(square, 0.0, 0.0, square)) + abs(f.pedestal)
                store(m, s.norms + at + x, where_less(0.0, both, excess / both, 0.0))


@inlined
def sweep_plane(
    m: Memory, s: Scratch, f: Weighting, p: Patch, e: Extent, z: int, dz: int, dy: int, second: bool
) -> None:
    """Weigh the pixels of slice z that matter, themselves or through a candidate, for all dx."""
    top, bottom = e.y0 - s.spread_y - max(dy, 0), e.y1 + s.spread_y + max(-dy, 0)
    left = (s.search_x + s.patch_x) // LANES * LANES
    for y in range(top, bottom, STRIP):
        at, first = z * s.plane + y * PITCH, 0 if dz > 0 or (dz == 0 and dy > 0) else 1
        for groups in range(-((first - s.search_x - 1) // (s.group >> second)), 0, -1):
            size, down = (s.search_x + 1 - first) // groups, dz * s.plane + dy * PITCH
            for j in range(size):
                dx = first + j
                fade = f.fade_z * (dz * dz) + f.fade_y * (dy * dy) + f.fade_x * (dx * dx)
                strip = Strip(at, e.width, down + dx, np.float32(fade))
                recent, target = (s.history + dx * s.recent) * second, s.weights + j * 2 * BLOCK
                visit(m, s, f, p, strip, recent, target)

            # Side 0 is the pixels. Side 1 is their candidates, whose weights lie dx to the left.
            for side in range(2):
                weights = s.weights + side * (second * BLOCK - first)
                g = Group(weights, 2 * BLOCK - side, size, left, e.width)
                if not second:
                    add_totals(m, s, f, g, at + side * down, side)
                if second == f.patchwise and y + STRIP > top + 2 * s.spread_y:
                    for k in range(-s.spread_z, s.spread_z + 1):
                        own = at + side * down + k * s.plane - s.spread_y * PITCH
                        add_pulls(m, s, g, own, (1 - 2 * side) * (down + first), side)
            first += size


@inlined
def sweep(m: Memory, s: Scratch, f: Weighting, p: Patch, e: Extent, second: bool) -> None:
    near, far = e.z0 - s.spread_z, e.z1 + s.spread_z
    for z in range(s.patch_z, e.z0 + e.z1 - s.patch_z):
        for dz in range(-s.search_z, s.search_z + 1):
            if near <= z < far or near <= z + dz < far:
                for dy in range(-s.search_y, s.search_y + 1):
                    sweep_plane(m, s, f, p, e, z, dz, dy, second)


@step
def clear(m: Memory, s: Scratch, e: Extent) -> None:
    """Zero the totals, the largest weights and the change, halo and all."""
    for plane in range((3 + 2 * s.value_channels) * (e.z0 + e.z1)):
        start = s.largest + plane // (e.z0 + e.z1) * s.volume + plane % (e.z0 + e.z1) * s.plane
        for y in range(0, e.y0 + e.y1, STRIP):
            for x in range(0, e.width + s.search_x, LANES):
                store(m, start + y * PITCH + x, splat(0.0))


@step
def invert_totals(m: Memory, s: Scratch, f: Weighting, e: Extent) -> None:
    """Add the centre's weight to Z, and replace it by 1 / (Z * patches that cover a pixel)."""
    covering = (2 * s.spread_z + 1) * (2 * s.spread_y + 1) * (2 * s.spread_x + 1)
    for z in range(e.z0 - s.spread_z, e.z1 + s.spread_z):
        for y in range(e.y0 - s.spread_y, e.y1 + s.spread_y, STRIP):
            for x in range(0, e.width, LANES):
                at = z * s.plane + y * PITCH + x
                largest = load(m, s.largest + at)
                center = where_less(largest, f.center, f.center, largest)
                total = load(m, s.totals + at) + load(m, s.totals + s.volume + at) + center
                store(m, s.totals + at, 1.0 / (total * covering))


@step
def copy_out(
    m: Memory, s: Scratch, f: Weighting, target: np.ndarray, tile: np.ndarray, e: Extent
) -> None:
    _, channels, depth, height, width = target.shape
    data = address(target)
    for channel in range(channels):
        for z in range(tile[4]):
            plane = (tile[0] * channels + channel) * depth + tile[1] + z
            for y in range(tile[5]):
                row = (plane * height + tile[2] + y) * width + tile[3]
                at = (e.z0 + z) * s.plane + (e.y0 + y) * PITCH
                at += s.search_x + s.patch_x + s.spread_x
                change = s.change + 2 * channel * s.volume + at
                for x in range(tile[6]):
                    pull = m[change + x] + m[change + s.volume + x]
                    data[row + x] = pull if f.patchwise else pull * m[s.totals + at + x]


def filter_tiles(
    tiles: np.ndarray,
    memory: np.ndarray,
    planes: tuple[np.ndarray, np.ndarray, np.ndarray],
    change: np.ndarray,
    exponents: np.ndarray,
    s: Scratch,
    switches: tuple,
    deep: tuple,
    across: tuple,
) -> None:
    """Fill in `change` for each of the tiles, from the guide, the values and the scale.

    `deep` and `across` are what `scratch.unrolled` gives.
    """
    m, k, (guide, values, scale) = address(memory), address(exponents), planes
    halo_z, halo_y = s.search_z + s.patch_z + s.spread_z, s.search_y + s.patch_y + s.spread_y
    for index in range(len(tiles)):
        tile = tiles[index]
        at = 8 * tile[0]
        numbers = k[at], k[at + 1], k[at + 2], k[at + 3], k[at + 4], k[at + 5], k[at + 6], k[at + 7]
        f = Weighting(*(numbers + switches))
        p = Patch(s.patch_z, s.patch_y, s.patch_x, f.box)
        if len(across):
            p = Patch(len(deep), len(across), len(across), True)
        width = tile[6] + s.search_x + 2 * (s.patch_x + s.spread_x)
        e = Extent(halo_z, halo_z + tile[4], halo_y, halo_y + tile[5], -(-width // LANES) * LANES)
        copy_in(m, s, s.guide, guide, tile, e)
        if s.values != s.guide:
            copy_in(m, s, s.values, values, tile, e)
        if f.scaled:
            copy_in(m, s, s.scale, scale, tile, e)
        if f.prunes:
            find_norms(m, s, f, e)
        clear(m, s, e)
        for second in range(1 + f.patchwise):
            sweep(m, s, f, p, e, second == 1)
            if not second:
                invert_totals(m, s, f, e)
        copy_out(m, s, f, change, tile, e)
