"""A sweep's tile, chosen by a model of registers, shared memory and instructions."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..actions import Radii

LANES = 32

# Tuned with benchmarks/cuda_counts.py: the most floats that a thread can hold and not spill.
# Eight warps of 255 registers fill a multiprocessor.
REGISTER_FLOATS = 200
FILLING_FLOATS = 12
"""Of those, for the slices of a volume, which are copied in while all the others are in use."""


STREAMED_SIDE, STREAMED_LEAST, STREAMED_CHUNK = 32, 8, 16
"""For streamed.cu: a tile's side, the least of it that is kept, and the most offsets at once."""


class Device(NamedTuple):
    """Shared memory limits, in bytes."""

    shared_per_block: int
    shared_per_multiprocessor: int


@dataclass(frozen=True)
class Sweep:
    """What a kernel is compiled for, but for the tile. The header of tiled.cu has the names."""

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
        if LANES * columns > 2 * margins(sweep)[1]
        and _registers(sweep, rows, columns)
        <= REGISTER_FLOATS - (FILLING_FLOATS if sweep.search[0] else 0)
        and shared_bytes(sweep, rows, columns, 8) <= device.shared_per_block
    ]
    if not tiles:
        return None
    _, rows, columns = min(tiles)
    # Two blocks of four warps let one compute while the other loads. The driver keeps 1 KB a block.
    of_two = 2 * (shared_bytes(sweep, rows, columns, 4) + 1024)
    return Tile(rows, columns, 4 if of_two <= device.shared_per_multiprocessor else 8)


def margins(sweep: Sweep) -> tuple[int, int]:
    """Rows and columns at each side of a tile that only feed its patch sums."""
    sums = 2 if sweep.kind == "PATCHWISE" else 1
    return sums * sweep.patch[1], sums * sweep.patch[2]


def _side_planes(sweep: Sweep) -> int:
    """How many planes are read for each weight, of the norms and the scale."""
    return [sweep.prunes, sweep.scaled].count(True)


def _cells(sweep: Sweep, rows: int, extra: int = 0) -> tuple[int, int, int, int]:
    """Floats in one column, `extra` rows longer: of guide, separate values, weights and change."""
    margin, slices = margins(sweep)[0], 2 * sweep.patch[0] + 1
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
    in_flight = rows + 2 * margins(sweep)[0] + (0 if values else pulls)
    held = columns * (guide + values + _side_planes(sweep) * weights + totals + pulls + in_flight)
    return held + 2 * max(sweep.guide_channels - 4, 0)  # The compiler keeps their addresses too.


def shared_bytes(sweep: Sweep, rows: int, columns: int, warps: int) -> int:
    guide, values, weights, _ = _cells(sweep, rows, 2 * sweep.search[1])
    pitch = columns * (LANES + math.ceil(2 * sweep.search[2] / columns))
    staged = (guide + values + _side_planes(sweep) * weights) * pitch
    return 4 * max(staged, warps * rows * LANES * columns)


def _instructions(sweep: Sweep, rows: int, columns: int) -> float:
    """A model of the offset loop's cost for each pixel that is kept.

    A shuffle counts double, as the hardware issues them at a quarter of arithmetic's rate.
    """
    guide, values, weights, pulls = _cells(sweep, rows)
    row_sums = 2.5 + 6 * sweep.patch[2] / columns
    column = 3 * guide + 2 * values + pulls + weights * (7 + row_sums + 4 * _side_planes(sweep))
    if sweep.kind == "PATCHWISE":
        column += rows * (2.5 + row_sums)
    return (columns * column + 25) / (rows * (LANES * columns - 2 * margins(sweep)[1]))


def streamed_tile(sweep: Sweep) -> tuple[int, int] | None:
    """The pixels that a block of streamed.cu keeps, or None where the patch leaves too few."""
    rows, columns = (STREAMED_SIDE - 2 * margin for margin in margins(sweep))
    return (rows, columns) if min(rows, columns) >= STREAMED_LEAST else None


def streaming_is_cheaper(sweep: Sweep, tile: Tile) -> bool:
    """With many channels, the only tiles that fit are nearly all margin."""
    if (kept := streamed_tile(sweep)) is None:
        return False
    planes = sweep.guide_channels * (2 * sweep.patch[0] + 1) + _cells(sweep, 1)[3]
    streamed = (4 * planes + 60) * STREAMED_SIDE**2 / math.prod(kept)
    return streamed < LANES * _instructions(sweep, tile.rows, tile.columns)
