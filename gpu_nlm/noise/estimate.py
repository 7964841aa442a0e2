"""Fits a model of noise to each item of a sample. docs/noise.md explains the steps.

The constants in this folder were chosen with `python -m benchmarks.automatic --tuning` and on the
real pairs. Rows are in the units of the tiles' scale until the last step.
"""

import math
from collections.abc import Iterable

import numpy as np

from . import grain, photons, regions, variation, white
from .measurements import empty, set_variances
from .model import KINDS
from .robust import across, divided, flattest, mean, quantile
from .sampling import Sample
from .tiles import Scale, Tiles

GAUSSIAN, POISSON = map(KINDS.index, ("gaussian", "poisson"))


@np.errstate(all="ignore")
def fit(sample: Sample, kind: str | None, zero: float = 0.0) -> np.ndarray:
    """Rows of measurements: of the named kind, or of the one that fits.

    Where the sample is too small or too flat to tell, sigma is 0. `zero` is the pixel that stands
    for no signal.
    """
    rows = empty(len(sample.tiles[0]) if sample.tiles else 1, sample.channels)
    rows["kind"], rows["mosaic"] = KINDS.index(kind or "gaussian"), sample.subject.mosaic
    if not sample.tiles:
        return rows
    middle, spread = rows["middle"], rows["spread"] = _span(sample.tiles[0][..., : sample.channels])
    origin = np.full_like(middle, zero) if kind in ("rician", "speckle") else middle
    scale = Scale(origin, np.where(spread, spread, 1.0))
    wider = (Tiles(table, sample.survey, sample.channels, scale) for table in sample.tiles)
    tiles = next(wider)
    if sample.subject.mosaic:
        tiles.lower(_not_aliased(tiles, Tiles(sample.tiles[1], sample.survey, 1, scale)))

    if kind == "rician":
        _rician(rows, tiles)
    elif kind == "speckle":
        _speckle(rows, tiles, wider)
    else:
        level = _gaussian(rows, tiles, wider)
        if kind != "gaussian":
            _poisson(rows, tiles, level, zero, anyway=kind == "poisson")
        if kind != "poisson" and sample.mapped:
            rows = _local(rows, tiles, level, sample.subject.in_time)
    return _in_the_images_units(rows, scale)


def is_mosaic(sample: Sample) -> bool:
    """Whether gray items repeat every two pixels, as data from under a colour filter do."""
    if sample.channels > 1 or not sample.tiles or sample.survey.tall * sample.survey.wide < 64:
        return False
    tiles = sample.tiles[0]
    bands = tiles["bands"][tiles["span"] > 0]
    return bool(np.count_nonzero(bands[:, -1] > 12 * across(bands[:, 3:-1])) > 0.25 * len(bands))


def _span(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each item's middle value, and its range without the odd hot or dead pixel."""
    low, span, share, valid = (
        table[n].reshape(len(table), -1) for n in ("low", "span", "mean", "valid")
    )
    middle, held = low + share * span, valid > 0
    # A tile's extremes count only as far out as is usual among tiles.
    reach = 8 * quantile(span, held, 0.9)[:, None]
    spread = quantile(np.minimum(low + span, middle + reach), held, 0.97)
    spread -= quantile(np.maximum(low, middle - reach), held, 0.03)
    return quantile(middle, held, 0.5), np.minimum(np.where(spread, spread, span.max(1)), 1e308)


def _not_aliased(sites: Tiles, whole: Tiles) -> np.ndarray:
    """By item, the share of the sites' high frequencies that is noise.

    A site leaves out the pixels between its own, which makes texture look white. In the mosaic as
    it lies, the rings between the picture and the colour filter's pattern have little but noise.
    """
    among = sites.varied & whole.varied & (sites.purity > 0.5)
    ratios = divided(across(whole.rings[:, :, 0, 4:6]), across(sites.high))
    return np.where(among.sum(1) >= 8, quantile(ratios, among, 0.5).clip(0.2, 1), 1)


def _gaussian(rows: np.ndarray, tiles: Tiles, wider: Iterable[Tiles]) -> np.ndarray:
    """White or correlated. It gives the white part's variances."""
    level, doubt = white.fit(tiles)
    if rows["mosaic"][0]:
        level *= 1 - 0.4 * doubt[:, None]
    variances = level
    large = min(tiles.survey.tall, tiles.survey.wide) >= 12 and tiles.varied.shape[1] >= 4
    if large and not rows["mosaic"][0] and (found := grain.fit(tiles, wider)):
        variances = found.variances + (1 - found.belief[:, None]) * level
        grainy = variances.sum(1) > 1.3 * level.sum(1)
        variances = np.where(grainy[:, None], variances, level)
        doubt = np.where(grainy, 1 - found.belief, doubt)
        rows["correlation"] = grainy * found.correlation
        rows["channel_correlation"] = grainy * found.channel_correlation
    set_variances(rows, variances)
    rows["doubt"] = doubt
    return level


def _poisson(rows: np.ndarray, tiles: Tiles, level: np.ndarray, zero: float, anyway: bool) -> None:
    """For the items that a line fits, or for all."""
    shot = photons.fit(tiles, bool(rows["mosaic"][0]), anyway)
    if shot and anyway:
        shot = photons.through_zero(shot, tiles, level, zero)
    if not shot or not shot.fits.any():
        return
    gain, offset = shot.line
    found, typical = rows.copy(), mean(tiles.mean.clip(-2, 2), tiles.table["valid"][..., 0])
    set_variances(found, np.maximum(gain * typical + offset, level / 4))
    found["kind"], found["gain"], found["offset"], found["doubt"] = (
        POISSON,
        gain,
        offset,
        shot.doubt,
    )
    found["correlation"] = found["channel_correlation"] = 0
    # With a photon or two a pixel, the range of the data is that of the noise and not the scene's.
    brightest = quantile(across(tiles.mean + divided(offset, gain)[:, None]), tiles.varied, 0.99)
    found["spread"] *= np.where(found["sigma"] < 2 * across(gain), 1.5 * brightest, 1).clip(1e-3, 1)
    rows[shot.fits] = found[shot.fits]


def _local(rows: np.ndarray, tiles: Tiles, level: np.ndarray, in_time: bool) -> np.ndarray:
    """Lets the level of white noise vary, for the items where it plainly does."""
    is_gaussian, (items, count) = rows["kind"] == GAUSSIAN, tiles.varied.shape
    if not is_gaussian.any():
        return rows
    floors = tiles.pool(level[:, None])
    if in_time:
        by_frame = white.fit(tiles.by_frame()).variances.reshape(items, tiles.cells[0], -1)
        floors = variation.by_scene(tiles.pool(by_frame))
    floor = np.repeat(floors, count // floors.shape[1], 1)
    field, doubt = variation.fit(tiles, floor, in_time)
    # White noise in some region or scene takes the place of grain, if it is the louder.
    louder = field.max(1) > (tiles.balance * rows["channel_sigma"] ** 2).sum(1)
    uneven = is_gaussian & (louder | (rows["correlation"] == 0)) & (np.ptp(field, 1) > 0)
    if not uneven.any():
        return rows

    # The doubt is about the flattest tiles, and so about the cells that are near their level.
    # In a clip, a level that is too low would also stop the frames from matching each other.
    if not in_time:
        field *= 1 - 0.4 * rows["doubt"][:, None] * (field < 2 * floor)
    overall = mean(field, field > field.max(1, keepdims=True) / 1000)[:, None]  # Not of padding.
    # The channels keep the proportions that they have in the tiles of pure noise.
    shares = mean(divided(tiles.high, tiles.pooled.high[..., None]), tiles.purity + 1e-6)
    found, wide = rows.copy(), empty(items, level.shape[1], tiles.cells)
    set_variances(found, shares * overall)
    found["correlation"] = found["channel_correlation"] = 0
    found["doubt"] = np.maximum(found["doubt"], doubt)
    found["backdrop"] = regions.on_a_backdrop(tiles, field)
    wide[...] = np.where(uneven, found, rows)
    wide["variation"][uneven] = np.sqrt(field / overall)[uneven].reshape(-1, *tiles.cells)
    return wide


def _rician(rows: np.ndarray, tiles: Tiles) -> None:
    """A magnitude's variance falls to 0.43 sigma^2 where there is no signal. Undo that by tile."""
    squares, variances = tiles.mean**2, tiles.high
    for _ in range(12):
        lost = (math.pi / 2 - 1) * np.fmin(math.pi / 2 * variances / squares, 1)
        variances = tiles.high / (1 - lost)
    # That converges badly in the background, where the second moment gives sigma directly.
    variances = np.where(squares < 5 * tiles.high, (squares + tiles.high) / 2, variances)
    among = tiles.unclipped(tiles.varied & ~tiles.drawn, bottom=False)
    flat = flattest(across(tiles.middle * divided(variances, tiles.high)), among, white.WIDTH)
    set_variances(rows, across(mean(variances, flat))[:, None].repeat(tiles.mean.shape[2], 1))


def _speckle(rows: np.ndarray, tiles: Tiles, wider: Iterable[Tiles]) -> None:
    """Speckle has one level in tiles that are divided by their means."""
    squares = mean(across(tiles.mean.clip(0, 100) ** 2), tiles.varied)
    _gaussian(rows, tiles.over_their_means(), (some.over_their_means() for some in wider))
    relative = rows["channel_sigma"] ** 2
    # The variance of the logarithm, for gamma-distributed speckle.
    rows["gain"] = np.sqrt(relative + relative**2 / 2 + relative**3 / 6)
    set_variances(rows, relative * squares[:, None])


def _in_the_images_units(rows: np.ndarray, scale: Scale) -> np.ndarray:
    origin, unit = (numbers[:, None] for numbers in scale)
    if (is_poisson := rows["kind"] == POISSON).any():
        offset = (rows["offset"] * unit - rows["gain"] * origin) * unit
        gain = rows["gain"] * unit
        # A variance may be beyond a float's range where a sigma is not.
        kept = np.isfinite(offset).all(1) & (gain.any(1) | (rows["sigma"] == 0))
        rows["gain"], rows["offset"] = np.where(kept[:, None], [gain, offset], 0)
        rows["kind"][is_poisson & ~kept] = GAUSSIAN
    rows["sigma"] = np.minimum(rows["sigma"] * scale.unit, 1e308)
    rows["channel_sigma"] = np.minimum(rows["channel_sigma"] * unit, 1e308)
    return rows
