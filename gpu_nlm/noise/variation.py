"""White noise whose level varies over the image, or from scene to scene: a level for each cell.

Variances here are pooled over the channels, and have the axes (item, tile).
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .robust import across, divided, ramp
from .tiles import HIGH, MIDDLE, Tiles

LOUDER, QUIETER = 2.2, 3.0
"""Tiles whose variance is this many times off the floor speak for another level."""
NEW_SCENE = 1.4
"""The same from one frame to the next."""
REACHES = {1.0: 1.0, 2.5: 0.02, 6.0: 5e-4, 30.0: 1e-5}
"""Widths of Gaussians, in cells, and their weights. Together they fall about as distance^-4."""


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


def fit(tiles: Tiles, floor: np.ndarray, in_time: bool) -> np.ndarray:
    """Each cell's variance. It is the floor, for the items where no region plainly differs.

    That is the level of the flattest tiles: of the whole item, or of the tile's scene.
    """
    rings, _, high, calm = tiles.pooled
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
        return floor

    evidence = _evidence(tiles, weakest)
    louder = (evidence * is_loud).sum(1) >= enough
    falling = _locally(tiles, divided(rings[..., -2], high).clip(0, 2) - 1)
    level = high / kept * np.minimum((1 - 2 * falling).clip(0.5, 1), _unshared(tiles))
    cells = Cells(level, evidence, floor, ceiling / 1.4 * (1 - 3 * falling).clip(0, 1), ceiling)
    field = floor.copy()
    for item in np.flatnonzero(louder | quieter):
        own = Cells(*(array[item].reshape(tiles.cells) for array in cells))
        field[item] = _despeckled(_interpolated(own, in_time)).ravel()
    return field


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
        alone *= ramp(abs(_locally(tiles, slopes)), 0.44, 0.24)
    kurtosis = _locally(tiles, kurtosis.clip(2, 4.5))
    alone *= ramp(kurtosis, 3.65, 3.3) * ramp(kurtosis, 2.55, 2.75)
    if not tiles.has_colours:
        return alone

    # The differences between channels may be pure noise where the brightness is all texture.
    colours = (tiles.rings.mean(2) - tiles.rings_of_mean).clip(0)
    slopes = np.log(divided(colours @ MIDDLE, colours @ HIGH).clip(0.3, 3))
    white = ramp(abs(_locally(tiles, slopes)), 0.25, 0.12) * ramp(divided(calm, high), 0.06, 0.12)
    levels = np.log((colours @ HIGH).clip(1e-30))
    white *= ramp(abs(levels - _locally(tiles, levels)), 0.3, 0.15)  # Not where regions meet.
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


def _locally(tiles: Tiles, values: np.ndarray) -> np.ndarray:
    """The mean over a tile and those next to it."""
    both = np.array([values * tiles.varied, tiles.varied]).reshape(2, len(values), *tiles.cells)
    return divided(*_spread(both, 0.8, flat=True)).reshape(values.shape)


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
    spread = [share * _spread(parts, width, in_time) for width, share in REACHES.items()]
    weights, sums = np.sum(spread, 0)

    levels = np.array([*divided(sums, weights).clip(1e-30), fallback])
    weights = np.array([*weights, np.full(sure.shape, min(REACHES.values()))])
    weights *= (levels <= 1.15 * cells.ceiling + 1e-30) * (
        2 * levels / (cells.surely + 1e-30)
    ).clip(0.2, 1) ** 3
    return np.minimum(np.exp((weights * np.log(levels)).sum(0) / weights.sum(0)), cells.ceiling)


def _despeckled(field: np.ndarray) -> np.ndarray:
    """A cell that stands out alone is texture, and a slight dip is chance."""
    around = sliding_window_view(np.pad(field, [(0, 0), (1, 1), (1, 1)], "edge"), (3, 3), (1, 2))
    ordered = np.sort(around.reshape(*field.shape, 9))
    is_quiet = field < ordered[..., 4] / 4
    return np.where(is_quiet, field, field.clip(ordered[..., 3], ordered[..., 6]))


def _spread(grids: np.ndarray, width: float, flat: bool) -> np.ndarray:
    """Over the last three axes, or the last two, by a Gaussian whose peak is 1."""
    depth, rows, columns = grids.shape[-3:]
    grids = _bell(rows, width) @ grids @ _bell(columns, width)
    if flat or depth == 1:
        return grids
    return (_bell(depth, width) @ grids.reshape(-1, depth, rows * columns)).reshape(grids.shape)


@functools.lru_cache(64)
def _bell(size: int, width: float) -> np.ndarray:
    distances = np.subtract.outer(np.arange(size), np.arange(size)) / width
    return np.exp(-0.5 * distances.clip(-9, 9) ** 2)
