"""The steps of the filter, each on one strip of rows for one offset.

w(p, q) = w(q, p), so each weight serves both of its pixels. Patch sums are direct, never running,
so a hot pixel leaves no rounding error behind it.

`m` points at a thread's scratch memory and `s` is its layout. `at` is a place within a volume.
"""

from typing import Any, NamedTuple, TypeAlias

import numba
import numpy as np

from .plan import PITCH, STRIP, Scratch, Weighting
from .vector import LANES, add_to_exponent, fma, load, magnitude, store, where_less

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


class Patch(NamedTuple):
    """Its fields are constants for the common patches, so that loops over them unroll."""

    z: int
    y: int
    x: int
    box: bool


class Strip(NamedTuple):
    """Where the strip starts, the step to its candidates, and the log2 of their fade."""

    at: int
    width: int
    jump: int
    fade: np.float32


@inlined
def exp2(x: Vector, cutoff: np.float32) -> Vector:
    """2^x for cutoff < x <= 0, else 0. A minimax polynomial on [-1/2, 1/2], within 3e-6."""
    rounded = x + ROUNDER
    f = x - (rounded - ROUNDER)
    power = fma(fma(fma(fma(f, 0.009582853, 0.055906425), f, 0.24024099), f, 0.6931242), f, 1.0)
    return where_less(cutoff, x, add_to_exponent(power, rounded), 0.0)


@inlined
def sum_across(m: Memory, center: int, radius: int, box: bool, taps: int) -> Vector:
    total = load(m, center) if box else load(m, center) * m[taps + radius]
    for k in range(1, radius + 1):
        if box:
            total += load(m, center - k) + load(m, center + k)
        else:
            total = fma(load(m, center - k), m[taps + radius - k], total)
            total = fma(load(m, center + k), m[taps + radius + k], total)
    return total


@inlined
def gap(m: Memory, at: int, jump: int) -> Vector:
    return load(m, at + jump) - load(m, at)


@inlined
def squares_down(m: Memory, s: Scratch, p: Patch, center: int, jump: int) -> Vector:
    """Squared differences in one plane, summed down the patch."""
    top, taps = center - p.y * PITCH, s.taps + 2 * p.z + 1
    last = gap(m, top + 2 * p.y * PITCH, jump)
    total = last * last if p.box else last * last * m[taps + 2 * p.y]
    for k in range(p.y):  # In pairs, which neighbouring rows of the block have in common.
        a, b = gap(m, top + 2 * k * PITCH, jump), gap(m, top + (2 * k + 1) * PITCH, jump)
        if p.box:
            total += fma(a, a, b * b)
        else:
            total = fma(a * a, m[taps + 2 * k], fma(b * b, m[taps + 2 * k + 1], total))
    return total


@inlined
def sum_columns(m: Memory, s: Scratch, p: Patch, strip: Strip) -> None:
    """Sum the squared differences over channels and over the patch's depth and height."""
    for channel in range(s.guide_channels):
        for k in range(2 * p.z + 1):
            plane = s.guide + channel * s.volume + (k - p.z) * s.plane + strip.at
            for x in range(0, strip.width, LANES):
                total = squares_down(m, s, p, plane + x, strip.jump)
                if not p.box:
                    total *= m[s.taps + k]
                if channel + k:
                    total += load(m, s.sums + x)
                store(m, s.sums + x, total)


@inlined
def weigh(m: Memory, s: Scratch, f: Weighting, p: Patch, strip: Strip, x: int) -> Vector:
    distance = sum_across(m, s.sums + x, p.x, p.box, s.taps + 2 * (p.z + p.y + 1))
    exponent = fma(distance, f.gain, f.lift + strip.fade)
    weight = exp2(where_less(exponent, strip.fade, exponent, strip.fade), f.log2_cutoff)
    if f.prunes:
        apart = magnitude(gap(m, s.norms + strip.at + x, strip.jump))
        weight = where_less(f.prune, apart, 0.0, weight)
    return weight


@inlined
def add_total(m: Memory, s: Scratch, f: Weighting, totals: int, at: int, weight: Vector) -> None:
    store(m, totals + at, load(m, totals + at) + weight)
    if f.center_is_max:
        largest = load(m, s.largest + at)
        store(m, s.largest + at, where_less(weight, largest, largest, weight))


@inlined
def add_pulls(m: Memory, s: Scratch, at: int, jump: int, own: Vector, other: Vector) -> None:
    """Move a pixel towards its candidate by the share `own`, and the candidate back by `other`."""
    for channel in range(s.value_channels):
        difference = gap(m, s.values + channel * s.volume + at, jump)
        change = s.change + 2 * channel * s.volume + at
        store(m, change, fma(own, difference, load(m, change)))
        store(
            m, change + s.volume + jump, fma(other, difference, load(m, change + s.volume + jump))
        )


@inlined
def first_sweep(m: Memory, s: Scratch, f: Weighting, p: Patch, strip: Strip) -> None:
    """Add the weights to Z. Pixelwise, Z can divide afterwards, so the pulls are added too."""
    for x in range(0, strip.width, LANES):
        weight = weigh(m, s, f, p, strip, x)
        add_total(m, s, f, s.totals, strip.at + x, weight)
        add_total(m, s, f, s.totals + s.volume, strip.at + x + strip.jump, weight)
        if not f.patchwise:
            add_pulls(m, s, strip.at + x, strip.jump, weight, weight)


@inlined
def shares_down(m: Memory, weights: int, totals: int, radius: int) -> Vector:
    total = load(m, weights + 2 * radius * PITCH) * load(m, totals + 2 * radius * PITCH)
    for k in range(radius):
        a, b = 2 * k * PITCH, (2 * k + 1) * PITCH
        below = load(m, weights + b) * load(m, totals + b)
        total += fma(load(m, weights + a), load(m, totals + a), below)
    return total


@inlined
def second_sweep(
    m: Memory, s: Scratch, f: Weighting, p: Patch, strip: Strip, recent: int, pulls: bool
) -> None:
    """Sum w / Z over the patches that cover each pixel, and add the pulls.

    Those patches end with this strip, so the pixels are a patch radius further up.
    """
    top = strip.at - 2 * p.y * PITCH
    for x in range(0, strip.width, LANES):
        for row in range(0, 2 * p.y, STRIP):
            store(m, recent + row * PITCH + x, load(m, recent + (row + STRIP) * PITCH + x))
        store(m, recent + 2 * p.y * PITCH + x, weigh(m, s, f, p, strip, x))
    if not pulls:
        return
    for x in range(0, strip.width, LANES):
        own = shares_down(m, recent + x, s.totals + top + x, p.y)
        other = shares_down(m, recent + x, s.totals + top + x + strip.jump, p.y)
        store(m, s.sums + x, own)
        store(m, s.sums + STRIP * PITCH + x, other)
    for x in range(0, strip.width, LANES):
        own = sum_across(m, s.sums + x, p.x, True, 0)
        other = sum_across(m, s.sums + STRIP * PITCH + x, p.x, True, 0)
        for k in range(-p.z, p.z + 1):
            add_pulls(m, s, top + p.y * PITCH + k * s.plane + x, strip.jump, own, other)


@inlined
def visit(
    m: Memory, s: Scratch, f: Weighting, p: Patch, strip: Strip, recent: int, pulls: bool
) -> None:
    """`recent` is 0 in the first sweep."""
    sum_columns(m, s, p, strip)
    if recent:
        second_sweep(m, s, f, p, strip, recent, pulls)
    else:
        first_sweep(m, s, f, p, strip)
