"""The Wiener step on one tile. Each lane of a vector is another patch.

The tile is cut into cells of a patch's size, and held with the same pixel of all cells together. At
any shift, one pixel of neighbouring patches is then one load. wiener_layout.py has the places.
"""

from typing import Any, NamedTuple

import numpy as np

from ..actions import ROUNDING
from .cosines import forward, inverse
from .decorators import inlined, step, vectorised
from .rows import ints_at
from .tiles import copy_row, mirrored
from .vector import (
    LANES,
    Memory,
    address,
    fma,
    load_row,
    magnitude,
    moved,
    splat_row,
    store,
    transpose,
    where_less,
)
from .wiener_layout import WienerLayout


class Form(NamedTuple):
    """Tuples whose lengths are the patch's depth and size, the sharpness, and 1 if pooled."""

    deep: tuple
    wide: tuple
    sharp: tuple
    pooled: tuple


class Cells(NamedTuple):
    """The steps from a cell to the one below it and the one behind it, and how many there are."""

    row: int
    layer: int
    total: int


@inlined
def place(s: WienerLayout, form: Form, c: Cells, z: int, y: int, x: int) -> Any:
    """Of a pixel, counted from the first cell's corner. Unsigned, the divisions are cheaper."""
    depth, size = np.uint32(len(form.deep)), np.uint32(len(form.wide))
    u, v, w = np.uint32(x), np.uint32(y), np.uint32(z)
    phase = np.int64((w % depth * size + v % size) * size + u % size)
    return (
        phase * s.phase
        + np.int64(w // depth) * c.layer
        + np.int64(v // size) * c.row
        + np.int64(u // size)
    )


@step
def deal(m: Memory, s: WienerLayout, form: Form, first: int, cells: int, outwards: bool) -> None:
    """Copies `line`, a row of pixels, to its places from `first` on, or the other way.

    Whole vectors run on into the next row of cells, so rows are copied in from the top down.
    """
    size = len(form.wide)
    if size % LANES == 0:
        for cell in range(0, cells, LANES):
            for k in range(0, size, LANES):
                there, here = (
                    (first + k * s.phase + cell, s.phase),
                    (s.line + cell * size + k, size),
                )
                target, source = (here, there) if outwards else (there, here)
                transpose(m, target[0], target[1], source[0], source[1])
        return
    for cell in range(cells):
        for k in range(size):
            at, own = first + k * s.phase + cell, s.line + cell * size + k
            m[own if outwards else at] = m[at if outwards else own]


@step
def copy_in(
    m: Memory,
    s: WienerLayout,
    form: Form,
    c: Cells,
    start: int,
    source: np.ndarray,
    plane: int,
    corner: tuple,
) -> None:
    _, depth, height, width = source.shape
    size = len(form.wide)
    for z in range(c.total // c.layer * len(form.deep)):
        for y in range(c.layer // c.row * size):
            row = plane * depth + mirrored(corner[0] + z, depth)
            row = row * height + mirrored(corner[1] + y, height)
            pixels = moved(address(source), row * width)
            copy_row(moved(m, s.line), pixels, corner[2], c.row * size, width)
            deal(m, s, form, start + place(s, form, c, z, y, 0), c.row, np.bool_(False))


@step
def transformed(
    m: Memory, s: WienerLayout, form: Form, places: Memory, source: int, work: int
) -> None:
    depth, size = len(form.deep), len(form.wide)
    row, area = size * LANES, size * size * LANES
    for line in range(depth * size):
        for k in range(size):
            store(m, work + line * row + k * LANES, load_row(m, source + places[line * size + k]))
        forward(m, work + line * row, LANES, s.basis, form.wide)
    for line in range(depth * size):
        forward(m, work + line // size * area + line % size * LANES, row, s.basis, form.wide)
    for line in range(work, work + area if depth > 1 else work, LANES):
        forward(m, line, area, s.basis, form.wide)


@inlined
def find_energies(
    m: Memory, s: WienerLayout, form: Form, inverse_noise: Memory, scale: Memory
) -> None:
    """A row of zeros stays between one slice and the next, and before the first."""
    size = len(form.wide)
    for line in range(len(form.deep) * size):
        row = s.energies + (line + line // size + 1) * size * LANES
        for u in range(size):
            coefficient = load_row(m, s.guide_work + (line * size + u) * LANES)
            factor = scale * inverse_noise[line % size * size + u]
            store(m, row + u * LANES, coefficient * coefficient * factor)
    store(m, s.energies + size * LANES, splat_row(0.0))


@inlined
def column_of_three(m: Memory, at: int, pitch: int) -> Memory:
    return load_row(m, at - pitch) + load_row(m, at) + load_row(m, at + pitch)


@inlined
def shrink(m: Memory, s: WienerLayout, form: Form) -> Memory:
    """Leave what is to be removed of the values' coefficients. Gives the sum of shares squared."""
    size, power = len(form.wide), 1 << len(form.sharp)
    # Within these bounds no power of the ratio is denormal or infinite.
    least, most = 2.0 ** (-96 / power), 2.0 ** (64 / power)
    total, pitch = splat_row(0.0), size * LANES
    for line in range(len(form.deep) * size):
        row = s.energies + (line + line // size + 1) * pitch
        left, middle = splat_row(0.0), column_of_three(m, row, pitch)
        for u in range(size):
            ratio, at = load_row(m, row + u * LANES), (line * size + u) * LANES
            if len(form.pooled):
                right = splat_row(0.0)
                if u + 1 < size:
                    right = column_of_three(m, row + (u + 1) * LANES, pitch)
                ratio = (ratio + left + middle + right) * 0.5
                left, middle = middle, right
            ratio = where_less(ratio, most, ratio, most)
            ratio = where_less(least, ratio, ratio, least)
            for _ in range(len(form.sharp)):
                ratio *= ratio
            lost = 1.0 / (1.0 + ratio) if at else splat_row(0.0)
            store(m, s.work + at, load_row(m, s.work + at) * lost)
            total = fma(1.0 - lost, 1.0 - lost, total)
    return total


@inlined
def add_back(
    m: Memory, s: WienerLayout, form: Form, places: Memory, cell: int, weight: Memory
) -> None:
    depth, size = len(form.deep), len(form.wide)
    row, area = size * LANES, size * size * LANES
    for line in range(s.work, s.work + area if depth > 1 else s.work, LANES):
        inverse(m, line, area, s.basis, form.wide)
    for line in range(depth * size):
        inverse(m, s.work + line // size * area + line % size * LANES, row, s.basis, form.wide)
    for line in range(depth * size):
        inverse(m, s.work + line * row, LANES, s.basis, form.wide)
        for k in range(line * size, line * size + size):
            at, share = cell + places[k], weight * m[s.taper + k]
            removed = fma(load_row(m, s.work + k * LANES), share, load_row(m, s.removed + at))
            store(m, s.removed + at, removed)
            store(m, s.weights + at, load_row(m, s.weights + at) + share)


@step
def copy_out(
    m: Memory, s: WienerLayout, form: Form, c: Cells, change: np.ndarray, tile: Memory, inset: tuple
) -> None:
    _, depth, height, width = change.shape
    for k in range(len(form.deep) * len(form.wide) ** 2):
        for at in range(k * s.phase, k * s.phase + c.total, LANES):
            found = load_row(m, s.removed + at) / load_row(m, s.weights + at)
            least = magnitude(load_row(m, s.values + at)) * ROUNDING
            store(m, s.removed + at, where_less(magnitude(found), least, 0.0, 0.0 - found))
    whole, line = tile[6] & -LANES, moved(m, s.line + inset[2])
    for z in range(tile[4]):
        for y in range(tile[5]):
            first = s.removed + place(s, form, c, inset[0] + z, inset[1] + y, 0)
            deal(m, s, form, first, c.row, np.bool_(True))
            row = ((tile[0] * depth + tile[1] + z) * height + tile[2] + y) * width + tile[3]
            for x in range(0, whole, LANES):
                store(address(change), row + x, load_row(line, x))
            for x in range(whole, tile[6]):
                address(change)[row + x] = line[x]


@vectorised
def shrink_tiles(
    tiles: np.ndarray,
    memory: np.ndarray,
    planes: tuple[np.ndarray, np.ndarray, np.ndarray],
    change: np.ndarray,
    inverse_noise: np.ndarray,
    channels: int,
    shifts: np.ndarray,
    origin: tuple[int, int, int],
    s: WienerLayout,
    deep: tuple,
    wide: tuple,
    sharp: tuple,
    pooled: tuple,
) -> None:
    """Arrays have axes (plane, z, y, x), and tiles are rows of a plane, three starts and sizes.

    The planes are the guide, the values and the scale, which has one plane for each item.
    """
    m, (guide, values, scale), form = address(memory), planes, Form(deep, wide, sharp, pooled)
    places, depth, size = ints_at(memory.ctypes.data + 4 * s.places), len(deep), len(wide)
    for index in range(len(tiles)):
        tile = moved(address(tiles), 7 * index)
        item, noise = tile[0] // channels, moved(address(inverse_noise), tile[0] * size * size)
        # The cells lie on the whole image's grid, and reach a patch past the tile on every side.
        z = (origin[0] + tile[1]) % depth + (depth if depth > 1 else 0)
        y, x = (origin[1] + tile[2]) % size + size, (origin[2] + tile[3]) % size + size
        layers = (z + tile[4] - 1) // depth + 1
        rows, columns = (y + tile[5] - 1) // size + 2, (x + tile[6] - 1) // size + 2
        c = Cells(columns, rows * columns, (layers + (depth > 1)) * rows * columns)
        corner = tile[1] - z, tile[2] - y, tile[3] - x
        copy_in(m, s, form, c, s.values, values, tile[0], corner)
        if s.guide != s.values:
            copy_in(m, s, form, c, s.guide, guide, tile[0], corner)
        if s.scale:
            copy_in(m, s, form, c, s.scale, scale, item, corner)
        for k in range(depth * size * size):
            for at in range(k * s.phase, k * s.phase + c.total, LANES):
                store(m, s.removed + at, splat_row(0.0))
                store(m, s.weights + at, splat_row(0.0))

        for turn in range(len(shifts)):
            shift = moved(address(shifts), 3 * turn)
            for k in range(depth * size * size):
                line = k // size
                w, v, u = shift[0] + line // size, shift[1] + line % size, shift[2] + k % size
                places[k] = place(s, form, c, w, v, u)
            middle = s.scale + places[(depth // 2 * size + size // 2) * size + size // 2]
            # One run through all layers, so that no patch is added twice at any vector width. Those
            # that start in the last row or column of cells, or past the end, touch only the margin.
            for cell in range(0, layers * c.layer - c.row - 1, LANES):
                transformed(m, s, form, places, s.values + cell, s.work)
                if s.guide != s.values:
                    transformed(m, s, form, places, s.guide + cell, s.guide_work)
                factor = load_row(m, middle + cell) if s.scale else splat_row(1.0)
                precision = factor * factor * (factor * factor)
                find_energies(m, s, form, noise, precision)
                add_back(m, s, form, places, cell, precision / shrink(m, s, form))
        copy_out(m, s, form, c, change, tile, (z, y, x))
