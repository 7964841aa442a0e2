"""The steps of the filter, each on one row of one offset.

`m` points at a thread's scratch memory, `s` is its `Scratch` layout, and the other integers are
places in it. `width` is a whole number of vectors. Patch sums are direct, never running, so a hot
pixel leaves no rounding error behind it.
"""

from typing import Any, TypeAlias

import numba
import numpy as np

from .plan import Scratch, Weighting
from .vector import LANES, add_to_exponent, fma, load, magnitude, splat, store, where_less

Memory: TypeAlias = Any
Vector: TypeAlias = Any

inlined = numba.njit(
    forceinline=True,
    error_model="numpy",
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    _nrt=False,
)

ROUNDER = np.float32(1.5 * 2**23)
"""Adding it rounds a float32 to an integer, and leaves that integer in the low bits."""

UNDERFLOW = -60.0
"""Smaller weights than 2^-60 are zero: invisible beside the centre's floor, and never denormal."""


@inlined
def exp2(x: Vector) -> Vector:
    """2^x for x <= 0, within 3e-6 relative: a minimax polynomial on [-1/2, 1/2], exact at 0."""
    rounded = x + ROUNDER
    f = x - (rounded - ROUNDER)
    power = fma(fma(fma(fma(f, 0.009582853, 0.055906425), f, 0.24024099), f, 0.6931242), f, 1.0)
    return where_less(UNDERFLOW, x, add_to_exponent(power, rounded), 0.0)


@inlined
def sum_across(m: Memory, center: int, taps: int, radius: int) -> Vector:
    total = load(m, center - radius) * m[taps]
    for k in range(1, 2 * radius + 1):
        total = fma(load(m, center - radius + k), m[taps + k], total)
    return total


@inlined
def sum_down(
    m: Memory, pitch: int, ring: int, slot: int, newest: Vector, taps: int, radius: int
) -> Vector:
    """Sum `newest` with the 2 * radius rows before it, and put it in place of the oldest."""
    total = newest * m[taps + 2 * radius]
    row = slot
    for k in range(2 * radius):
        total = fma(load(m, ring + row * pitch), m[taps + k], total)
        row = row + 1 if row + 1 < 2 * radius else 0
    store(m, ring + slot * pitch, newest)
    return total


@inlined
def sum_squares(
    m: Memory, s: Scratch, lane: int, own: int, other: int, slot: int, width: int
) -> None:
    """Take in a row of squared differences, and sum each column over the patch's height."""
    taps_y = s.taps + 2 * s.patch_z + 1
    for x in range(0, width, LANES):
        squares = splat(0.0)
        for k in range(2 * s.patch_z + 1):
            at = x + (k - s.patch_z) * s.plane
            difference = load(m, other + at) - load(m, own + at)
            in_plane = difference * difference
            for _ in range(1, s.guide_channels):
                at += s.volume
                difference = load(m, other + at) - load(m, own + at)
                in_plane = fma(difference, difference, in_plane)
            squares = fma(in_plane, m[s.taps + k], squares) if s.patch_z else in_plane
        column = sum_down(m, s.pitch, s.squares + lane + x, slot, squares, taps_y, s.patch_y)
        store(m, s.sums + lane + x, column)


@inlined
def weigh(
    m: Memory, s: Scratch, f: Weighting, sums: int, own: int, other: int, fade: np.float32
) -> Vector:
    """Finish the distances at `sums`, and turn them into weights."""
    taps_x = s.taps + 2 * (s.patch_z + s.patch_y + 1)
    exponent = fma(sum_across(m, sums, taps_x, s.patch_x), f.gain, f.lift + fade)
    weight = exp2(where_less(exponent, fade, exponent, fade))
    if f.prunes:
        gap = magnitude(load(m, s.norms + own) - load(m, s.norms + other))
        weight = where_less(f.prune, gap, 0.0, weight)
    return weight


@inlined
def add_totals(
    m: Memory, s: Scratch, f: Weighting, own: int, weights: int, step: int, count: int, width: int
) -> None:
    """Add `count` rows of weights, `step` apart, to Z."""
    for x in range(0, width, LANES):
        total = load(m, s.totals + own + x)
        if f.center_is_max:
            largest = load(m, s.largest + own + x)
            for j in range(count):
                weight = load(m, weights + j * step + x)
                total += weight
                largest = where_less(weight, largest, largest, weight)
            store(m, s.largest + own + x, largest)
        else:
            for j in range(count):
                total += load(m, weights + j * step + x)
        store(m, s.totals + own + x, total)


@inlined
def add_pulls(
    m: Memory, s: Scratch, own: int, other: int, side: int, weights: int, step: int, count: int,
    width: int,
) -> None:  # fmt: skip
    """Add weight * (candidate - value) for `count` candidates, from `other` on towards `side`."""
    for channel in range(s.value_channels):
        values, change = s.values + channel * s.volume, s.change + channel * s.volume
        for x in range(0, width, LANES):
            value = load(m, values + own + x)
            pull = load(m, change + own + x)
            for j in range(count):
                candidate = load(m, values + other + j * side + x)
                pull = fma(load(m, weights + j * step + x), candidate - value, pull)
            store(m, change + own + x, pull)
