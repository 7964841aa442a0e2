"""Chooses kernels, tiles and grids. Everything here is a pure function of problem and device."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..interface import CENTER_FLOOR, MAX_PATCH_RADIUS, ROUNDING, Filter, Radii, Wiener, cosines
from .sources import OPTIONS

PROBLEM = np.dtype([
    ("items", "i4"), ("depth", "i4"), ("height", "i4"), ("width", "i4"),
    ("guide_channels", "i4"), ("value_channels", "i4"),
    ("patch_radius", "i4", 3), ("search_radius", "i4", 3), ("spread", "i4", 3),
    ("prunes", "i4"), ("center_is_max", "i4"),
    ("gain", "f4"), ("lift", "f4"), ("fade", "f4", 3),
    ("prune", "f4"), ("pedestal", "f4"), ("center", "f4"), ("cutoff", "f4"),
    ("taps", "f4", (3, 2 * MAX_PATCH_RADIUS + 1)),
])  # fmt: skip
"""struct Problem in kernels/problem.cuh."""

BANK = np.dtype([("basis", "f4", (16, 16)), ("inverse_noise", "f4", (16, 16)), ("rounding", "f4")])
"""struct Bank in kernels/wiener.cu."""

LANES = 32
PLAIN_TILE = (8, 32)

# Tuned with benchmarks/cuda_counts.py: the most floats that a thread can hold and not spill.
# Eight warps of 255 registers fill a multiprocessor.
REGISTER_FLOATS = 200


class Device(NamedTuple):
    """Shared memory limits, in bytes."""

    shared_per_block: int
    shared_per_multiprocessor: int


@dataclass(frozen=True)
class Launch:
    """One kernel launch. `arrays` names its arguments after the Problem; the last is written."""

    file: str
    kernel: str
    arrays: tuple[str | None, ...]
    defines: tuple[tuple[str, int | str], ...] = ()
    tile: tuple[int, int] = PLAIN_TILE
    threads: int = math.prod(PLAIN_TILE)
    shared_bytes: int = 0

    @property
    def options(self) -> tuple[str, ...]:
        return (*OPTIONS, *(f"-D{name}={value}" for name, value in self.defines))

    def blocks(self, shape: tuple[int, ...]) -> int:
        items, _, depth, height, width = shape
        return items * depth * math.ceil(height / self.tile[0]) * math.ceil(width / self.tile[1])

    def channels(self, nlm: Filter, value_channels: int) -> int:
        """How many channels the array that it writes has."""
        per_value = {"change": 1, "parts": 2 * nlm.spread[0] + 1}.get(self.arrays[-1] or "")
        return per_value * value_channels if per_value else 1


NORMS = Launch("norms.cu", "patch_norms", ("guide", "norms"))


class Sweep(NamedTuple):
    """What tiled.cu is compiled for, but for the tile. The header of that file has the names."""

    kind: str
    patch: Radii
    search: Radii
    guide_channels: int
    value_channels: int
    box: bool
    prunes: bool
    cuts_off: bool
    center_is_max: bool


def launches(
    nlm: Filter, guide_channels: int, separate_channels: int, device: Device
) -> list[Launch]:
    """The launches for a whole batch. `separate_channels` is 0 where the values are the guide."""
    norms = "norms" if nlm.prunes else None
    steps = [NORMS] if norms else []

    def tiled(kind: str, totals: str | None, result: str) -> Launch | None:
        sweep = Sweep(
            kind, nlm.patch_radius, nlm.search_radius, guide_channels,
            0 if kind == "TOTALS" else separate_channels, nlm.is_box, nlm.prunes, nlm.cutoff > 0,
            nlm.center is None and kind != "PATCHWISE",
        )  # fmt: skip
        return _tiled(sweep, ("guide", "values", norms, totals, result), device)

    if not nlm.patchwise and (single := tiled("PIXELWISE", None, "change")):
        return [*steps, single]

    first = tiled("TOTALS", None, "totals")
    steps.append(first or Launch("direct.cu", "direct_totals", ("guide", norms, "totals")))
    result = "parts" if nlm.spread[0] else "change"
    if nlm.patchwise and (second := tiled("PATCHWISE", "totals", result)):
        fold = [Launch("fold.cu", "fold_slices", ("parts", "change"))] if nlm.spread[0] else []
        return [*steps, second, *fold]

    shared = 4 * (PLAIN_TILE[0] + 2 * nlm.spread[1]) * (PLAIN_TILE[1] + 2 * nlm.spread[2])
    arrays = ("guide", "values", norms, "totals", "change")
    return [*steps, Launch("direct.cu", "direct_pulls", arrays, shared_bytes=shared)]


def leaf_launches(nlm: Filter) -> list[Launch]:
    norms = "norms" if nlm.prunes else None
    lists = ("pixels", "homes", "starts", "candidates", "locality")
    last = Launch("leaves.cu", "filter_leaves", ("guide", "values", norms, *lists, "change"))
    return [NORMS, last] if norms else [last]


def wiener_launches(wiener: Wiener) -> list[Launch]:
    """Each channel counts as an item of its own. kernels/wiener.cu explains the sizes."""
    defines = (("SIZE", wiener.size), ("SHARPNESS", wiener.sharpness))
    side = LANES + wiener.size - 1
    shared = 4 * 2 * side * (side + LANES)
    kept = LANES + 1 - wiener.size
    arrays = ("bank", "guide", "values", "change")
    return [Launch("wiener.cu", "wiener_shrink", arrays, defines, (kept, kept), 4 * LANES, shared)]


def bank(wiener: Wiener) -> np.ndarray:
    tables = [
        np.pad(t, (0, 16 - wiener.size)) for t in (cosines(wiener.size), wiener.inverse_noise())
    ]
    return np.array([(*tables, ROUNDING)], BANK)


def problem(nlm: Filter, shape: tuple[int, ...], value_channels: int) -> np.ndarray:
    """The kernels' first argument. CuPy passes an array of one element by value."""
    items, channels, depth, height, width = shape
    gain, lift, fade = nlm.exponent()
    taps = np.zeros(PROBLEM["taps"].shape)
    for row, factors in zip(taps, nlm.taps(), strict=True):
        row[: len(factors)] = factors
    fields = (
        items, depth, height, width, channels, value_channels,
        nlm.patch_radius, nlm.search_radius, nlm.spread, nlm.prunes, nlm.center is None,
        gain / channels, lift, fade,
        min(nlm.prune, 1e38), nlm.pedestal, max(nlm.center or 0.0, CENTER_FLOOR), nlm.cutoff, taps,
    )  # fmt: skip
    return np.array([fields], PROBLEM)


@functools.cache
def _tiled(sweep: Sweep, arrays: tuple[str | None, ...], device: Device) -> Launch | None:
    """The tile with the fewest instructions a pixel, or None where none fits on the chip."""
    tiles = [
        (_instructions(sweep, rows, columns), rows, columns)
        for columns in (1, 2, 4)
        for rows in range(1, 32 // columns + 1)
        if LANES * columns > 2 * _margins(sweep)[1]
        and _registers(sweep, rows, columns) <= REGISTER_FLOATS
        and _shared_bytes(sweep, rows, columns, 8) <= device.shared_per_block
    ]
    if not tiles:
        return None
    _, rows, columns = min(tiles)
    # Two blocks of four warps let one compute while the other loads. The driver keeps 1 KB a block.
    two_fit = (
        2 * (_shared_bytes(sweep, rows, columns, 4) + 1024) <= device.shared_per_multiprocessor
    )
    warps = 4 if two_fit else 8
    defines: tuple[Any, ...] = (
        ("SWEEP", sweep.kind),
        *zip(("PATCH_Z", "PATCH_Y", "PATCH_X"), sweep.patch, strict=True),
        *zip(("SEARCH_Z", "SEARCH_Y", "SEARCH_X"), sweep.search, strict=True),
        ("GUIDE_CHANNELS", sweep.guide_channels), ("VALUE_CHANNELS", sweep.value_channels),
        ("BOX", int(sweep.box)), ("PRUNES", int(sweep.prunes)),
        ("CUTS_OFF", int(sweep.cuts_off)), ("CENTER_IS_MAX", int(sweep.center_is_max)),
        ("ROWS", rows), ("COLUMNS", columns), ("WARPS", warps),
    )  # fmt: skip
    tile = (rows, LANES * columns - 2 * _margins(sweep)[1])
    shared = _shared_bytes(sweep, rows, columns, warps)
    return Launch("tiled.cu", "tiled_sweep", arrays, defines, tile, warps * LANES, shared)


def _margins(sweep: Sweep) -> tuple[int, int]:
    """Rows and columns at each side of a tile that only feed its patch sums."""
    sums = 2 if sweep.kind == "PATCHWISE" else 1
    return sums * sweep.patch[1], sums * sweep.patch[2]


def _cells(sweep: Sweep, rows: int, extra: int = 0) -> tuple[int, int, int, int]:
    """Floats in one column, `extra` rows longer: of guide, separate values, weights and change."""
    margin, slices = _margins(sweep)[0], 2 * sweep.patch[0] + 1
    covered = slices if sweep.kind == "PATCHWISE" else 1
    pulled = 0 if sweep.kind == "TOTALS" else sweep.value_channels or sweep.guide_channels
    return (
        sweep.guide_channels * slices * (rows + 2 * margin + extra),
        sweep.value_channels * covered * (rows + extra),
        rows + 2 * (margin - sweep.patch[1]) + extra,
        pulled * covered * (rows + extra),
    )


def _registers(sweep: Sweep, rows: int, columns: int) -> int:
    guide, values, weights, pulls = _cells(sweep, rows)
    totals = weights if sweep.kind == "PATCHWISE" else rows * (1 + sweep.center_is_max)
    in_flight = rows + 2 * _margins(sweep)[0] + (0 if values else pulls)
    return columns * (guide + values + sweep.prunes * weights + totals + pulls + in_flight)


def _shared_bytes(sweep: Sweep, rows: int, columns: int, warps: int) -> int:
    guide, values, weights, _ = _cells(sweep, rows, 2 * sweep.search[1])
    pitch = columns * (LANES + math.ceil(2 * sweep.search[2] / columns))
    staged = (guide + values + sweep.prunes * weights) * pitch
    return 4 * max(staged, warps * rows * LANES * columns)


def _instructions(sweep: Sweep, rows: int, columns: int) -> float:
    """A model of the offset loop's cost for each pixel that is kept.

    A shuffle counts double, as the hardware issues them at a quarter of arithmetic's rate.
    """
    guide, values, weights, pulls = _cells(sweep, rows)
    across = 2.5 + 6 * sweep.patch[2] / columns
    column = 3 * guide + 2 * values + pulls + weights * (7 + across + 4 * sweep.prunes)
    if sweep.kind == "PATCHWISE":
        column += rows * (2.5 + across)
    return (columns * column + 25) / (rows * (LANES * columns - 2 * _margins(sweep)[1]))
