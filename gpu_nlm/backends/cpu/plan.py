"""Cuts a problem into tiles and lays out the scratch memory in which one tile is filtered."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..interface import CENTER_FLOOR, Filter

# Tuned with benchmarks/cpu_speed.py. The rows that one group of offsets works on should fit a
# 32 KB L1 cache, and a tile's planes a 1 MB L2 cache.
ROW_FLOATS = 256
TILE_ROWS = 128
TILE_SLICES = 32
GROUP = 4
SCRATCH_FLOATS = 8 * 2**20

LINE = 16
"""Floats in a cache line."""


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
    center_is_max: bool
    prunes: bool
    patchwise: bool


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
    group: int
    # Strides. Everything in the next section is made of volumes of this shape.
    pitch: int
    plane: int
    volume: int
    # The tile and its halo.
    guide: int
    values: int
    norms: int
    totals: int
    largest: int
    change: int
    # Rows. Each offset in a group has its own, `lane` floats after those of the one before.
    lane: int
    squares: int
    sums: int
    weights: int
    shares: int
    # The patch kernel: z, y and x in turn, then the ones of a box.
    taps: int
    size: int


def weighting(nlm: Filter, guide_channels: int) -> Weighting:
    gain, lift, fade = nlm.exponent()
    center = max(nlm.center or 0.0, CENTER_FLOOR)
    numbers = [gain / guide_channels, lift, *fade, min(nlm.prune, 1e38), nlm.pedestal, center]
    return Weighting(*np.float32(numbers), nlm.center is None, nlm.prunes, nlm.patchwise)  # type: ignore[misc,call-arg,arg-type]


def plan(
    nlm: Filter, shape: tuple[int, ...], value_channels: int, shared: bool, lanes: int
) -> tuple[np.ndarray, Scratch]:
    """The tiles, as rows of (item, z, y, x, depth, height, width), and the scratch for any of them.

    `shape` is the guide's, and `shared` says that the values are the guide. The thread count plays
    no part, so it changes no bit of the result.
    """
    items, channels, depth, height, width = shape
    halo_z, halo_y, halo_x = nlm.halo
    margin = 2 * halo_x - nlm.search_radius[2]
    row = _round_up(min(width + margin, max(ROW_FLOATS, 4 * margin)), lanes)
    # The odd line keeps the rows of a patch from landing in the same cache sets.
    pitch = _round_up(row + nlm.search_radius[2], 2 * LINE) + LINE

    volumes = [channels, 0 if shared else value_channels, 1, 1, 1, value_channels]
    slices, rows = min(depth, TILE_SLICES), min(height, TILE_ROWS)
    while sum(volumes) * (slices + 2 * halo_z) * (rows + 2 * halo_y) * pitch > SCRATCH_FLOATS:
        if slices > max(halo_z, 1):
            slices //= 2
        elif rows > max(halo_y, 1):
            rows //= 2
        else:
            break

    cuts = [
        [(start, min(step, size - start)) for start in range(0, size, step)]
        for size, step in [(depth, slices), (height, rows), (width, row - margin)]
    ]
    grid = np.array([np.transpose(cut).ravel() for cut in itertools.product(*cuts)], np.int64)
    tiles = np.column_stack([np.repeat(np.arange(items), len(grid)), np.tile(grid, (items, 1))])

    plane = (rows + 2 * halo_y) * pitch
    volume = (slices + 2 * halo_z) * plane
    patch_rows = 2 * nlm.patch_radius[1] + 1
    row_counts = [patch_rows, 2, 2, 2 * patch_rows]
    lane = sum(row_counts) * pitch
    # Rows are read a little past both ends. What is read there reaches no pixel that is kept.
    guide, values, *planes, first_row = itertools.accumulate(
        (count * volume for count in volumes), initial=pitch
    )
    *row_starts, _ = itertools.accumulate((n * pitch for n in row_counts), initial=first_row)
    taps = first_row + GROUP * lane + pitch
    tap_count = sum(2 * radius + 1 for radius in nlm.patch_radius)
    scratch = Scratch._make([
        *nlm.patch_radius, *nlm.search_radius, *nlm.spread, channels, value_channels, GROUP,
        pitch, plane, volume, guide, guide if shared else values, *planes,
        lane, *row_starts, taps, taps + 2 * tap_count,
    ])  # fmt: skip
    return tiles, scratch


def allocate(nlm: Filter, scratch: Scratch) -> np.ndarray:
    """One thread's memory, starting on a cache line, with the taps filled in."""
    memory = np.zeros(scratch.size + LINE, np.float32)
    memory = memory[-memory.ctypes.data // 4 % LINE :][: scratch.size]
    taps = np.concatenate(nlm.taps())
    memory[scratch.taps :] = np.concatenate([np.where(taps < 1e-12, 0, taps), np.ones_like(taps)])
    return memory


def _round_up(number: int, step: int) -> int:
    return math.ceil(number / step) * step
