"""Chooses kernels, tiles and grids. Everything here is a pure function of action and device."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..actions import Conversion, Filter, Radii, Wiener
from ..statistics import SIDE
from .sources import OPTIONS

LANES = 32
PLAIN_TILE = (8, 32)

# Tuned with benchmarks/cuda_counts.py: the most floats that a thread can hold and not spill.
# Eight warps of 255 registers fill a multiprocessor.
REGISTER_FLOATS = 200


class Device(NamedTuple):
    """Shared memory limits, in bytes."""

    shared_per_block: int
    shared_per_multiprocessor: int


class Launch(NamedTuple):
    """One kernel launch."""

    file: str
    kernel: str
    arguments: tuple[str, ...] = ()
    """For the filter's kernels, the names of those after the Problem. The last is written."""
    options: tuple[str, ...] = OPTIONS
    tile: tuple[int, int] = PLAIN_TILE
    threads: int = math.prod(PLAIN_TILE)
    shared_bytes: int = 0

    def blocks(self, items: int, depth: int, height: int, width: int) -> int:
        rows, columns = self.tile
        return items * depth * -(-height // rows) * -(-width // columns)

    def channels(self, nlm: Filter, value_channels: int) -> int:
        """How many channels the array that it writes has."""
        per_value = {"change": 1, "parts": 2 * nlm.spread[0] + 1}.get(self.arguments[-1])
        return per_value * value_channels if per_value else 1


STRENGTHS = ("table", "common")
NORMS = Launch("norms.cu", "patch_norms", (*STRENGTHS, "guide", "norms"))
FOLD = Launch("fold.cu", "fold_slices", ("parts", "change"))
BLUR = Launch("blur.cu", "blur_axis")
LEVELS = Launch("levels.cu", "map_levels")


class Reads(NamedTuple):
    """What the filter is given."""

    guide_channels: int
    separate_channels: int = 0
    """The values', or 0 where they are the guide."""
    scaled: bool = False

    @classmethod
    def of(cls, channels: tuple[int, ...], shared: bool) -> "Reads":
        guide, values, scale = channels
        return cls(guide, 0 if shared else values, scale > 0)


@dataclass(frozen=True)
class Sweep:
    """What tiled.cu is compiled for, but for the tile. The header of that file has the names."""

    kind: str
    patch: Radii
    search: Radii
    guide_channels: int
    value_channels: int
    box: bool
    prunes: bool
    scaled: bool
    cuts_off: bool
    center_is_max: bool


def _options(**defines: object) -> tuple[str, ...]:
    numbers = {name: int(v) if isinstance(v, bool) else v for name, v in defines.items()}
    return (*OPTIONS, *(f"-D{name}={value}" for name, value in numbers.items()))


def _converting(conversion: Conversion, real: str, **defines: object) -> tuple[str, ...]:
    stabiliser = (conversion.stabiliser or "none").upper()
    return _options(REAL=real, STABILISER=stabiliser, OPPONENT=conversion.opponent, **defines)


@functools.lru_cache(256)
def for_load(
    conversion: Conversion, real: str, pixel: np.dtype, holes: bool, mask: np.dtype | None
) -> Launch:
    options = _converting(conversion, real, PIXEL=pixel.name, MASK=_mask_type(mask), HOLES=holes)
    return Launch("load.cu", "load_pixels", options=options)


def _mask_type(mask: np.dtype | None) -> str:
    """A mask is only compared with 0, so all those of one byte are alike."""
    return "uint8" if mask is None or mask.itemsize == 1 else mask.name


@functools.cache
def for_survey(pixel: np.dtype, mask: np.dtype | None) -> Launch:
    """A block for each item of the shape that it is launched with."""
    options = _converting(Conversion(()), "float64", PIXEL=pixel.name, MASK=_mask_type(mask))
    return Launch("survey.cu", "survey_tiles", (), options, (1, 1), LANES, 2 * 4 * SIDE * SIDE)


@functools.cache
def for_extremes(pixel: np.dtype, real: str) -> Launch:
    """Likewise."""
    options = _converting(Conversion(()), real, PIXEL=pixel.name)
    return Launch("extremes.cu", "find_extremes", (), options, (1, 1))


@functools.lru_cache(256)
def for_store(conversion: Conversion, real: str, pixel: np.dtype, result: np.dtype) -> Launch:
    options = _converting(conversion, real, PIXEL=pixel.name, RESULT=result.name)
    return Launch("store.cu", "store_pixels", options=options)


@functools.cache
def for_formula(name: str) -> Launch:
    return Launch("formulas.cu", "apply_formula", options=_options(FORMULA=name))


@functools.lru_cache(256)
def for_filter(nlm: Filter, reads: Reads, device: Device) -> tuple[Launch, ...]:
    """The launches for a whole batch."""
    steps = [NORMS] if nlm.prunes else []
    read = (*STRENGTHS, "guide", "values", "norms", "scale", "totals")

    def tiled(kind: str, result: str) -> Launch | None:
        sweep = Sweep(
            kind,
            nlm.patch_radius,
            nlm.search_radius,
            reads.guide_channels,
            value_channels=0 if kind == "TOTALS" else reads.separate_channels,
            box=nlm.is_box,
            prunes=nlm.prunes,
            scaled=reads.scaled,
            cuts_off=nlm.cutoff > 0,
            center_is_max=nlm.center_is_max and kind != "PATCHWISE",
        )
        return _tiled(sweep, (*read, result), device)

    if not nlm.patchwise and (single := tiled("PIXELWISE", "change")):
        return (*steps, single)

    plain = Launch("direct.cu", "direct_totals", (*STRENGTHS, "guide", "norms", "scale", "totals"))
    steps.append(tiled("TOTALS", "totals") or plain)
    if nlm.patchwise and (second := tiled("PATCHWISE", "parts" if nlm.spread[0] else "change")):
        return (*steps, second, FOLD) if nlm.spread[0] else (*steps, second)

    shared = 4 * (PLAIN_TILE[0] + 2 * nlm.spread[1]) * (PLAIN_TILE[1] + 2 * nlm.spread[2])
    return (*steps, Launch("direct.cu", "direct_pulls", (*read, "change"), shared_bytes=shared))


def for_leaves(nlm: Filter) -> tuple[Launch, ...]:
    planes = ("guide", "values", "norms", "scale")
    lists = ("pixels", "homes", "starts", "candidates", "locality")
    last = Launch("leaves.cu", "filter_leaves", ("common", *planes, *lists, "change"))
    return (NORMS, last) if nlm.prunes else (last,)


@functools.cache
def for_wiener(wiener: Wiener, scaled: bool) -> Launch:
    """Each channel counts as an item of its own. kernels/wiener.cu explains the sizes."""
    options = _options(SIZE=wiener.size, SHARPNESS=wiener.sharpness, SCALED=scaled)
    side = LANES + wiener.size - 1
    shared = 4 * (2 * side * (side + LANES) + wiener.size)
    kept = LANES + 1 - wiener.size
    return Launch("wiener.cu", "wiener_shrink", (), options, (kept, kept), 4 * LANES, shared)


class Tile(NamedTuple):
    rows: int
    columns: int
    """Of a thread."""
    warps: int


def possible_rows(columns: int) -> range:
    return range(1, 32 // columns + 1)


def best_tile(sweep: Sweep, device: Device) -> Tile | None:
    """The one with the fewest instructions a pixel, or None where none fits on the chip."""
    tiles = [
        (_instructions(sweep, rows, columns), rows, columns)
        for columns in (1, 2, 4)
        for rows in possible_rows(columns)
        if LANES * columns > 2 * _margins(sweep)[1]
        and _registers(sweep, rows, columns) <= REGISTER_FLOATS
        and _shared_bytes(sweep, rows, columns, 8) <= device.shared_per_block
    ]
    if not tiles:
        return None
    _, rows, columns = min(tiles)
    # Two blocks of four warps let one compute while the other loads. The driver keeps 1 KB a block.
    of_two = 2 * (_shared_bytes(sweep, rows, columns, 4) + 1024)
    return Tile(rows, columns, 4 if of_two <= device.shared_per_multiprocessor else 8)


def _tiled(sweep: Sweep, arguments: tuple[str, ...], device: Device) -> Launch | None:
    if (chosen := best_tile(sweep, device)) is None:
        return None
    rows, columns, warps = chosen
    options = _options(
        SWEEP=sweep.kind,
        **dict(zip(("PATCH_Z", "PATCH_Y", "PATCH_X"), sweep.patch, strict=True)),
        **dict(zip(("SEARCH_Z", "SEARCH_Y", "SEARCH_X"), sweep.search, strict=True)),
        GUIDE_CHANNELS=sweep.guide_channels,
        VALUE_CHANNELS=sweep.value_channels,
        BOX=sweep.box,
        PRUNES=sweep.prunes,
        SCALED=sweep.scaled,
        CUTS_OFF=sweep.cuts_off,
        CENTER_IS_MAX=sweep.center_is_max,
        ROWS=rows,
        COLUMNS=columns,
        WARPS=warps,
    )
    tile = (rows, LANES * columns - 2 * _margins(sweep)[1])
    shared = _shared_bytes(sweep, rows, columns, warps)
    return Launch("tiled.cu", "tiled_sweep", arguments, options, tile, warps * LANES, shared)


def _margins(sweep: Sweep) -> tuple[int, int]:
    """Rows and columns at each side of a tile that only feed its patch sums."""
    sums = 2 if sweep.kind == "PATCHWISE" else 1
    return sums * sweep.patch[1], sums * sweep.patch[2]


def _side_planes(sweep: Sweep) -> int:
    """How many planes are read for each weight, of the norms and the scale."""
    return [sweep.prunes, sweep.scaled].count(True)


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
    return columns * (guide + values + _side_planes(sweep) * weights + totals + pulls + in_flight)


def _shared_bytes(sweep: Sweep, rows: int, columns: int, warps: int) -> int:
    guide, values, weights, _ = _cells(sweep, rows, 2 * sweep.search[1])
    pitch = columns * (LANES + math.ceil(2 * sweep.search[2] / columns))
    staged = (guide + values + _side_planes(sweep) * weights) * pitch
    return 4 * max(staged, warps * rows * LANES * columns)


def _instructions(sweep: Sweep, rows: int, columns: int) -> float:
    """A model of the offset loop's cost for each pixel that is kept.

    A shuffle counts double, as the hardware issues them at a quarter of arithmetic's rate.
    """
    guide, values, weights, pulls = _cells(sweep, rows)
    across = 2.5 + 6 * sweep.patch[2] / columns
    column = 3 * guide + 2 * values + pulls + weights * (7 + across + 4 * _side_planes(sweep))
    if sweep.kind == "PATCHWISE":
        column += rows * (2.5 + across)
    return (columns * column + 25) / (rows * (LANES * columns - 2 * _margins(sweep)[1]))
