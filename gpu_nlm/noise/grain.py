"""Noise that is correlated between neighbours: a camera's, or grain that was enlarged or blurred.

Texture is correlated too, so there must be evidence that this is noise. Each test gives a belief
from 0 to 1, and the variance is taken times its square.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..backends.statistics import RING_EDGES, SIDE, Survey
from .robust import across, divided, flattest, mean, quantile, ramp
from .tiles import Tiles

WIDTH = 1.6
"""How far the variances of tiles of pure grain scatter. It has fewer free samples than white."""
MIDTONES = 1.7
"""A camera's noise is this many times the variance that its flattest tiles show."""

_RINGS = np.searchsorted(RING_EDGES, Survey(SIDE, SIDE).radii()).ravel()
SHARES = np.bincount(_RINGS) / SIDE**2
"""Of all frequencies, in each ring."""
ALIKE = np.bincount(_RINGS, np.cos(np.pi * (np.arange(SIDE**2) % SIDE) / SIDE)) / np.bincount(
    _RINGS
)
"""The correlation of neighbours, in noise that lies in one ring."""


class Grain(NamedTuple):
    belief: np.ndarray
    variances: np.ndarray
    """By item and channel."""
    correlation: np.ndarray
    channel_correlation: np.ndarray


class Sparse(NamedTuple):
    """What the flattest tiles show when their pixels are some steps apart."""

    belief: np.ndarray
    level: np.ndarray
    slope: np.ndarray
    skew: np.ndarray


def fit(tiles: Tiles, wider: Iterable[Tiles]) -> Grain | None:
    """`wider` are the tiles with steps between their pixels. None where all items are white."""
    among = tiles.unclipped(tiles.varied & ~tiles.bars)
    totals = across(tiles.rings[..., 1:] @ SHARES[1:])
    flat = flattest(totals, among, WIDTH)
    rings = mean(tiles.rings, flat)
    spectrum, weights = rings.mean(1), np.tile(SHARES, (len(rings), 1))
    # The lowest ring holds shading too, and grain levels off there.
    weights[:, 0] *= np.minimum(divided(2.5 * spectrum[:, 1], spectrum[:, 0]), 1)
    variances = (rings * weights[:, None]).sum(2)
    total = across(variances)

    # Over a level floor of white noise, what rises towards low frequencies is the picture.
    floor = divided(np.minimum(spectrum[:, -1], 5 * across(mean(tiles.calm, flat))), total)
    falls = ramp(divided(spectrum[:, -2], spectrum[:, -1]), 1.7, 2.2) * ramp(floor, 0.33, 0.25)
    no_floor = np.maximum(ramp(floor, 0.13, 0.07), falls)
    # Texture can hide such a floor in the brightness, but not in the colours.
    of_mean = mean(tiles.rings_of_mean, flat)
    colours = spectrum - of_mean
    white_colours = ramp(divided(colours[:, 3], colours[:, -1]), 2.4, 1.8)
    not_white = 1 - white_colours * ramp(divided(colours[:, -1], total), 0.02, 0.04)
    no_floor *= not_white
    if not no_floor.any():
        return None

    # Fine grain, unlike a lawn, is Gaussian at its own scale too. Coarse grain is flat there.
    coarse = np.maximum(
        ramp(floor, 0.045, 0.025), ramp(mean(tiles.typical("ties"), flat), 0.62, 0.7)
    )
    gaussian = np.maximum(ramp(mean(tiles.typical("kurtosis"), flat), 3.45, 3.2), coarse)
    belief, level, slope = np.zeros((3, len(total)))
    skew, variance = tiles.skew(flat), _variance_of_the_picture(tiles)
    for sparse in (_white_when_sparse(some, variance) for some in wider):
        # Grain that was still smooth at the last step has nothing at the top of the spectrum.
        band_limited = np.maximum(ramp(floor, 0.018, 0.01), ramp(slope, 3, 2.2))
        believed = sparse.belief * no_floor * gaussian * band_limited
        level = np.maximum(level, believed**2 * np.minimum(1.05 * sparse.level, total))
        belief, slope, skew = np.maximum(belief, believed), sparse.slope, sparse.skew

    of_sum = (of_mean * weights).sum(1) * rings.shape[1] ** 2
    noisy = (variances > 0).sum(1)
    shared = divided(divided(of_sum, variances.sum(1)) - 1, noisy - 1)
    coloured = (noisy > 1) & (shared < 0.999)

    # A camera leaves blotches that never turn white. They are faint, and all over, unlike stars.
    tenth, quartile = quantile(totals, among, (0.1, 0.25))
    unevenness = divided(quartile, tenth)
    camera = np.where(coloured, ramp(unevenness, 5, 3.5), ramp(unevenness, 2, 1.5))
    camera *= (
        not_white
        * ramp(total**0.5, 11 / 255, 6 / 255)
        * ramp(floor, 0.125, 0.09)
        * ramp(skew, 0.28, 0.2)
    )
    level = np.maximum(level, camera**2 * total * np.where(coloured, MIDTONES, 1))

    correlation = divided((spectrum * weights) @ ALIKE, total).clip(0, 0.95)
    variances *= divided(level, total)[:, None]
    # Texture is shared between channels too, and adds less to a camera's flattest tiles.
    shared = shared.clip(0, 0.99) * (0.5 + 0.5 * camera)
    return Grain(np.maximum(belief, camera), variances, correlation, shared)


def _white_when_sparse(tiles: Tiles, of_picture: np.ndarray) -> Sparse:
    """Grain is white and Gaussian once its pixels are far enough apart."""
    among = tiles.unclipped(tiles.varied & ~tiles.drawn)
    flat = flattest(across(tiles.middle + tiles.high), among, 1.35)
    rings = mean(tiles.rings, flat).mean(1)
    level, slope = _level_and_slope(rings)
    kurtosis = mean(tiles.typical("kurtosis"), flat)
    clipped = mean(tiles.clipped, flat)
    # Of 256 Gaussian samples, the extremes lie 5.6 sigmas apart, with the mean halfway between.
    reach = divided(mean(across(tiles.span), flat), level**0.5)
    skew = tiles.skew(flat) - 0.5 * clipped

    # Where it would be much of the picture, it may be the picture. Then it must be flawless.
    strictness = 0.6 * ramp(divided(level, of_picture), 0.15, 0.35)
    belief, taken = ramp(slope + strictness, 2.1, 1.75), level * (1 - 0.5 * ramp(slope, 1, 2))
    if tiles.has_colours:
        # A picture has little in the differences between its channels, where grain has nearly all.
        channels = tiles.rings.shape[2]
        colours = (rings - mean(tiles.rings_of_mean, flat)) * channels / (channels - 1)
        apart, own_slope = _level_and_slope(colours)
        share, apart = divided(apart, level), np.minimum(apart, level)
        # Where those are plainly white, less will do, and the rest may well be texture.
        plainly = ramp(own_slope + strictness, 1.6, 1.4) * ramp(share, 0.18, 0.26)
        taken -= plainly * np.maximum(taken - 1.15 * apart, 0)
        in_colours = ramp(share, 0.35, 0.5) * ramp(own_slope + 2.2 * strictness, 3, 2.5)
        in_colours = np.maximum(in_colours, plainly)
        # Grain that is cut off at white reaches less far. So does text, but that has no colours.
        reach += 2 * np.minimum(clipped, 0.25) * plainly * ramp(share, 0.8, 0.9)
        more = in_colours**2 * apart > belief**2 * taken
        belief, taken = np.where(more, [in_colours, apart], [belief, taken])
    belief *= ramp(kurtosis + strictness, 4.3, 3.8)
    belief *= ramp(kurtosis, 2.3, 2.6) * ramp(reach, 4.3, 4.8) * ramp(skew, 0.3, 0.22)
    belief *= (among.sum(1) >= 4) & (tiles.drawn.sum(1) <= 0.35 * tiles.varied.sum(1))
    return Sparse(belief, taken, slope, skew)


def _level_and_slope(rings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # A step may fall between the samples that were enlarged, which takes from the higher rings.
    slopes = (divided(across(rings[:, r : r + 2]), across(rings[:, r + 2 : r + 4])) for r in (1, 2))
    return across(rings[:, 3:6]), np.minimum(*slopes)


def _variance_of_the_picture(tiles: Tiles) -> np.ndarray:
    between = (tiles.mean - mean(tiles.mean, tiles.varied)[:, None]) ** 2
    return across(mean(between, tiles.varied) + across(mean(tiles.rings, tiles.varied)))
