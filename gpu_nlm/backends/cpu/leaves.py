"""The filter over lists of candidates. Each lane of a vector is another pixel of one leaf.

A patch is copied out as a record: its y, x, norm and scale, its values, and then its samples,
scaled so that plain distances are the filter's. A leaf's candidates are copied once for all of it.
"""

from typing import NamedTuple

import numpy as np

from .decorators import inlined, step, vectorised
from .scratch import STRIP, Weighting
from .strips import exp2
from .vector import (
    LANES,
    Memory,
    Vector,
    address,
    fma,
    load_row,
    magnitude,
    moved,
    pushed,
    splat,
    splat_row,
    store,
    top_row,
    where_less,
)

Y, X, NORM, SCALE, VALUES = range(5)


class PatchSource(NamedTuple):
    """What records are made from, as for cpu/trees.py."""

    image: Memory
    steps: Memory
    roots: Memory
    values: Memory
    scale: Memory
    width: int
    pitch: int
    row_length: int
    """A patch's width."""
    pixels: int
    samples: int
    """Where they start in a record."""
    size: int
    prunes: bool
    scaled: bool


@step
def copy_record(s: PatchSource, f: Weighting, pixel: int, record: Memory, apart: int) -> None:
    y, x = pixel // s.width, pixel % s.width
    corner, square = moved(s.image, y * s.pitch + x), 0.0
    # A row's last vector runs over into the next row's place, which is written later.
    for row in range(0, s.size - s.samples if apart == 1 else 0, s.row_length):
        for k in range(0, s.row_length, LANES):
            samples = load_row(corner, s.steps[row] + k) * load_row(s.roots, row + k)
            store(record, s.samples + row + k, samples)
    for k in range(s.size - s.samples if apart > 1 else 0):
        record[(s.samples + k) * apart] = corner[s.steps[k]] * s.roots[k]
    for k in range(s.size - s.samples if s.prunes else 0):
        sample = (np.float64(corner[s.steps[k]]) + f.pedestal) * s.roots[k]
        square += sample * sample
    for channel in range(s.samples - VALUES):
        record[(VALUES + channel) * apart] = s.values[channel * s.pixels + pixel]
    record[Y * apart], record[X * apart] = y, x
    record[NORM * apart] = np.sqrt(square) - abs(f.pedestal)
    record[SCALE * apart] = s.scale[pixel] if s.scaled else 1.0


@inlined
def distances(s: PatchSource, own: Memory, others: Memory) -> tuple[Vector, Vector]:
    """A row for each of 2 * STRIP candidates. With fewer, each sum would wait for its last step."""
    sums, more = splat(0.0), splat(0.0)
    for k in range(s.samples, s.size):
        mine = load_row(own, k * LANES)
        for row in range(STRIP):
            a, b = mine - others[row * s.size + k], mine - others[(STRIP + row) * s.size + k]
            sums, more = (
                pushed(sums, fma(a, a, top_row(sums))),
                pushed(more, fma(b, b, top_row(more))),
            )
    return sums, more


@inlined
def weigh(f: Weighting, locality: float, own: Memory, other: Memory, distance: Vector) -> Vector:
    dy, dx = load_row(own, Y * LANES) - other[Y], load_row(own, X * LANES) - other[X]
    away, scales = fma(dy, dy, dx * dx), load_row(own, SCALE * LANES) * other[SCALE]
    exponent = fma(fma(away, locality, distance * scales * scales), f.gain, f.lift)
    weight = exp2(where_less(exponent, 0.0, exponent, 0.0), f.log2_cutoff)
    apart = magnitude(load_row(own, NORM * LANES) - other[NORM]) * scales
    return where_less(f.prune, apart, 0.0, where_less(0.0, away, weight, 0.0))


@step
def pull(
    s: PatchSource,
    f: Weighting,
    locality: float,
    own: Memory,
    others: Memory,
    count: int,
    pulls: Memory,
) -> None:
    """Leave each channel's change in `pulls`."""
    total, largest, channels = splat_row(0.0), splat_row(0.0), s.samples - VALUES
    for channel in range(channels):
        store(pulls, channel * LANES, total)
    found, more = splat(0.0), splat(0.0)
    for j in range(count):
        other = moved(others, j * s.size)
        if j % (2 * STRIP) == 0:
            found, more = distances(s, own, other)
        weight = weigh(f, locality, own, other, top_row(found))
        found, more = pushed(found, top_row(more)), pushed(more, weight)
        total, largest = total + weight, where_less(weight, largest, largest, weight)
        for channel in range(channels):
            gap = other[VALUES + channel] - load_row(own, (VALUES + channel) * LANES)
            store(pulls, channel * LANES, fma(weight, gap, load_row(pulls, channel * LANES)))
    center = largest if f.center_is_max else splat_row(0.0)
    total += where_less(center, f.center, f.center, center)
    for channel in range(channels):
        store(pulls, channel * LANES, load_row(pulls, channel * LANES) / total)


@vectorised
def filter_runs(
    runs: np.ndarray,
    memory: np.ndarray,
    patches: tuple[np.ndarray, np.ndarray, np.ndarray],
    values: np.ndarray,
    scale: np.ndarray,
    change: np.ndarray,
    f: Weighting,
    row_length: int,
    prunes: bool,
    leaves: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    locality: np.float32,
) -> None:
    """Fill in `change` for runs (0, start, count) of the leaves' pixels. `scale` may be empty."""
    (image, steps, roots), (pixels, homes, starts, candidates) = patches, leaves
    channels, height, width = values.shape
    samples, area = VALUES + channels, height * width
    s = PatchSource(
        address(image),
        address(steps),
        address(roots),
        address(values),
        address(scale),
        width,
        image.shape[2],
        row_length,
        area,
        samples,
        samples + len(steps),
        prunes,
        len(scale) > 0,
    )
    own = address(memory)
    pulls = moved(own, s.size * LANES)
    others, gathered = moved(pulls, channels * LANES), -1
    index, stop = runs[0, 1], runs[-1, 1] + runs[-1, 2]
    while index < stop:
        leaf, lanes = int(homes[index]), 0
        count = starts[leaf + 1] - starts[leaf]
        for j in range(count if leaf != gathered else 0):
            copy_record(s, f, int(candidates[starts[leaf] + j]), moved(others, j * s.size), 1)
        while lanes < LANES and index + lanes < stop and homes[index + lanes] == leaf:
            copy_record(s, f, int(pixels[index + lanes]), moved(own, lanes), LANES)
            lanes += 1
        pull(s, f, locality, own, others, count, pulls)
        for channel in range(channels):
            for lane in range(lanes):
                address(change)[channel * area + pixels[index + lane]] = pulls[
                    channel * LANES + lane
                ]
        index, gathered = index + lanes, leaf
