"""Cuts work into tiles, and lays out the kernels' arguments and scratch memory."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..actions import Filter
from ..statistics import SIDE

# Tuned with benchmarks/cpu_speed.py. The rows that a strip works on should fit a 32 KB L1 cache,
# and a tile's planes a 1 MB L2 cache.
ROW_FLOATS = 160
TILE_ROWS = 256
TILE_SLICES = 32
GROUP = 6
"""Offsets whose weights are added at once."""
SHARED_GROUP = 4
"""The same for the second sweep, which holds twice as much for each."""
KEPT_ROWS = 6000
"""The most rows of weights that are kept for the second sweep: about 4 MB."""
SCRATCH_FLOATS = 8 * 2**20

STRIP = 4
"""Rows that are worked on together."""

LINE = 16
"""Floats in a cache line."""

PITCH = 27 * LINE
"""Floats from one row to the next. A constant saves address arithmetic; an odd number of lines
keeps rows out of each other's cache sets; and this many hold the largest window and patch."""

BLOCK = STRIP * PITCH

UNDERFLOW = 2.0**-60
"""Smaller weights are zero: invisible beside the centre's floor, and never denormal."""

ROW_PIXELS = 1024
"""The most that loading and storing take at once."""

TYPES = [np.dtype(code) for code in ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8")]
"""What they can read and write."""


class View(NamedTuple):
    """A planar array of any type, as plain numbers. Whoever makes one must keep the array alive."""

    address: int = 0
    channels: int = 0
    code: int = 0
    """Its type's place in TYPES."""
    # Strides, in bytes.
    item: int = 0
    channel: int = 0
    z: int = 0
    y: int = 0
    x: int = 0


class Limits(NamedTuple):
    """What a type can hold."""

    least: float
    most: float
    whole: bool


class Weighting(NamedTuple):
    """The filter's numbers. They are arguments, not constants, so that nothing recompiles."""

    # One item's row of `actions.exponents`.
    gain: np.float32
    lift: np.float32
    fade_z: np.float32
    fade_y: np.float32
    fade_x: np.float32
    prune: np.float32
    pedestal: np.float32
    center: np.float32
    # What `switches` gives.
    log2_cutoff: np.float32
    center_is_max: bool
    box: bool


class Variant(NamedTuple):
    """What the filter is compiled for. A tuple's length is part of its type, and so a constant."""

    # For a common patch, its radii. Otherwise both are empty.
    deep: tuple[int, ...]
    radius_x: tuple[int, ...]
    # These have one element, or none.
    patchwise: tuple[int, ...]
    prunes: tuple[int, ...]
    scaled: tuple[int, ...]
    absolute: tuple[int, ...]


class Scratch(NamedTuple):
    """Sizes of the problem, and where each part lies in a thread's one array of floats."""

    patch_z: int
    patch_y: int
    patch_x: int
    search_z: int
    search_y: int
    search_x: int
    spread_z: int
    spread_y: int
    spread_x: int
    guide_channels: int
    value_channels: int
    # Strides of the volumes, which hold the tile and its halo.
    plane: int
    volume: int
    guide: int
    values: int
    scale: int
    norms: int
    largest: int
    # Z, and each channel's excess over its result, take two volumes: sweeps.py says why.
    totals: int
    excess: int
    # A strip of column sums, and two strips for each of a group of offsets.
    sums: int
    weights: int
    # Patchwise, the weights that the second sweep still needs.
    kept: int
    # The patch kernel: z, y and x in turn.
    taps: int
    size: int


def view(array: np.ndarray | None) -> View:
    if array is None:
        return View()
    code = 0 if array.dtype == bool else TYPES.index(array.dtype)
    return View(array.ctypes.data, array.shape[1], code, *array.strides)


def limits(dtype: np.dtype) -> Limits:
    if dtype.kind == "f":
        return Limits(-math.inf, math.inf, whole=False)
    ends = np.iinfo(dtype)
    return Limits(float(ends.min), float(np.floor(np.nextafter(ends.max + 1.0, 0))), whole=True)


def long_sign(source: np.dtype, target: np.dtype) -> bool | None:
    """Whether they are signed, where a sum is to be made in 64-bit integers."""
    long = source == target and target.kind != "f" and target.itemsize == 8
    return target.kind == "i" if long else None


def variant(nlm: Filter, scaled: bool) -> Variant:
    common = nlm.is_box and nlm.patch_radius in ((0, 1, 1), (0, 2, 2), (0, 3, 3), (1, 1, 1))
    depth, _, radius_x = nlm.patch_radius if common else (0, 0, 0)
    lengths = depth, radius_x, nlm.patchwise, nlm.prunes, scaled, nlm.absolute
    return Variant._make((0,) * length for length in lengths)


def switches(nlm: Filter) -> tuple[np.float32, bool, bool]:
    cutoff = np.float32(math.log2(max(nlm.cutoff, UNDERFLOW)))
    return cutoff, nlm.center_is_max, nlm.is_box


def for_filter(
    nlm: Filter, shape: tuple[int, ...], value_channels: int, shared: bool, scaled: bool
) -> tuple[np.ndarray, Scratch]:
    """The tiles, as rows of (item, z, y, x, depth, height, width), and the scratch for any of them.

    `shape` is the guide's, and `shared` says that the values are the guide. The thread count plays
    no part, so it changes no bit of the result.
    """
    items, channels, depth, height, width = shape
    first, depth = (depth // 2, 1) if nlm.middle_only else (0, depth)
    halo_z, halo_y, halo_x = nlm.halo
    margin = 2 * halo_x - nlm.search_radius[2]
    widest = (PITCH - max(nlm.search_radius[2], LINE)) // LINE * LINE
    row = min(_round_up(max(ROW_FLOATS, 6 * margin), LINE), widest)

    volumes = [channels, 0 if shared else value_channels, int(scaled), 1, 1, 2, 2 * value_channels]
    slices, rows = min(depth, TILE_SLICES if halo_z else 1), min(height, TILE_ROWS)
    while sum(volumes) * (slices + 2 * halo_z) * (rows + 2 * halo_y) * PITCH > SCRATCH_FLOATS:
        if slices > max(halo_z, 1):
            slices //= 2
        elif rows > max(halo_y, 1):
            rows //= 2
        else:
            break

    tiles = cut(items, (depth, height, width), (slices, rows, row - margin))
    tiles = tiles + np.array([0, first, 0, 0, 0, 0, 0], tiles.dtype) if first else tiles

    # Strips overhang the rows that matter, and rows are read a little before their start. What is
    # read or written there reaches no pixel that is kept.
    plane = (rows + 2 * halo_y + STRIP) * PITCH
    volume = (slices + 2 * halo_z) * plane
    sizes = [count * volume for count in volumes] + [
        2 * BLOCK,
        max(GROUP, 2 * SHARED_GROUP) * BLOCK,
    ]
    sizes.append((_kept_rows(nlm, keeps_weights(nlm)) * PITCH + plane) * nlm.patchwise)
    guide, values, *parts, taps = itertools.accumulate(sizes, initial=PITCH + BLOCK)
    size = taps + sum(2 * radius + 1 for radius in nlm.patch_radius)
    problem = (*nlm.patch_radius, *nlm.search_radius, *nlm.spread, channels, value_channels)
    places = (plane, volume, guide, guide if shared else values, *parts)
    return tiles, Scratch._make([*problem, *places, taps, size])


def keeps_weights(nlm: Filter) -> bool:
    return nlm.patchwise and not nlm.halo[0] and _kept_rows(nlm, together=True) <= KEPT_ROWS


def _kept_rows(nlm: Filter, together: bool) -> int:
    """As `sweeps.kept` lays them out: for each offset a strip, and the rows still needed above."""
    _, radius_y, radius_x = nlm.search_radius
    least = 2 * nlm.spread[1] + STRIP
    return (radius_x + 1) * (2 * sum(range(least, least + radius_y + 1)) if together else least)


def allocate(nlm: Filter, scratch: Scratch) -> np.ndarray:
    """One thread's memory, with the taps filled in."""
    memory = aligned(scratch.size)
    taps = np.concatenate(nlm.taps())
    memory[scratch.taps :] = 1 if nlm.is_box else np.where(taps < 1e-12, 0, taps)
    return memory


def allocate_survey() -> np.ndarray:
    """Doubles: four tiles of them, and then room for the floats of six vectors of tiles."""
    return aligned(8 * SIDE * SIDE + 6 * SIDE * BLOCK).view(np.float64)


def row_tiles(items: int, sides: tuple[int, ...]) -> np.ndarray:
    """For loading and storing."""
    columns = min(sides[2], ROW_PIXELS)
    return cut(items, sides, (1, 64 * ROW_PIXELS // columns, columns))


def runs(items: int, pixels: int, most: int = 4096) -> np.ndarray:
    """Rows of an item, a start among its pixels and a count, few enough to stay in the cache."""
    return cut(items, (pixels,), (most,))


def cut(items: int, sizes: tuple[int, ...], steps: tuple[int, ...]) -> np.ndarray:
    """Rows of an item, a tile's starts and its sizes."""
    counts = [math.ceil(size / step) for size, step in zip(sizes, steps, strict=True)]
    grid = np.indices([items, *counts], np.int64).reshape(len(counts) + 1, -1).T
    starts = grid[:, 1:] * steps
    return np.ascontiguousarray(np.hstack([grid[:, :1], starts, np.minimum(sizes - starts, steps)]))


def aligned(floats: int) -> np.ndarray:
    memory = np.zeros(floats + LINE, np.float32)
    return memory[-memory.ctypes.data // 4 % LINE :][:floats]


def _round_up(number: int, step: int) -> int:
    return math.ceil(number / step) * step
