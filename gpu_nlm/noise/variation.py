"""White noise whose level varies over the image, or from scene to scene: a level for each cell.

Variances here are pooled over the channels, and have the axes (item, tile).
"""

import functools
import itertools
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from . import regions
from .cells import REACHES, far_and_near, locally
from .robust import across, divided, ramp
from .tiles import HIGH, MIDDLE, Tiles

LOUDER, QUIETER = 2.2, 3.0
"""Tiles whose variance is this many times off the floor speak for another level."""
NEW_SCENE = 1.4
"""The same from one frame to the next."""


class Cells(NamedTuple):
    """What each tile says of the noise in its cell."""

    level: np.ndarray
    """What it is, as far as the tile is evidence."""
    evidence: np.ndarray
    """From 0 to 1, how sure it is that the tile holds white Gaussian noise and nothing else."""
    floor: np.ndarray
    surely: np.ndarray
    """What would be left at the top of the spectrum if all that falls there were texture."""
    ceiling: np.ndarray


class Field(NamedTuple):
    variances: np.ndarray
    doubt: np.ndarray
    """By item, about a quiet region that was measured through its texture."""


def fit(tiles: Tiles, floor: np.ndarray, in_time: bool) -> Field:
    """Each cell's variance. It is the floor, for the items where no region plainly differs.

    That is the level of the flattest tiles: of the whole item, or of the tile's scene.
    """
    (rings, _, high, calm), even = tiles.pooled, Field(floor, np.zeros(len(floor)))
    # Noise that is cut off at black or white is louder elsewhere.
    kept = 1 - 1.3 * np.minimum(tiles.clipped, 0.5)
    weakest = functools.reduce(np.minimum, np.moveaxis(rings[..., 2:6], 2, 0))
    whole = across(tiles.table["valid"]) > 0.9  # Where holes were filled, it is calm anyway.
    limits = 1.4 * rings[..., -1], 3.5 * weakest, np.where(whole, 14 * calm, np.inf)
    ceiling = functools.reduce(np.minimum, limits) * ~tiles.drawn / kept
    ceiling = np.where(whole | (tiles.varied & ~tiles.drawn), ceiling, floor)

    count, is_loud = tiles.varied.sum(1), high > LOUDER * floor
    quiet = tiles.unclipped(tiles.varied) & (ceiling < floor / QUIETER)
    quieter, enough = quiet.sum(1) >= np.maximum(0.03 * count, 3), np.maximum(0.02 * count, 4)
    if not (quieter | ((tiles.purity * is_loud).sum(1) >= enough)).any():
        return even

    evidence = _evidence(tiles, weakest)
    falling = locally(tiles, divided(rings[..., -2], high).clip(0, 2) - 1)
    # By chance alone it seems to fall a little in every other place.
    level = high / kept * np.minimum((1.15 - 2 * falling).clip(0.5, 1), _unshared(tiles))
    body = regions.loud(tiles, floor, ceiling, evidence)
    uneven = quieter | ((evidence * is_loud).sum(1) >= enough) | body.tiles.any(1)
    if not uneven.any():
        return even

    ceiling = np.where(tiles.padded(floor), np.maximum(ceiling, floor), ceiling)
    level = np.where(body.tiles, np.minimum(body.level, ceiling), level)
    evidence = np.where(body.tiles, 0.1, evidence)
    cells = Cells(level, evidence, floor, ceiling / 1.4 * (1 - 3 * falling).clip(0, 1), ceiling)
    spared = regions.quiet(tiles, _around(tiles, cells, in_time), ceiling, evidence)
    most = np.where(spared.tiles, spared.level, np.inf).reshape(-1, *tiles.cells)
    field = floor.copy()
    for item in np.flatnonzero(uneven):
        own = Cells(*(array[item].reshape(tiles.cells) for array in cells))
        found = np.minimum(_interpolated(own, in_time), most[item])
        found = _despeckled(found, (high[item] * tiles.purity[item]).reshape(tiles.cells))
        field[item] = _sharpened(found).ravel()
    return Field(field, spared.doubt)


def by_scene(floors: np.ndarray) -> np.ndarray:
    """From each frame's floor, with axes (item, frame), one that holds steady within a scene."""
    steady = np.empty_like(floors)
    for own, found in zip(floors, steady, strict=True):
        cuts, usual = [0], own[0]
        for frame, level in enumerate(own):
            if not usual / NEW_SCENE <= level <= usual * NEW_SCENE:
                cuts.append(frame)
            usual = own[cuts[-1] : frame + 1].mean()
        for start, stop in itertools.pairwise([*cuts, len(own)]):
            found[start:stop] = own[start:stop].mean()
    return steady


def _evidence(tiles: Tiles, weakest: np.ndarray) -> np.ndarray:
    (rings, middle, high, calm), kurtosis = tiles.pooled, tiles.typical("kurtosis")
    alone = tiles.purity * ~tiles.drawn * ramp(kurtosis, 5.5, 4.2) * ramp(kurtosis, 2, 2.3)
    alone *= ramp(divided(calm, high), 0.03, 0.08)  # Unlike text,
    alone *= ramp(divided(weakest, high), 0.1, 0.25)  # a pattern,
    alone *= ramp(divided(tiles.pool(tiles.span**2), high), 13, 18)  # or two values.
    alone *= ramp(_unshared(tiles), 0.25, 0.5)

    # One tile's figures scatter too much to tell fine texture from noise, so its neighbours vote.
    for lower, higher in ((middle, high), (rings[..., -2], rings[..., -1])):
        slopes = np.log(divided(lower, higher).clip(0.3, 3))
        alone *= ramp(abs(locally(tiles, slopes)), 0.44, 0.24)
    kurtosis = locally(tiles, kurtosis.clip(2, 4.5))
    alone *= ramp(kurtosis, 3.65, 3.3) * ramp(kurtosis, 2.55, 2.75)
    if not tiles.has_colours:
        return alone

    # The differences between channels may be pure noise where the brightness is all texture.
    colours = (tiles.rings.mean(2) - tiles.rings_of_mean).clip(0)
    slopes = np.log(divided(colours @ MIDDLE, colours @ HIGH).clip(0.3, 3))
    white = ramp(abs(locally(tiles, slopes)), 0.25, 0.12) * ramp(divided(calm, high), 0.06, 0.12)
    levels = np.log((colours @ HIGH).clip(1e-30))
    white *= ramp(abs(levels - locally(tiles, levels)), 0.3, 0.15)  # Not where regions meet.
    return np.maximum(alone, white * ~tiles.drawn * ramp(_unshared(tiles), 0.25, 0.5))


def _unshared(tiles: Tiles) -> np.ndarray:
    """The share of the variance that differs between the channels. Texture mostly does not.

    It is 1 for a gray image, also where that has several equal channels.
    """
    channels = tiles.rings.shape[2]
    if not tiles.has_colours:
        return np.ones(tiles.varied.shape)
    apart = (1 - divided(tiles.rings_of_mean @ HIGH, across(tiles.high))) / (1 - 1 / channels)
    return np.where(apart < 0.005, 1, (1.08 * apart).clip(0, 1))


def _around(tiles: Tiles, cells: Cells, in_time: bool) -> np.ndarray:
    """The level of the nearest tiles of pure noise, or 0 if there are none."""
    both = np.array([cells.evidence * np.log(cells.level.clip(1e-30)), cells.evidence])
    sums, weights = far_and_near(both.reshape(2, -1, *tiles.cells), in_time)
    return (np.exp(divided(sums, weights)) * (weights > 0)).reshape(cells.level.shape)


def _interpolated(cells: Cells, in_time: bool) -> np.ndarray:
    """Each cell takes the level of the nearest tiles of pure noise that its own ceiling allows.

    So texture borrows from the flat areas around it, and a quiet region never from a loud one.
    """
    sure, fallback = cells.evidence > 0, np.minimum(cells.floor, cells.ceiling).clip(1e-30)
    if not sure.any():
        return fallback
    # The evidence is sorted into half octaves, which are spread out each by itself.
    steps = np.rint(2 * np.log2(cells.level[sure]))
    steps = np.unique(steps.clip(steps.max() - 24), return_inverse=True)[1]
    parts = np.zeros((2, steps.max() + 1, *sure.shape))
    z, y, x = np.nonzero(sure)
    parts[:, steps, z, y, x] = cells.evidence[sure], (cells.evidence * cells.level)[sure]
    weights, sums = far_and_near(parts, in_time)

    levels = np.array([*divided(sums, weights).clip(1e-30), fallback])
    weights = np.array([*weights, np.full(sure.shape, min(REACHES.values()))])
    weights *= (levels <= 1.15 * cells.ceiling + 1e-30) * (
        2 * levels / (cells.surely + 1e-30)
    ).clip(0.2, 1) ** 3
    return np.minimum(np.exp((weights * np.log(levels)).sum(0) / weights.sum(0)), cells.ceiling)


def _despeckled(field: np.ndarray, white: np.ndarray) -> np.ndarray:
    """A cell that stands out alone is texture, and a slight dip is chance.

    So is a lone deep dip, if what looks `white` in its tile is as loud as the cells around.
    """
    ordered = _neighbours(field)
    alone = _neighbours(field, "reflect")[..., 1] > ordered[..., 4] / 2
    by_chance = alone & (white > 0.7 * ordered[..., 4])
    is_quiet = (field < ordered[..., 4] / 4) & ~by_chance
    return np.where(is_quiet, field, field.clip(ordered[..., 3], ordered[..., 6]))


def _sharpened(field: np.ndarray) -> np.ndarray:
    """A level far from those on both sides is their mixture. Such a cell takes the quieter one.

    Its pixels in the louder region are then told apart one by one.
    """
    ordered = _neighbours(field)
    least, most = ordered[..., 0], ordered[..., -1]
    mixed = (field > 2.5 * least) & (field < most / 2.5) & (least < most / 16)
    mixed &= least > most / 1e4  # Or that is padding, and this a region of its own.
    return np.where(mixed, least, field)


def _neighbours(field: np.ndarray, ends: Literal["edge", "reflect"] = "edge") -> np.ndarray:
    """On a last axis, the 3 x 3 cells around each, from the quietest up."""
    around = sliding_window_view(np.pad(field, [(0, 0), (1, 1), (1, 1)], ends), (3, 3), (1, 2))
    return np.sort(around.reshape(*field.shape, 9))
