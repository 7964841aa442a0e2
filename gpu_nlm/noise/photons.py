"""Shot noise, whose variance is a straight line in the brightness."""

from typing import NamedTuple

import numpy as np

from .robust import across, divided, mean, quantile, ramp
from .tiles import Tiles

DEPENDENT = 2.5
"""The ratio of variances, from dark to bright, at which noise counts as signal-dependent."""


class Line(NamedTuple):
    """variance = gain * value + offset, by item and channel."""

    gain: np.ndarray
    offset: np.ndarray

    def at(self, values: np.ndarray) -> np.ndarray:
        return self.gain[:, None] * values + self.offset[:, None]


class Shot(NamedTuple):
    line: Line
    fits: np.ndarray
    """By item, whether the line explains the tiles, and one level would not."""
    doubt: np.ndarray


def fit(tiles: Tiles, raw: bool, anyway: bool) -> Shot | None:
    """`raw` data are expected to have it. None where no item has, unless it is wanted anyway."""
    among = tiles.unclipped(tiles.varied & ~tiles.drawn, bottom=False)
    pure = among & (tiles.purity > 0.5)
    counted = _counted(tiles)
    darkest, brightest = quantile(tiles.pooled.high, pure, (0.03, 0.97))
    if not (raw or anyway or (brightest > DEPENDENT * darkest).any()):
        return counted
    sloped = _sloped(tiles, among, pure, raw)
    if counted is None:
        return sloped
    line = Line(*np.where(counted.fits[:, None], counted.line, sloped.line))
    return Shot(line, sloped.fits | counted.fits, sloped.doubt * ~counted.fits)


def through_zero(shot: Shot, tiles: Tiles, level: np.ndarray, zero: float) -> Shot:
    """A line for every item that has noise. One brightness gives no slope, so that starts at 0."""
    typical = mean(tiles.mean, tiles.varied)
    scatter = mean((tiles.mean - typical[:, None]) ** 2, tiles.varied)
    above_zero = typical + ((tiles.scale.origin - zero) / tiles.scale.unit)[:, None]
    even = (scatter < level / 4) & (above_zero > 0) & ~shot.fits[:, None]
    slight = 1e-3 * level**0.5
    gain = np.where(even, divided(level, above_zero), np.maximum(shot.line.gain, slight))
    offset = np.where(even | (shot.line.gain < slight), level - gain * typical, shot.line.offset)
    return Shot(Line(gain, offset), shot.fits | level.any(1), shot.doubt)


def _sloped(tiles: Tiles, among: np.ndarray, pure: np.ndarray, raw: bool) -> Shot:
    line, least = _lower_edge(tiles, among)
    levels = tiles.pool(np.maximum(line.at(tiles.mean), least[:, None]))
    off = divided(tiles.pooled.high, levels)
    on_line = pure & (abs(off - 1) < 0.35) & (tiles.pooled.middle < 1.5 * levels)
    ratio = divided(*quantile(levels, on_line, (0.97, 0.03)))
    fits = (line.gain >= 0).all(1) & (
        on_line.sum(1) >= np.maximum(0.06 * tiles.varied.sum(1), 8 if raw else 16)
    )
    # The stabiliser would lift values that lie far under the point of no noise, as padding does.
    lowest = quantile(tiles.low.swapaxes(1, 2), tiles.table["valid"].swapaxes(1, 2) > 0, 0)
    in_range = (line.gain * lowest + line.offset >= -8 * line.gain**2 - least).all(1)

    # Noise makes a sharp lower edge. Where tiles only thin out, the line runs through texture.
    lowest_off, lower_off = quantile(off, among, (0.04, 0.2))
    if not raw:
        explains = (mean(on_line, pure) > 0.7) & ((lowest_off > 0.7) | (ratio > 8))
        fits &= in_range & explains & (ratio > DEPENDENT)
        if fits.any():
            fits &= ~_two_regions(tiles, pure, line, levels)
        return Shot(line, fits, np.zeros(len(fits)))
    doubt = ramp(divided(lower_off, lowest_off), 1.3, 1.75)
    share = (np.minimum(lowest_off / 0.7, 1) * (1 - 0.93 * doubt))[:, None]
    offset = np.maximum(line.offset, -line.gain * lowest)
    return Shot(Line(line.gain * share, offset * share), fits & (ratio > 1.3), doubt)


def _two_regions(tiles: Tiles, pure: np.ndarray, line: Line, levels: np.ndarray) -> np.ndarray:
    """Whether the line only joins two regions, such as a bright body and dark, quiet air.

    One level then fits a region far better than the line. Or it fits each as well, and the dark one
    is symmetric, as the few photons that the line gives it would not be.
    """
    high, ratios = tiles.pooled.high, []
    darkest, brightest = quantile(high, pure, (0.03, 0.97))
    louder = high**2 > (darkest * brightest)[:, None]
    for region in (pure & louder, pure & ~louder):
        off_a_level, off_the_line = (_scatter(a, region) for a in (high, divided(high, levels)))
        ratios.append(np.where(region.sum(1) >= 16, off_a_level / off_the_line, np.inf))
    least, most = np.sort(ratios, 0)
    dark = pure & ~louder
    photons = across(divided(mean(tiles.high, dark), line.gain**2))
    return np.asarray((least < 0.7) | ((most < 1.15) & (photons < 12) & (tiles.skew(dark) < 0.03)))


def _scatter(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """How far their logarithms lie from that of their median."""
    shares = divided(values, quantile(values, among, 0.5)[:, None])
    return mean(abs(np.log(shares.clip(0.3, 3))), among)


def _lower_edge(tiles: Tiles, among: np.ndarray) -> tuple[Line, np.ndarray]:
    """Least squares on relative errors, and the least variance that a tile is expected to have.

    Texture only adds variance, so each round gives less weight to the tiles above the line.
    """
    # With the tiles last, since NumPy sums quickly only along that axis.
    x, y, high, both, active = (
        np.ascontiguousarray(array.swapaxes(1, 2))
        for array in (tiles.mean, tiles.rings[..., -1], tiles.high, tiles.middle, tiles.active)
    )
    both, trust = (both + high) / 2, (among * (tiles.purity + 0.03))[:, None] * active
    least = quantile(high, trust > 0, 0.02) / 2
    expected = np.maximum(high, divided(0.1, tiles.balance * x.shape[1])[..., None]) + 1e-60
    moments, weights = np.stack([np.ones(x.shape), x, y, x * x, x * y], 2), trust / expected**2
    for _ in range(3):
        count, *sums = np.moveaxis((moments @ weights[..., None])[..., 0], 2, 0)
        mean_x, mean_y, mean_xx, mean_xy = divided(np.array(sums), count)
        gain = divided(mean_xy - mean_x * mean_y, mean_xx - mean_x**2)
        line = Line(gain, mean_y - gain * mean_x)
        expected = np.maximum(
            gain[..., None] * x + line.offset[..., None], least[..., None] + 1e-60
        )
        weights = trust / (expected**2 + 6 * np.maximum(both - 1.35 * expected, 0) ** 2)
    return line, least


def _counted(tiles: Tiles) -> Shot | None:
    """So few photons that many pixels have none. The step from none to one is then the gain."""
    sparse = tiles.at_ends[0] > 0.25
    count = sparse.sum((1, 2))
    if not (plenty := count >= np.maximum(0.2 * tiles.active.sum((1, 2)), 1)).any():
        return None
    by_channel = sparse.swapaxes(1, 2)
    gain = quantile((tiles.table["gap"] * tiles.span).swapaxes(1, 2), by_channel, 0.5)
    line = Line(gain, -gain * quantile(tiles.low.swapaxes(1, 2), by_channel, 0.5))

    # Unlike dots and strokes, photons are white, and some pixels get two.
    high, middle = (divided(ring, line.at(tiles.mean)) for ring in (tiles.high, tiles.middle))
    agreeing = (sparse & (abs(high - 1) < 0.45) & (abs(middle - 1) < 0.6)).sum((1, 2))
    several = (sparse & (tiles.table["gap"] < 1)).sum((1, 2))
    fits = plenty & (gain > 0).all(1) & (agreeing > 0.7 * count) & (several > 0.02 * count)
    return Shot(line, fits, np.zeros(len(fits)))
