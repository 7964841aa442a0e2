"""Cuts a problem into tiles and lays out the scratch memory in which one tile is filtered."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..interface import CENTER_FLOOR, Filter, Wiener, cosines

# Tuned with benchmarks/cpu_speed.py. The rows that a strip works on should fit a 32 KB L1 cache,
# and a tile's planes a 1 MB L2 cache.
ROW_FLOATS = 160
TILE_ROWS = 192
TILE_SLICES = 32
GROUP = 6
"""Offsets whose weights are added at once. The second sweep holds twice as much for each."""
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

WIENER_ROWS, WIENER_COLUMNS = 112, 128
WIENER_TABLES = 3 * 256
WIENER_PLANE = (WIENER_ROWS + 2 * 15 + STRIP) * PITCH + 5 * LINE


class Weighting(NamedTuple):
    """The filter's numbers. They are arguments, not constants, so that nothing recompiles."""

    gain: np.float32
    lift: np.float32
    fade_z: np.float32
    fade_y: np.float32
    fade_x: np.float32
    prune: np.float32
    pedestal: np.float32
    center: np.float32
    log2_cutoff: np.float32
    center_is_max: bool
    prunes: bool
    patchwise: bool
    box: bool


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
    norms: int
    largest: int
    # A pixel has one sum for the weights that it finds, and in the next volume one for those that
    # find it. Each then grows in the same order wherever the tile starts, so tiling changes no bit.
    totals: int
    change: int
    # A strip of column sums, and two strips for each of a group of offsets.
    sums: int
    weights: int
    # For each dx, `recent` floats from `history` on: a strip of weights, below the rows before it.
    history: int
    recent: int
    group: int
    # The patch kernel: z, y and x in turn.
    taps: int
    size: int


def weighting(nlm: Filter, guide_channels: int) -> Weighting:
    gain, lift, fade = nlm.exponent()
    center = max(nlm.center or 0.0, CENTER_FLOOR)
    scale = math.prod(taps[0] for taps in nlm.taps()) if nlm.is_box else 1
    numbers = [
        gain * scale / guide_channels,
        lift,
        *fade,
        min(nlm.prune, 1e38),
        nlm.pedestal,
        center,
    ]
    numbers.append(math.log2(max(nlm.cutoff, UNDERFLOW)))
    flags = [nlm.center is None, nlm.prunes, nlm.patchwise, nlm.is_box]
    return Weighting._make([*np.array(numbers, np.float32), *flags])


def plan(
    nlm: Filter, shape: tuple[int, ...], value_channels: int, shared: bool
) -> tuple[np.ndarray, Scratch]:
    """The tiles, as rows of (item, z, y, x, depth, height, width), and the scratch for any of them.

    `shape` is the guide's, and `shared` says that the values are the guide. The thread count plays
    no part, so it changes no bit of the result.
    """
    items, channels, depth, height, width = shape
    halo_z, halo_y, halo_x = nlm.halo
    margin = 2 * halo_x - nlm.search_radius[2]
    widest = (PITCH - nlm.search_radius[2]) // LINE * LINE
    row = min(_round_up(max(ROW_FLOATS, 6 * margin), LINE), widest)

    volumes = [channels, 0 if shared else value_channels, 1, 1, 2, 2 * value_channels]
    slices, rows = min(depth, TILE_SLICES), min(height, TILE_ROWS)
    while sum(volumes) * (slices + 2 * halo_z) * (rows + 2 * halo_y) * PITCH > SCRATCH_FLOATS:
        if slices > max(halo_z, 1):
            slices //= 2
        elif rows > max(halo_y, 1):
            rows //= 2
        else:
            break

    tiles = _tiles(items, (depth, height, width), (slices, rows, row - margin))

    # Strips overhang the rows that matter, and rows are read a little before their start. What is
    # read or written there reaches no pixel that is kept.
    plane = (rows + 2 * halo_y + STRIP) * PITCH
    volume = (slices + 2 * halo_z) * plane
    recent = (2 * nlm.spread[1] + 2 * STRIP) * PITCH
    sizes = [count * volume for count in volumes] + [BLOCK, 2 * GROUP * BLOCK]
    sizes.append((nlm.search_radius[2] + 1) * recent * nlm.patchwise)
    guide, values, *parts, taps = itertools.accumulate(sizes, initial=PITCH)
    scratch = Scratch._make([
        *nlm.patch_radius, *nlm.search_radius, *nlm.spread, channels, value_channels,
        plane, volume, guide, guide if shared else values, *parts, recent, GROUP,
        taps, taps + sum(2 * radius + 1 for radius in nlm.patch_radius),
    ])  # fmt: skip
    return tiles, scratch


def allocate(nlm: Filter, scratch: Scratch) -> np.ndarray:
    """One thread's memory, with the taps filled in."""
    memory = _aligned(scratch.size)
    taps = np.concatenate(nlm.taps())
    memory[scratch.taps :] = 1 if nlm.is_box else np.where(taps < 1e-12, 0, taps)
    return memory


def wiener_tiles(wiener: Wiener, shape: tuple[int, ...]) -> np.ndarray:
    return _tiles(shape[0], shape[1:], (WIENER_ROWS, WIENER_COLUMNS + 1 - wiener.size))


def allocate_wiener(wiener: Wiener) -> np.ndarray:
    memory = _aligned(WIENER_TABLES + 8 * WIENER_PLANE)
    tables = cosines(wiener.size), wiener.inverse_noise(), np.ones(wiener.size)
    for place, table in zip(memory[:WIENER_TABLES].reshape(3, -1), tables, strict=True):
        place[: table.size] = table.ravel()
    return memory


def _tiles(items: int, sizes: tuple[int, ...], steps: tuple[int, ...]) -> np.ndarray:
    """Rows of an item, a tile's starts and its sizes."""
    counts = [math.ceil(size / step) for size, step in zip(sizes, steps, strict=True)]
    grid = np.indices([items, *counts], np.int64).reshape(len(counts) + 1, -1).T
    starts = grid[:, 1:] * steps
    return np.ascontiguousarray(np.hstack([grid[:, :1], starts, np.minimum(sizes - starts, steps)]))


def _aligned(floats: int) -> np.ndarray:
    memory = np.zeros(floats + LINE, np.float32)
    return memory[-memory.ctypes.data // 4 % LINE :][:floats]


def _round_up(number: int, step: int) -> int:
    return math.ceil(number / step) * step
