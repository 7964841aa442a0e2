"""Noise that grows with the brightness: the curve whose stabiliser makes it even."""

import math
from typing import NamedTuple

import numpy as np

from .constants import TUNED
from .level import Whitened
from .robust import log_ratio, mean, quantile, safe_divide
from .tiles import Tiles


class Curve(NamedTuple):
    """variance = (gain * value + offset) ^ power, by item and channel."""

    gain: np.ndarray
    offset: np.ndarray
    power: np.ndarray
    """By item: 1 for photons, 2 for speckle, and 0 where there is no curve."""

    def at(self, values: np.ndarray) -> np.ndarray:
        line = (self.gain[..., None] * values + self.offset[..., None]).clip(0)
        return line ** self.power[:, None, None]

    def unless(self, chosen: np.ndarray, other: "Curve") -> "Curve":
        gain, offset = np.where(chosen[:, None], other[:2], self[:2])
        return Curve(gain, offset, np.where(chosen, other.power, self.power))


def none(tiles: Tiles) -> Curve:
    return Curve(0.0 * tiles.live, 0.0 * tiles.live, np.zeros(len(tiles.live), int))


def choose(noise: Whitened) -> Curve:
    """For the items where a curve explains the tiles, and one level would not."""
    tiles, high, raw = noise.tiles, noise.high, noise.tiles.are_sites
    pure = _candidates(tiles) & (noise.shares > TUNED.pure)
    found = none(tiles)
    # Clipping at black lowers a tile's variance too.
    whole = high / (1 - np.minimum(1.3 * tiles.clipped, 0.6))
    rise, best = safe_divide(*quantile(whole, pure, (0.97, 0.03))), None
    for power, least in ((1, TUNED.raw_rise if raw else TUNED.rise), (2, TUNED.rise**2)):
        if not (rise > least).any():
            break
        curve, trust = _line(noise, power), _trust(noise)
        levels = noise.pool(curve.at(tiles.mean))
        if best is None:
            best = _scatter(high * _shares(noise), quantile(high, pure, 0.5), trust)
        misfit = _scatter(safe_divide(high * _shares(noise), levels), np.ones(len(high)), trust)
        fits = (curve.gain >= 0).all(1) & _holds_the_darkest(tiles, curve)
        fits &= safe_divide(*quantile(levels, trust > 0.01, (0.97, 0.03))) > least
        if not (raw and power == 1):  # Raw data are expected to have photons.
            fits &= (misfit < np.minimum(TUNED.better_fit * best, TUNED.most_misfit)) & (
                pure.sum(1) >= 16
            )
            fits &= fits.any() and ~_two_regions(noise, pure, curve, levels)
        found, best = found.unless(fits, curve), np.where(fits, misfit, best)
    return _unless_counted(noise, found)


def fit(noise: Whitened, power: int, zero: np.ndarray) -> Curve:
    """For every item that has noise. One brightness gives no slope, so that starts at `zero`."""
    tiles, size, (gain, offset, powers) = (
        noise.tiles,
        noise.floor ** (1 / power),
        _line(noise, power),
    )
    typical = mean(tiles.mean, tiles.varied)
    scatter, above = (
        mean((tiles.mean - typical[..., None]) ** 2, tiles.varied),
        typical - zero[:, None],
    )
    # Where the noise hardly grows, the curve starts far under the data, and is nearly level.
    even, slight = (scatter < noise.floor / 4) & (above > 0), gain < size / 10
    logarithm = mean(tiles.averaged("mean"), tiles.varied)[:, None] > TUNED.dark_tail
    even, slight = even & ~logarithm, slight | logarithm
    gain = np.select([even, slight], [safe_divide(size, above), size / 10], gain)
    curve = Curve(
        gain, np.where(even | slight, size - gain * typical, offset), powers * size.any(1)
    )
    return _unless_counted(noise, curve) if power == 1 else _clear_of_zero(tiles, curve)


def rician(noise: Whitened) -> np.ndarray:
    """Each tile's variance as a share of sigma^2. It falls to 0.43 where there is no signal."""
    squares, seen, variances = noise.tiles.mean**2, noise.channel_high, noise.channel_high
    for _ in range(12):
        variances = seen / (1 - (math.pi / 2 - 1) * np.fmin(math.pi / 2 * variances / squares, 1))
    # That converges badly in the background, where the second moment gives sigma directly.
    return safe_divide(
        seen, np.where(squares < 5 * seen, (squares + noise.tiles.variance) / 2, variances)
    )


def _candidates(tiles: Tiles) -> np.ndarray:
    """Few photons leave many pixels at the lowest value, so only the highest counts as clipped."""
    return tiles.unclipped(tiles.typical(tiles.at_ends[1]))


def _shares(noise: Whitened) -> np.ndarray:
    """A tile is doubted for being loud, and here that is expected of the bright ones."""
    return np.minimum(noise.shares / TUNED.pure, 1)


def _trust(noise: Whitened) -> np.ndarray:
    return _candidates(noise.tiles) * (noise.sureness + 0.01 * noise.shares)


def _scatter(values: np.ndarray, level: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return mean(abs(log_ratio(values, level[:, None], 3)), weights)


def _line(noise: Whitened, power: int) -> Curve:
    """Least squares on relative errors. Each round gives less weight to tiles above the line."""
    x, y = noise.tiles.mean, (noise.channel_high * _shares(noise)[:, None]) ** (1 / power)
    trust = _trust(noise)[:, None] * noise.tiles.active
    least = quantile(y, trust > 0, 0.02)[..., None] / 2 + 1e-30
    moments = np.stack([np.ones(x.shape), x, y, x * x, x * y], 2)
    weights = trust / np.maximum(y, (noise.typical[..., None] / 10) ** (1 / power) + 1e-15) ** 2
    for _ in range(3):
        count, *sums = np.moveaxis((moments @ weights[..., None])[..., 0], 2, 0)
        mean_x, mean_y, mean_xx, mean_xy = safe_divide(np.array(sums), count)
        gain = safe_divide(mean_xy - mean_x * mean_y, mean_xx - mean_x**2)
        offset = mean_y - gain * mean_x
        expected = np.maximum(gain[..., None] * x + offset[..., None], least)
        weights = trust / (expected**2 + 6 * np.maximum(y - 1.35 * expected, 0) ** 2)
    curve = Curve(gain, offset, np.full(len(gain), power))
    return curve if power == 1 else _clear_of_zero(noise.tiles, curve)


def _clear_of_zero(tiles: Tiles, curve: Curve) -> Curve:
    """A logarithm would turn pixels near the curve's start into black dots."""
    cut_off = tiles.low == np.where(tiles.active, tiles.low, np.inf).min(2, keepdims=True)
    lows = tiles.low - TUNED.speckle_margin * (tiles.mean - tiles.low) * cut_off
    start, typical = quantile(lows, tiles.active, 0.01), mean(tiles.mean, tiles.varied)
    gain = np.minimum(curve.gain, safe_divide(curve.gain * typical + curve.offset, typical - start))
    return Curve(gain, curve.offset + (curve.gain - gain) * typical, curve.power)


def _holds_the_darkest(tiles: Tiles, curve: Curve) -> np.ndarray:
    """A stabiliser would lift values that lie far under the point of no noise, as padding does."""
    lowest = quantile(tiles.low, tiles.column("valid") > 0, 0) + TUNED.most_lifted
    slack = np.where(curve.power[:, None] == 1, 8 * curve.gain**2, 0)
    return np.asarray((curve.gain * lowest + curve.offset >= -slack).all(1))


def _two_regions(noise: Whitened, pure: np.ndarray, curve: Curve, levels: np.ndarray) -> np.ndarray:
    """Whether the curve only joins two regions, such as a bright body and dark, quiet air.

    One level then fits a region far better than the curve. Or it fits each as well, and the dark
    one is symmetric, as the few photons that the curve gives it would not be.
    """
    high, ratios = noise.high, []
    louder = high**2 > quantile(high, pure, (0.03, 0.97)).prod(0)[:, None]
    for region in (pure & louder, dark := pure & ~louder):
        both = (
            _scatter(a, quantile(a, region, 0.5), region) for a in (high, safe_divide(high, levels))
        )
        ratios.append(np.where(region.sum(1) >= 16, np.divide(*both), np.inf))
    least, most = np.sort(ratios, 0)
    photons = safe_divide(mean(noise.channel_high, dark), curve.gain**2).mean(1)
    skew = abs(mean(noise.tiles.averaged("mean"), dark) - 0.5)
    return np.asarray((least < 0.7) | ((most < 1.15) & (photons < 12) & (skew < 0.03)))


def _unless_counted(noise: Whitened, found: Curve) -> Curve:
    """With so few photons that many pixels have none, the step from none to one is the gain."""
    tiles, sparse = noise.tiles, noise.tiles.at_ends[0] > 0.25
    count = sparse.sum((1, 2))
    if not (plenty := count >= np.maximum(0.2 * tiles.active.sum((1, 2)), 1)).any():
        return found
    gain = quantile(tiles.column("gap") * tiles.span, sparse, 0.5)
    curve = Curve(gain, -gain * quantile(tiles.low, sparse, 0.5), np.ones(len(gain), int))
    # Unlike dots and strokes, photons are white, and some pixels get two.
    off = safe_divide(noise.by_channel[:, :, 2:], curve.at(tiles.mean)[:, :, None]) - 1
    agreeing = (sparse & (abs(off).mean(2) < 0.45)).sum((1, 2)) > 0.7 * count
    several = (sparse & (tiles.column("gap") < 1)).sum((1, 2)) > 0.02 * count
    return found.unless(plenty & (gain > 0).all(1) & agreeing & several, curve)
