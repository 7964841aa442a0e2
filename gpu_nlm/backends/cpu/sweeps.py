"""The order in which a tile's strips and offsets are taken.

Only the half of the window with dx >= 0 is visited. A strip takes all dx in turn while it is in the
L1 cache, and adds up their weights a group at a time, which saves most of the stores.

Patchwise, a weight is used twice: first for Z, and then, divided by Z, for the change. On a flat
image the second sweep follows a few rows behind the first, and the weights in between are kept.
In a volume or a very wide window they would be too many, and are found again.

A pixel has two sums for Z and two for its change: one for the pairs in which it is the upper pixel,
and one for the rest. Each grows in one order wherever the tile starts, so tiling changes no bit.
"""

from typing import NamedTuple

import numpy as np

from .decorators import inlined, step
from .scratch import BLOCK, GROUP, PITCH, SHARED_GROUP, STRIP, Scratch, Variant, Weighting
from .strips import (
    OffsetGroup,
    Strip,
    add_pulls,
    add_totals,
    find_shares,
    patch_of,
    sum_columns,
    weigh,
)
from .vector import LANES, Memory, load, splat, store, where_less


class Extent(NamedTuple):
    """The tile's own slices, rows and columns within a volume."""

    z0: int
    z1: int
    y0: int
    y1: int
    x0: int
    x1: int
    width: int
    """The floats worked on in each row."""
    top: int
    """Where the first strip starts. It is an even row of the whole image."""


class Pairs(NamedTuple):
    """A strip of pixels, and their candidates for one dz and dy and every dx."""

    at: int
    down: int
    """From a pixel to its candidate for dx = 0."""
    dz: int
    dy: int
    first: int
    """The first dx."""
    weights: int
    """Where those for dx = 0 lie. The others follow `step` apart."""
    step: int


@inlined
def pairs(s: Scratch, z: int, y: int, dz: int, dy: int, weights: int, step: int) -> Pairs:
    """`y` is the first row of the upper pixels."""
    at, down = z * s.plane + (y - dy if dy < 0 else y) * PITCH, dz * s.plane + dy * PITCH
    return Pairs(at, down, dz, dy, 0 if down > 0 else 1, weights, step)


@inlined
def group_size(left: int, most: int) -> int:
    """The next of the fewest groups, of about the same size, that take what is left."""
    return left // ((left + most - 1) // most)


@inlined
def group(
    q: Pairs, side: int, first: int, size: int, weights: int, step: int, x: tuple
) -> OffsetGroup:
    """Side 0 is the pixels. Side 1 is their candidates, whose weights lie dx to the left."""
    start, apart, sign = weights - side * first, step - side, 1 - 2 * side
    last, jump = start + (size - 1) * apart, sign * (q.down + first)
    return OffsetGroup(start, apart, last, jump, sign, x[0] & -LANES, x[1])


@inlined
def weigh_pairs(
    m: Memory, s: Scratch, f: Weighting, v: Variant, e: Extent, q: Pairs, adding: bool
) -> None:
    """Find the weights. If `adding`, add them to Z, and pixelwise to the change too."""
    p, patchwise, first = patch_of(s, f, v), len(v.patchwise) > 0, q.first
    while first <= s.search_x:
        size = group_size(s.search_x + 1 - first, GROUP)
        weights = q.weights + first * q.step if patchwise else q.weights
        for j in range(size):
            dx = first + j
            fade = f.fade_z * (q.dz * q.dz) + f.fade_y * (q.dy * q.dy) + f.fade_x * (dx * dx)
            start = (s.search_x - dx) & -LANES
            strip = Strip(q.at, q.down + dx, np.float32(fade), weights + j * q.step, start, e.width)
            sum_columns(m, s, p, strip)
            weigh(m, s, f, v, strip)

        for side in range(2 * adding):
            own, lower = q.at + side * q.down, side ^ (q.dy < 0)
            columns = e.x0 - s.spread_x, e.x1 + s.spread_x
            g = group(q, side, first, size, weights, q.step, columns)
            totals = s.totals + lower * s.volume + own
            if patchwise or f.center_is_max:
                add_totals(m, g, totals, s.largest + own)
            for channel in range(0 if patchwise else s.value_channels):
                values = s.values + channel * s.volume + own
                excess = s.excess + (2 * channel + lower) * s.volume + own
                if channel or f.center_is_max:
                    add_pulls(m, g, values, excess, 0, False, 0)
                else:
                    add_pulls(m, g, values, excess, 0, True, totals)
        first += size


@inlined
def spread_pairs(m: Memory, s: Scratch, f: Weighting, v: Variant, e: Extent, q: Pairs) -> None:
    """Pull by w / Z, summed over the patches that cover each pixel.

    Those patches end with this strip, so the pixels are a patch radius further up. Where only one
    plane needs the sums across, they are made as they are used.
    """
    p, first = patch_of(s, f, v), q.first
    slices = 2 * p.z + 1
    one_plane = s.value_channels * slices == 1
    while first <= s.search_x:
        size = group_size(s.search_x + 1 - first, SHARED_GROUP)
        for j in range(size):
            dx = first + j
            weights, start = q.weights + dx * q.step, (e.x0 - p.x - dx) & -LANES
            strip = Strip(q.at, q.down + dx, np.float32(0), weights, start, e.x1 + p.x)
            find_shares(m, s, p, strip, s.weights + 2 * j * BLOCK, not one_plane)

        for side in range(2):
            own, lower = q.at + side * q.down - p.y * PITCH, side ^ (q.dy < 0)
            g = group(q, side, first, size, s.weights + side * BLOCK, 2 * BLOCK, (e.x0, e.x1))
            for plane in range(s.value_channels * slices):
                channel, at = plane // slices, own + (plane % slices - p.z) * s.plane
                values = s.values + channel * s.volume + at
                excess = s.excess + (2 * channel + lower) * s.volume + at
                if one_plane:
                    add_pulls(m, g, values, excess, p.x, False, 0)
                else:
                    add_pulls(m, g, values, excess, 0, False, 0)
        first += size


@inlined
def invert_totals(m: Memory, s: Scratch, f: Weighting, start: int, width: int) -> None:
    """Add the centre's weight to Z, and replace it by 1 / (Z * patches that cover a pixel)."""
    covering = (2 * s.spread_z + 1) * (2 * s.spread_y + 1) * (2 * s.spread_x + 1)
    for at in range(start, start + width, LANES):
        largest = load(m, s.largest + at) if f.center_is_max else splat(0.0)
        center = where_less(largest, f.center, f.center, largest)
        total = load(m, s.totals + at) + load(m, s.totals + s.volume + at) + center
        store(m, s.totals + at, 1.0 / (total * covering))


@inlined
def kept(s: Scratch, z: int, y: int, dz: int, dy: int, turn: int) -> Pairs:
    """Pairs whose weights stay for as many rows as the second sweep lags, and a patch's height.

    They move on a row with each row of the tile, over the oldest rows of the next offset.
    """
    lag, least = (turn + 1) // 2, 2 * s.spread_y + STRIP
    before = (turn * least + turn * turn // 4) * (s.search_x + 1)
    weights = s.kept + (before + least + lag + y) * PITCH
    return pairs(s, z, y, dz, dy, weights, (least + lag) * PITCH)


@step
def sweep_together(m: Memory, s: Scratch, f: Weighting, v: Variant, e: Extent) -> None:
    """Patchwise, on a flat image. Turns go through dy = 0, 1, -1, 2, -2 and so on, or back."""
    top, bottom = e.y0 - s.spread_y, e.y1 + s.spread_y
    for y in range(e.top, bottom + s.search_y, STRIP):
        for turn in range(2 * s.search_y, -1, -1):
            down = (turn + 1) // 2
            if top - down - STRIP < y < bottom:
                q = kept(s, 0, y, 0, down if turn & 1 else -down, turn)
                weigh_pairs(m, s, f, v, e, q, True)
        invert_totals(m, s, f, y * PITCH, e.width)
        for turn in range(2 * s.search_y + 1):
            down = (turn + 1) // 2
            if e.y0 + s.spread_y - STRIP < y < bottom + down:
                q = kept(s, 0, y - down, 0, down if turn & 1 else -down, turn)
                spread_pairs(m, s, f, v, e, q)


@inlined
def sweep_slice(
    m: Memory, s: Scratch, f: Weighting, v: Variant, e: Extent, z: int, dz: int, second: bool
) -> None:
    for dy in range(-s.search_y, s.search_y + 1):
        for y in range(e.top + ((s.search_y - abs(dy)) & -2), e.y1 + s.spread_y, STRIP):
            q = pairs(s, z, y, dz, dy, s.weights, BLOCK)
            if len(v.patchwise):
                q = kept(s, z, y, dz, dy, 0)
            weigh_pairs(m, s, f, v, e, q, not second)
            if len(v.patchwise) and second and y + abs(dy) + STRIP > e.y0 + s.spread_y:
                spread_pairs(m, s, f, v, e, q)


@step
def sweep_apart(m: Memory, s: Scratch, f: Weighting, v: Variant, e: Extent) -> None:
    near, far = e.z0 - s.spread_z, e.z1 + s.spread_z
    for second in range(1 + len(v.patchwise)):
        for z in range(s.patch_z, e.z0 + e.z1 - s.patch_z):
            for dz in range(-s.search_z, s.search_z + 1):
                if near <= z < far or near <= z + dz < far:
                    sweep_slice(m, s, f, v, e, z, dz, second == 1)
        for z in range(near, near if second else far):
            for y in range(e.y0 - s.spread_y, e.y1 + s.spread_y, STRIP):
                invert_totals(m, s, f, z * s.plane + y * PITCH, e.width)
