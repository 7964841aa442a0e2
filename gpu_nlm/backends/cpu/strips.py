"""The steps of the filter, each on one strip of rows.

w(p, q) = w(q, p), so each weight serves both of its pixels. Patch sums are direct, never running,
so a hot pixel leaves no rounding error behind it. Down a box, an even row and the next have all but
their outermost rows in common, and that core is summed once.

`m` points at a thread's scratch memory and `s` is its layout. `at` is a place within a volume.
"""

import math
from typing import NamedTuple

import numpy as np

from .decorators import inlined
from .scratch import BLOCK, PITCH, STRIP, Scratch, Variant, Weighting
from .vector import (
    LANES,
    Memory,
    Vector,
    between,
    fma,
    fraction,
    load,
    load_pairs,
    load_row,
    magnitude,
    pushed,
    scale,
    splat,
    store,
    top_row,
    where_less,
)

LN2 = math.log(2)


class Patch(NamedTuple):
    """Its fields are constants for the common patches, so that loops over them unroll."""

    z: int
    y: int
    x: int
    box: bool
    absolute: bool


class Strip(NamedTuple):
    """The work for one offset."""

    at: int
    jump: int
    """From a pixel to its candidate."""
    fade: np.float32
    """The log2 of it."""
    weights: int
    # The columns.
    start: int
    stop: int


class OffsetGroup(NamedTuple):
    """The weights of some neighbouring offsets, `step` apart."""

    first: int
    step: int
    last: int
    jump: int
    """From a pixel to the first of its candidates. The others follow in `direction`, 1 or -1."""
    direction: int
    # The columns.
    start: int
    stop: int


@inlined
def patch_of(s: Scratch, f: Weighting, v: Variant) -> Patch:
    if len(v.radius_x):
        return Patch(len(v.deep), len(v.radius_x), len(v.radius_x), True, len(v.absolute) > 0)
    return Patch(s.patch_z, s.patch_y, s.patch_x, f.box, len(v.absolute) > 0)


@inlined
def exp2(x: Vector, cutoff: np.float32) -> Vector:
    """2^x for cutoff < x <= 0, else 0. A minimax polynomial on 0 to 1, within 3e-6."""
    f = fraction(x)
    power = fma(fma(fma(fma(f, 0.01342669, 0.052242465), f, 0.24128021), f, 0.69304484), f, 1.0)
    return where_less(cutoff, x, scale(power, x), 0.0)


@inlined
def sum_across(m: Memory, center: int, radius: int, box: bool, taps: int) -> Vector:
    """For one row."""
    if box and radius == 2:
        left, own, right = load_row(m, center - 2), load_row(m, center), load_row(m, center + 2)
        return own + (left + right) + (between(left, own) + between(own, right))
    total = load_row(m, center) if box else load_row(m, center) * m[taps + radius]
    for k in range(1, radius + 1):
        left, right = load_row(m, center - k), load_row(m, center + k)
        if box:
            total += left + right
        else:
            total = fma(right, m[taps + radius + k], fma(left, m[taps + radius - k], total))
    return total


@inlined
def gaps(m: Memory, at: int, jump: int, below: int) -> Vector:
    return load_pairs(m, at + jump, below) - load_pairs(m, at, below)


@inlined
def squares_down(m: Memory, s: Scratch, p: Patch, top: int, jump: int, depth: int) -> Vector:
    """Squared differences in one plane of the patch, summed from its top row."""
    total = splat(-0.0)  # Adding to this costs nothing.
    if p.absolute:
        for k in range(2 * p.y + 1):
            total += magnitude(gaps(m, top + k * PITCH, jump, PITCH))
        return total
    if p.box and p.y:
        for k in range(p.y):
            a = gaps(m, top + (2 * k + 1) * PITCH, jump, 0)
            b = gaps(m, top + (2 * k + 2) * PITCH, jump, 0)
            total += fma(a, a, b * b)
        outermost = gaps(m, top, jump, (2 * p.y + 1) * PITCH)
        return fma(outermost, outermost, total)
    for k in range(2 * p.y + 1):
        a = gaps(m, top + k * PITCH, jump, PITCH)
        total = fma(a * a, m[s.taps + 2 * p.z + 1 + k], total)
    return total * m[s.taps + depth]


@inlined
def sum_columns(m: Memory, s: Scratch, p: Patch, strip: Strip) -> None:
    """Sum the squared differences over channels and over the patch's depth and height."""
    corner = s.guide + strip.at - p.z * s.plane - p.y * PITCH
    if s.guide_channels == 1 and p.z == 0:
        for x in range(strip.start, strip.stop, LANES):
            store(m, s.sums + x, squares_down(m, s, p, corner + x, strip.jump, 0))
        return
    for x in range(strip.start, strip.stop, LANES):
        total = splat(0.0)
        for channel in range(s.guide_channels):
            for k in range(2 * p.z + 1):
                top = corner + channel * s.volume + k * s.plane + x
                total += squares_down(m, s, p, top, strip.jump, k)
        store(m, s.sums + x, total)


@inlined
def log_weights(m: Memory, s: Scratch, f: Weighting, v: Variant, strip: Strip, x: int) -> Vector:
    """The log2 of a block's weights, from the column sums."""
    p, at, distance = patch_of(s, f, v), strip.at + x, splat(0.0)
    taps = s.taps + 2 * (p.z + p.y + 1)
    for row in range(STRIP):
        distance = pushed(distance, sum_across(m, s.sums + x + row * PITCH, p.x, p.box, taps))
    scales = splat(1.0)
    if len(v.scaled):
        scales = load(m, s.scale + at + strip.jump) * load(m, s.scale + at)
    exponent = fma(distance * (scales * scales), f.gain, f.lift + strip.fade)
    exponent = where_less(exponent, strip.fade, exponent, strip.fade)
    if len(v.absolute):
        exponent = fma(exponent * exponent, -LN2, 0.0)
    if len(v.prunes):
        apart = magnitude(load(m, s.norms + at + strip.jump) - load(m, s.norms + at))
        exponent = where_less(f.prune, apart * scales, f.log2_cutoff, exponent)
    return exponent


@inlined
def weigh(m: Memory, s: Scratch, f: Weighting, v: Variant, strip: Strip) -> None:
    """In two loops. As one, it would be a chain so long that the processor mostly waits."""
    for x in range(strip.start, strip.stop, LANES):
        store(m, strip.weights + x, log_weights(m, s, f, v, strip, x))
    for x in range(strip.start, strip.stop, LANES):
        store(m, strip.weights + x, exp2(load(m, strip.weights + x), f.log2_cutoff))


@inlined
def shares_down(m: Memory, weights: int, totals: int, radius: int) -> Vector:
    """w / Z, summed from the patch's top row."""
    core, ends = splat(-0.0), (2 * radius + 1) * PITCH
    for k in range(radius):
        a, b = (2 * k + 1) * PITCH, (2 * k + 2) * PITCH
        lower = load_pairs(m, weights + b, 0) * load_pairs(m, totals + b, 0)
        core += fma(load_pairs(m, weights + a, 0), load_pairs(m, totals + a, 0), lower)
    return fma(load_pairs(m, weights, ends), load_pairs(m, totals, ends), core)


@inlined
def find_shares(m: Memory, s: Scratch, p: Patch, strip: Strip, target: int, along_x: bool) -> None:
    """Sum w / Z down the patches that end in this strip, and maybe `along_x` them.

    That gives two blocks: one with the pixels' own Z, and one with their candidates'.
    """
    weights, totals = strip.weights - 2 * p.y * PITCH, s.totals + strip.at - 2 * p.y * PITCH
    sums = s.sums if along_x else target
    for x in range(strip.start, strip.stop, LANES):
        own = shares_down(m, weights + x, totals + x, p.y)
        theirs = shares_down(m, weights + x, totals + strip.jump + x, p.y)
        store(m, sums + x, own)
        store(m, sums + BLOCK + x, theirs)
    if along_x:
        for x in range(strip.start, strip.stop, LANES):
            for row in range(2 * STRIP):
                at = x + row * PITCH
                store(m, target + at, sum_across(m, sums + at, p.x, True, 0))


@inlined
def add_totals(m: Memory, g: OffsetGroup, totals: int, most: int) -> None:
    """Add the weights to Z, and keep the largest."""
    for x in range(g.start, g.stop, LANES):
        total, largest, at = load(m, totals + x), load(m, most + x), g.first
        while at <= g.last:
            weight = load(m, at + x)
            total += weight
            largest = where_less(weight, largest, largest, weight)
            at += g.step
        store(m, totals + x, total)
        store(m, most + x, largest)


@inlined
def add_pulls(
    m: Memory, g: OffsetGroup, values: int, excess: int, radius: int, totalling: bool, totals: int
) -> None:
    """Add how far each pixel lies above its candidates, by the weights within `radius` across."""
    for x in range(g.start, g.stop, LANES):
        value, pull, total = load(m, values + x), load(m, excess + x), load(m, totals + x)
        at, candidate = g.first + x, values + g.jump + x
        while at <= g.last + x:
            for row in range(STRIP):
                weight = sum_across(m, at + row * PITCH, radius, True, 0)
                above = top_row(value) - load_row(m, candidate + row * PITCH)
                pull = pushed(pull, fma(weight, above, top_row(pull)))
                total = pushed(total, top_row(total) + weight)
                value = pushed(value, top_row(value))
            at, candidate = at + g.step, candidate + g.direction
        store(m, excess + x, pull)
        if totalling:
            store(m, totals + x, total)
