"""The filter on one tile, a few offsets at a time.

w(p, q) = w(q, p), so only the half of the window with dx >= 0 is visited, and each weight serves
both of its pixels. A group of neighbouring dx streams down the tile together, row by row, through
small rings of rows that stay in the L1 cache.

Places are flat indices into a volume that holds the tile and its halo.
"""

from typing import NamedTuple

import numba
import numpy as np

from .plan import Scratch, Weighting
from .rows import (
    Memory,
    add_pulls,
    add_totals,
    inlined,
    sum_across,
    sum_down,
    sum_squares,
    weigh,
)
from .vector import LANES, address, fma, load, splat, sqrt, store, where_less

TINY = np.float32(2.0**-40)
"""Smaller inputs are read as 0, so that no square is denormal."""

step = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)


class Extent(NamedTuple):
    """The tile's own pixels within the volume, and the floats worked on in each row."""

    z0: int
    z1: int
    y0: int
    y1: int
    width: int


class Offsets(NamedTuple):
    """`count` offsets, from (dz, dy, dx) to the right."""

    dz: int
    dy: int
    dx: int
    count: int  # type: ignore[assignment]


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
            for y in range(e.y0 + e.y1):
                row = (plane * height + mirrored(tile[2] + y - e.y0, height)) * width
                at = target + channel * s.volume + z * s.plane + y * s.pitch
                for x in range(first):
                    m[at + x] = data[row + mirrored(left + x, width)]
                for x in range(first, last):
                    m[at + x] = data[row + left + x]
                for x in range(last, count):
                    m[at + x] = data[row + mirrored(left + x, width)]
                for x in range(count):
                    m[at + x] = m[at + x] if abs(m[at + x]) > TINY else np.float32(0)


@step
def find_norms(m: Memory, s: Scratch, f: Weighting, e: Extent) -> None:
    """n(p) - |pedestal|, in a form that loses nothing when the pedestal is large."""
    taps_y = s.taps + 2 * s.patch_z + 1
    taps_x = taps_y + 2 * s.patch_y + 1
    width = e.width + s.search_x
    last = width - LANES  # The final vector overlaps the one before, to end where the row does.
    for z in range(s.patch_z, e.z0 + e.z1 - s.patch_z):
        for y in range(s.patch_y, e.y0 + e.y1 - s.patch_y):
            row = z * s.plane + y * s.pitch
            for x in range(0, width, LANES):
                corner = s.guide + row + min(x, last) - s.patch_z * s.plane - s.patch_y * s.pitch
                column = splat(0.0)
                for kz in range(2 * s.patch_z + 1):
                    for ky in range(2 * s.patch_y + 1):
                        tap = m[s.taps + kz] * m[taps_y + ky] / s.guide_channels
                        for channel in range(s.guide_channels):
                            g = load(m, corner + channel * s.volume + kz * s.plane + ky * s.pitch)
                            column = fma(g * (g + 2 * f.pedestal), tap, column)
                store(m, s.sums + min(x, last), column)
            for x in range(0, width, LANES):
                excess = sum_across(m, s.sums + min(x, last), taps_x, s.patch_x)
                square = excess + f.pedestal * f.pedestal
                both = sqrt(where_less(square, 0.0, 0.0, square)) + abs(f.pedestal)
                store(m, s.norms + row + min(x, last), where_less(0.0, both, excess / both, 0.0))


@inlined
def weigh_rows(
    m: Memory, s: Scratch, f: Weighting, e: Extent, o: Offsets, z: int, y: int, slot: int,
    spreading: bool,
) -> None:  # fmt: skip
    """Weights for row y. When spreading, w / Z for each of its pixels, summed over the patch."""
    own = z * s.plane + y * s.pitch
    ones = s.taps + 2 * (s.patch_z + s.patch_y + s.patch_x) + 3
    for j in range(o.count):
        lane = j * s.lane
        other = own + o.dz * s.plane + o.dy * s.pitch + o.dx + j
        fade = np.float32(f.fade_z * o.dz**2 + f.fade_y * o.dy**2 + f.fade_x * (o.dx + j) ** 2)
        if not spreading:
            for x in range(0, e.width, LANES):
                weight = weigh(m, s, f, s.sums + lane + x, own + x, other + x, fade)
                store(m, s.weights + lane + x, weight)
            continue
        rings = s.shares + lane
        for x in range(0, e.width, LANES):
            weight = weigh(m, s, f, s.sums + lane + x, own + x, other + x, fade)
            for side in range(2):
                share = weight * load(m, s.totals + (other if side else own) + x)
                ring = rings + side * (2 * s.patch_y + 1) * s.pitch + x
                column = sum_down(m, s.pitch, ring, slot, share, ones, s.patch_y)
                store(m, ring + 2 * s.patch_y * s.pitch, column)
    if spreading:
        for j in range(o.count):
            for side in range(2):
                columns = (
                    s.shares + j * s.lane + (side * (2 * s.patch_y + 1) + 2 * s.patch_y) * s.pitch
                )
                target = s.weights + j * s.lane + side * s.pitch
                for x in range(0, e.width, LANES):
                    store(m, target + x, sum_across(m, columns + x, ones, s.patch_x))


@step
def stream(
    m: Memory, s: Scratch, f: Weighting, e: Extent, o: Offsets, z: int, spreading: bool
) -> None:
    """Run a group of offsets down plane z, adding to Z, to the change, or to both."""
    jump = o.dz * s.plane + o.dy * s.pitch + o.dx
    top, bottom = e.y0 - s.spread_y - max(o.dy, 0), e.y1 + s.spread_y + max(-o.dy, 0)
    slot = 0
    for newest in range(top - s.patch_y, bottom + s.patch_y):
        slot = slot + 1 if slot + 1 < 2 * s.patch_y else 0
        row = s.guide + z * s.plane + newest * s.pitch
        for j in range(o.count):
            sum_squares(m, s, j * s.lane, row, row + jump + j, slot, e.width)
        y = newest - s.patch_y
        if y < top:
            continue
        weigh_rows(m, s, f, e, o, z, y, slot, spreading)
        if spreading:
            y -= s.spread_y
            if y < top + s.spread_y:
                continue

        # Side 0 is the pixel p, and side 1 its candidate p + offset, which reads the same
        # weights shifted by dx.
        for side in range(2):
            at_z, at_y = z + side * o.dz, y + side * o.dy
            own, sign = at_z * s.plane + at_y * s.pitch, 1 - 2 * side
            weights = s.weights + side * (s.pitch * spreading - o.dx)
            apart = s.lane - side
            if not spreading:
                inside = e.z0 - s.spread_z <= at_z < e.z1 + s.spread_z
                if inside and e.y0 - s.spread_y <= at_y < e.y1 + s.spread_y:
                    add_totals(m, s, f, own, weights, apart, o.count, e.width)
            if spreading == f.patchwise and e.y0 <= at_y < e.y1:
                for k in range(max(at_z - s.spread_z, e.z0), min(at_z + s.spread_z + 1, e.z1)):
                    at = own + (k - at_z) * s.plane
                    add_pulls(m, s, at, at + sign * jump, sign, weights, apart, o.count, e.width)


@step
def sweep(m: Memory, s: Scratch, f: Weighting, e: Extent, spreading: bool) -> None:
    """Visit half of the window."""
    for z in range(s.patch_z, e.z0 + e.z1 - s.patch_z):
        for dz in range(-s.search_z, s.search_z + 1):
            near, far = e.z0 - s.spread_z, e.z1 + s.spread_z
            if not (near <= z < far or near <= z + dz < far):
                continue
            if not s.patch_z <= z + dz < e.z0 + e.z1 - s.patch_z:
                continue
            for dy in range(-s.search_y, s.search_y + 1):
                dx = 0 if dz > 0 or (dz == 0 and dy > 0) else 1
                groups = -((dx - s.search_x - 1) // s.group)
                for left in range(groups, 0, -1):
                    count = (s.search_x + 1 - dx) // left
                    stream(m, s, f, e, Offsets(dz, dy, dx, count), z, spreading)
                    dx += count


@step
def clear(m: Memory, s: Scratch, e: Extent, start: int, volumes: int) -> None:
    for volume in range(volumes):
        for z in range(e.z0 - s.spread_z, e.z1 + s.spread_z):
            for y in range(e.y0 - s.spread_y, e.y1 + s.spread_y):
                for x in range(0, e.width, LANES):
                    store(m, start + volume * s.volume + z * s.plane + y * s.pitch + x, splat(0.0))


@step
def invert_totals(m: Memory, s: Scratch, f: Weighting, e: Extent) -> None:
    """Add the centre's weight to Z, and replace it by 1 / (Z * patches that cover a pixel)."""
    covering = (2 * s.spread_z + 1) * (2 * s.spread_y + 1) * (2 * s.spread_x + 1)
    for z in range(e.z0 - s.spread_z, e.z1 + s.spread_z):
        for y in range(e.y0 - s.spread_y, e.y1 + s.spread_y):
            for x in range(0, e.width, LANES):
                at = z * s.plane + y * s.pitch + x
                largest = load(m, s.largest + at)
                center = where_less(largest, f.center, f.center, largest)
                store(m, s.totals + at, 1.0 / ((load(m, s.totals + at) + center) * covering))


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
                at = (e.z0 + z) * s.plane + (e.y0 + y) * s.pitch
                at += s.search_x + s.patch_x + s.spread_x
                for x in range(tile[6]):
                    pull = m[s.change + channel * s.volume + at + x]
                    data[row + x] = pull if f.patchwise else pull * m[s.totals + at + x]


def filter_tiles(
    guide: np.ndarray, values: np.ndarray, change: np.ndarray, tiles: np.ndarray,
    memory: np.ndarray, s: Scratch, f: Weighting,
) -> None:  # fmt: skip
    """Fill in `change` for each of the tiles."""
    m = address(memory)
    halo_z, halo_y = s.search_z + s.patch_z + s.spread_z, s.search_y + s.patch_y + s.spread_y
    for index in range(len(tiles)):
        tile = tiles[index]
        width = tile[6] + s.search_x + 2 * (s.patch_x + s.spread_x)
        e = Extent(halo_z, halo_z + tile[4], halo_y, halo_y + tile[5], -(-width // LANES) * LANES)
        copy_in(m, s, s.guide, guide, tile, e)
        if s.values != s.guide:
            copy_in(m, s, s.values, values, tile, e)
        if f.prunes:
            find_norms(m, s, f, e)
        clear(m, s, e, s.totals, 2 + s.value_channels)
        for second in range(1 + f.patchwise):
            sweep(m, s, f, e, second == 1)
            if not second:
                invert_totals(m, s, f, e)
        copy_out(m, s, f, change, tile, e)
