"""The steps of the filter, each on one strip of rows for one offset.

w(p, q) = w(q, p), so each weight serves both of its pixels. Patch sums are direct, never running,
so a hot pixel leaves no rounding error behind it.

`m` points at a thread's scratch memory and `s` is its layout. `at` is a place within a volume.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .decorators import inlined
from .scratch import BLOCK, PITCH, STRIP, Scratch, Weighting
from .vector import LANES, fma, fraction, load, magnitude, scale, store, where_less

Memory: TypeAlias = Any
Vector: TypeAlias = Any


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


class Group(NamedTuple):
    """The weights of `size` neighbouring offsets, `step` apart, and the columns that need them."""

    weights: int
    step: int
    size: int
    start: int
    stop: int


@inlined
def exp2(x: Vector, cutoff: np.float32) -> Vector:
    """2^x for cutoff < x <= 0, else 0. A minimax polynomial on 0 to 1, within 3e-6."""
    f = fraction(x)
    power = fma(fma(fma(fma(f, 0.01342669, 0.052242465), f, 0.24128021), f, 0.69304484), f, 1.0)
    return where_less(cutoff, x, scale(power, x), 0.0)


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
def both_scales(m: Memory, at: int, jump: int) -> Vector:
    return load(m, at + jump) * load(m, at)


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
    if f.scaled:
        scales = both_scales(m, s.scale + strip.at + x, strip.jump)
        distance *= scales * scales
    exponent = fma(distance, f.gain, f.lift + strip.fade)
    weight = exp2(where_less(exponent, strip.fade, exponent, strip.fade), f.log2_cutoff)
    if f.prunes:
        apart = magnitude(gap(m, s.norms + strip.at + x, strip.jump))
        if f.scaled:
            apart *= both_scales(m, s.scale + strip.at + x, strip.jump)
        weight = where_less(f.prune, apart, 0.0, weight)
    return weight


@inlined
def shares_down(m: Memory, weights: int, totals: int, radius: int) -> Vector:
    total = load(m, weights + 2 * radius * PITCH) * load(m, totals + 2 * radius * PITCH)
    for k in range(radius):
        a, b = 2 * k * PITCH, (2 * k + 1) * PITCH
        below = load(m, weights + b) * load(m, totals + b)
        total += fma(load(m, weights + a), load(m, totals + a), below)
    return total


@inlined
def find_shares(
    m: Memory, s: Scratch, f: Weighting, p: Patch, strip: Strip, recent: int, target: int
) -> None:
    """Sum w / Z over the patches that cover each pixel: with its own Z, then its candidate's.

    Those patches end with this strip, so the pixels are a patch radius further up.
    """
    top = strip.at - 2 * p.y * PITCH
    for x in range(0, strip.width, LANES):
        for row in range(0, 2 * p.y, STRIP):
            store(m, recent + row * PITCH + x, load(m, recent + (row + STRIP) * PITCH + x))
        store(m, recent + 2 * p.y * PITCH + x, weigh(m, s, f, p, strip, x))
    for side in range(2):
        totals = s.totals + top + side * strip.jump
        for x in range(0, strip.width, LANES):
            store(m, s.sums + x, shares_down(m, recent + x, totals + x, p.y))
        for x in range(0, strip.width, LANES):
            store(m, target + side * BLOCK + x, sum_across(m, s.sums + x, p.x, True, 0))


@inlined
def visit(
    m: Memory, s: Scratch, f: Weighting, p: Patch, strip: Strip, recent: int, target: int
) -> None:
    """Leave one offset's weights at `target`; or its shares, in the sweep that has `recent`."""
    sum_columns(m, s, p, strip)
    if recent:
        find_shares(m, s, f, p, strip, recent, target)
    else:
        for x in range(0, strip.width, LANES):
            store(m, target + x, weigh(m, s, f, p, strip, x))


@inlined
def add_totals(m: Memory, s: Scratch, f: Weighting, g: Group, at: int, side: int) -> None:
    for x in range(g.start, g.stop, LANES):
        total = load(m, s.totals + side * s.volume + at + x)
        if f.center_is_max:
            largest = load(m, s.largest + at + x)
            for j in range(g.size):
                weight = load(m, g.weights + j * g.step + x)
                total += weight
                largest = where_less(weight, largest, largest, weight)
            store(m, s.largest + at + x, largest)
        else:
            for j in range(g.size):
                total += load(m, g.weights + j * g.step + x)
        store(m, s.totals + side * s.volume + at + x, total)


@inlined
def add_pulls(m: Memory, s: Scratch, g: Group, at: int, jump: int, side: int) -> None:
    """Move each pixel towards its candidates, the first of which is `jump` away."""
    for channel in range(s.value_channels):
        values = s.values + channel * s.volume + at
        change = s.change + (2 * channel + side) * s.volume + at
        for x in range(g.start, g.stop, LANES):
            value, pull = load(m, values + x), load(m, change + x)
            for j in range(g.size):
                candidate = load(m, values + jump + j * (1 - 2 * side) + x)
                pull = fma(load(m, g.weights + j * g.step + x), candidate - value, pull)
            store(m, change + x, pull)
