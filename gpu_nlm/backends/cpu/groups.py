"""The group step on one tile. reference/groups.py defines it.

Every group that can reach into the tile is found, and then solved for one channel after another.
Groups are added in the order of the whole image's grid, so tiling changes no bit.
"""

from typing import NamedTuple

import numpy as np

from ..actions import ROUNDING
from ..groups import CONDITION, IDLE_WEIGHT, MOST_REMOVED, USUAL_REMOVED
from .decorators import inlined, step, vectorised
from .group_search import choose, find_costs
from .groups_layout import GroupsLayout
from .matrices import invert, product
from .rows import ints_at
from .scratch import LINE
from .vector import (
    LANES,
    Memory,
    address,
    fma,
    load_eight,
    load_row,
    moved,
    splat_row,
    store,
    store_eight,
    summed,
    transpose,
)

OUTSIDE = 2.0**56
"""What lies around the image. A patch that touches it costs the most."""


class PaddedTile(NamedTuple):
    """The tile with its margins: where it starts in a slice, and that slice's size."""

    top: int
    left: int
    height: int
    width: int


@step
def fill(plane: Memory, s: GroupsLayout, value: float) -> None:
    for at in range(0, s.rows * s.pitch, LANES):
        store(plane, at, splat_row(value))


@step
def add_slice(
    plane: Memory, s: GroupsLayout, r: PaddedTile, source: Memory, kept: float, share: float
) -> None:
    """plane * kept + source * share, as far as the plane lies inside the slice."""
    first, last = max(-r.left, 0), min(r.width - r.left, s.pitch)
    whole = first + (last - first & -LANES)
    for y in range(max(-r.top, 0), min(r.height - r.top, s.rows)):
        own, row = moved(plane, y * s.pitch), moved(source, (r.top + y) * r.width + r.left)
        for x in range(first, whole, LANES):
            store(own, x, load_row(own, x) * kept + load_row(row, x) * share)
        for x in range(whole, last):
            own[x] = own[x] * np.float32(kept) + row[x] * np.float32(share)


@step
def gather(patches: Memory, s: GroupsLayout, plane: Memory, places: Memory) -> None:
    """Rows are copied eight floats at a time, and what was too much is then written over."""
    for x in range(s.size - 1 & -8, -1, -8):
        for member in range(s.most):
            own, corner = moved(patches, member * s.area + x), moved(plane, places[member] + x)
            for y in range(s.size):
                store_eight(own, y * s.size, load_eight(corner, y * s.pitch))


@step
def centre(patches: Memory, m: Memory, s: GroupsLayout, shares: Memory, total: np.float32) -> None:
    for at in range(0, s.area, LANES):
        mean, inside = splat_row(0.0), load_row(m, s.inside + at)
        other = mean
        for member in range(0, s.most, 2):
            own, first, second = member * s.area + at, shares[member], shares[member + 1]
            mean = fma(load_row(patches, own), first * first, mean)
            other = fma(load_row(patches, own + s.area), second * second, other)
        mean = (mean + other) * (np.float32(1) / total)
        for member in range(s.most):
            own = member * s.area + at
            store(patches, own, (load_row(patches, own) - mean) * (inside * shares[member]))


@inlined
def mean_square(m: Memory, s: GroupsLayout, shares: Memory, places: Memory) -> np.float32:
    """Of the pilot, summed over the members by their weights."""
    gather(moved(m, s.patches), s, moved(m, s.pilot), places)
    total = splat_row(0.0)
    for member in range(s.most):
        own = splat_row(0.0)
        for at in range(0, s.area, LANES):
            pilot = load_row(m, s.patches + member * s.area + at) * load_row(m, s.inside + at)
            own = fma(pilot, pilot, own)
        total = fma(own, shares[member] * shares[member], total)
    return summed(total) / np.float32(s.size * s.size)


@step
def solve(
    m: Memory, s: GroupsLayout, shares: Memory, places: Memory, row: Memory, noise: np.float32
) -> None:
    """Adds one group, in one channel, to `removed` and `weights`. `row` has the parameters."""
    n, total, guides, patches = s.most, np.float32(0), moved(m, s.guides), moved(m, s.patches)
    for member in range(n):
        total += shares[member] * shares[member]
    ridge = np.float32(s.size * s.size) * noise * row[1]
    if row[5]:
        lost = min(mean_square(m, s, shares, places) / (total * noise), np.float32(MOST_REMOVED))
        ridge *= np.exp(row[5] * (np.float32(USUAL_REMOVED) - lost))

    gather(guides, s, moved(m, s.guide), places)
    gather(patches, s, moved(m, s.values), places)
    centre(guides, m, s, shares, total)
    centre(patches, m, s, shares, total)
    for member in range(0, n, LANES):
        for at in range(0, s.area, LANES):
            transpose(m, s.columns + at * n + member, n, s.guides + member * s.area + at, s.area)
    inverse, columns, raised = moved(m, s.gram), moved(m, s.columns), ridge
    product(inverse, columns, columns, n, s.size * s.size, n)
    for member in range(n):
        raised += inverse[member * n + member] * np.float32(1 / CONDITION)
    invert(m, s, raised)
    product(guides, inverse, patches, n, n, s.area)
    trust = ridge / raised
    add_group(m, s, shares, places, total, trust * trust * (trust * trust))


@inlined
def add_group(
    m: Memory, s: GroupsLayout, shares: Memory, places: Memory, total: np.float32, trust: np.float32
) -> None:
    """`gram` holds the inverse, and `guides` what is to be removed."""
    n = s.most
    for member in range(n):
        m[s.gram + member * n + member] -= np.float32(1)
    for first in range(0, n, LANES):
        own, squares = load_row(shares, first), splat_row(0.0)
        of_mean = own / total
        for other in range(n):
            mix = of_mean * shares[other] - load_row(m, s.gram + other * n + first)
            squares = fma(mix, mix, squares)
        store(m, s.pivots + first, own * trust / (squares + (1.0 - own * own)))
    for member in range(n):
        m[s.weights + places[member]] += m[s.pivots + member] * shares[member]
    for x in range(0, s.size, 8):
        for member in range(n):
            weight, removed = m[s.pivots + member], moved(m, s.removed + places[member] + x)
            patch, tapers = moved(m, s.guides + member * s.area + x), moved(m, s.tapers + x)
            for y in range(s.size):
                part, share = load_eight(patch, y * s.size), load_eight(tapers, y * LINE) * weight
                store_eight(
                    removed, y * s.pitch, fma(part, share, load_eight(removed, y * s.pitch))
                )


@step
def finish(
    m: Memory, s: GroupsLayout, r: PaddedTile, tile: Memory, slices: tuple, row: Memory
) -> None:
    """A pixel's weight is that of the corners above and to the left of it, by the taper."""
    values, change, result = slices
    margin, line = tile[2] - r.top, moved(m, s.guide)
    for y in range(tile[5]):
        start = (margin + y) * s.pitch + margin
        for x in range(1 - s.size, tile[6], LANES):
            total = splat_row(0.0)
            for k in range(s.size):
                total = fma(load_row(m, s.weights + start + x - k * s.pitch), m[s.taper + k], total)
            store(line, s.size + x, total)
        for x in range(0, tile[6], LANES):
            total = splat_row(0.0)
            for k in range(s.size):
                total = fma(load_row(line, s.size + x - k), m[s.taper + k], total)
            per_weight = row[4] / (total + IDLE_WEIGHT)
            store(m, s.values + x, load_row(m, s.removed + start + x) * per_weight)
            store(m, s.pilot + x, 1.0 - total * per_weight * row[3])
        first = (tile[2] + y) * r.width + tile[3]
        for x in range(tile[6]):
            found = change[first + x] * m[s.pilot + x] - m[s.values + x]
            is_small = abs(found) < np.float32(ROUNDING) * abs(values[first + x])
            result[first + x] = np.float32(0) if is_small else found


@inlined
def reaching(s: GroupsLayout, grid: tuple, start: int, length: int) -> tuple[int, int]:
    """The first reference that may reach these pixels of an axis, and the one after the last."""
    first, count = grid
    return (
        max((start - s.radius - s.size - first) // s.stride, 0),
        min((start + length + s.radius - 1 - first) // s.stride + 2, count),
    )


@step
def each_group(
    m: Memory,
    s: GroupsLayout,
    r: PaddedTile,
    tile: Memory,
    grids: tuple,
    places: Memory,
    scale: Memory,
    is_scaled: bool,
    row: Memory,
    matching: bool,
) -> None:
    """Finds their members, or else solves them."""
    index, reach = 0, s.radius + s.size
    for v in range(*reaching(s, grids[0], tile[2], tile[5])):
        y = min(max(grids[0][0] + v * s.stride, 0), r.height - s.size)
        for u in range(*reaching(s, grids[1], tile[3], tile[6])):
            x = min(max(grids[1][0] + u * s.stride, 0), r.width - s.size)
            if not (-reach < y - tile[2] < tile[5] + s.radius):
                continue
            if not (-reach < x - tile[3] < tile[6] + s.radius):
                continue
            noise, shares = row[0], moved(m, s.shares + index)
            if is_scaled:
                factor = scale[(y + s.size // 2) * r.width + x + s.size // 2]
                noise /= factor * factor * (factor * factor)
            if matching:
                corner = (y - r.top) * s.pitch + x - r.left
                gain = np.float32(1) / (noise * np.float32(s.compared * s.size * s.size))
                find_costs(m, s, moved(m, s.guide + corner), gain)
                choose(m, s, corner, shares, moved(places, index))
            else:
                solve(m, s, shares, moved(places, index), row, noise)
            index += s.most


@vectorised
def refine_tiles(
    tiles: np.ndarray,
    memory: np.ndarray,
    planes: tuple,
    result: np.ndarray,
    table: np.ndarray,
    is_scaled: bool,
    grids: tuple,
    s: GroupsLayout,
) -> None:
    """The planes are the `Estimates`, and tiles are rows of an item, three starts and sizes."""
    m, (_, channels, depth, height, width) = address(memory), result.shape
    guide, pilot, values, change, scale = planes
    places, margin = ints_at(memory.ctypes.data + 4 * s.places), 2 * s.radius + s.size - 1
    area, of_guide, of_values = height * width, moved(m, s.guide), moved(m, s.values)
    for index in range(len(tiles)):
        tile = moved(address(tiles), 7 * index)
        r = PaddedTile(tile[2] - margin, tile[3] - margin, height, width)
        first = (tile[0] * channels * depth + tile[1]) * area
        own_scale = moved(address(scale), (tile[0] * depth + tile[1]) * area)
        rows = moved(address(table), tile[0] * channels * table.shape[2])

        fill(of_guide, s, OUTSIDE)
        for at in range(first, first + s.compared * depth * area, depth * area):
            add_slice(of_guide, s, r, moved(address(guide), at), 1.0 * (at > first), 1.0)
            add_slice(of_guide, s, r, moved(address(pilot), at), 1.0, 1.0)
        each_group(m, s, r, tile, grids, places, own_scale, is_scaled, rows, np.bool_(True))

        for channel in range(channels):
            at, row = first + channel * depth * area, moved(rows, channel * table.shape[2])
            own_pilot, own_change = moved(address(pilot), at), moved(address(change), at)
            own_values, own_result = moved(address(values), at), moved(address(result), at)
            fill(moved(m, s.removed), s, 0.0)
            fill(moved(m, s.weights), s, 0.0)
            add_slice(of_guide, s, r, moved(address(guide), at), 0.0, 1.0)
            add_slice(of_guide, s, r, own_pilot, 1.0, 1.0 - row[2])
            add_slice(of_values, s, r, own_values, 0.0, 1.0)
            add_slice(of_values, s, r, own_change, 1.0, 1.0 - row[3])
            if row[5]:
                add_slice(moved(m, s.pilot), s, r, own_pilot, 0.0, 1.0)
            each_group(m, s, r, tile, grids, places, own_scale, is_scaled, row, np.bool_(False))
            finish(m, s, r, tile, (own_values, own_change, own_result), row)
