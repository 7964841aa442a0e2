"""Fits a noise model to a sample of an image."""

import math
from dataclasses import replace

import numpy as np

from ..arrays.samples import spans
from . import tiles
from .model import NoiseModel
from .tiles import Tiles

# Chosen on the real camera and microscope pairs and the tuning images. benchmarks/real_noise.py
# measures what they give.
FINE_WIDTH, COARSE_WIDTH = 1.45, 1.8
"""How far the variances of tiles of pure noise scatter. Correlated noise has fewer free samples."""

# Texture, like correlated noise, shows more variance at longer lags. Three tests tell them apart.
# Each believes in noise fully at the first of its numbers and not at all at the second.
SMOOTHNESS = (0.75, 0.87)
"""Fine variance over that at a lag of 1. White noise has 1, whatever lies under it."""
UNEVENNESS = (2.1, 3.2)
"""The lower quartile of the tiles' variances over the lowest tenth. Noise is the same all over."""
GROWTH = (1.15, 1.3)
"""Variance at a lag of 7 over that at 4. Noise levels off."""
FAINT = (8 / 255, 14 / 255)
"""Cameras leave faint, broad blotches that do not level off. Growth is forgiven where sigma is
this share of the data's range."""
DEPENDENT = 2.5
"""The ratio of variances, from dark to bright, at which noise counts as signal-dependent."""


def fit(sample: np.ndarray, kind: str | None = None) -> NoiseModel:
    """A model of the named kind, or the best of white, correlated and Poisson-Gaussian.

    Where the sample is too small or too flat to tell, sigma is 0.
    """
    middle, spread = spans(sample[None])[:, 0].tolist()
    with np.errstate(all="ignore"):
        if kind == "speckle":
            return _speckle(sample)
        scale = spread or float(np.nanmax(abs(sample - middle), initial=0)) or 1.0
        origin = 0.0 if kind == "rician" else middle
        scaled = ((sample - origin) / scale).clip(-1e12, 1e12).astype(np.float32)
        found = tiles.cut(scaled)
        if kind == "rician":
            return _times(_rician(found.unclipped(bottom=False)), scale)
        model = _gaussian(found.unclipped())
        if kind == "poisson" or (kind is None and _is_dependent(found.unclipped())):
            return _poisson(found.unclipped(bottom=False), scaled, origin, scale, model)
        return _times(model, scale)


def _times(model: NoiseModel, factor: float) -> NoiseModel:
    return model.with_sigma(min(model.sigma * factor, 1e308))


def _from_variances(variances: np.ndarray) -> NoiseModel:
    sigmas = np.sqrt(variances, dtype=float)
    noisy = sigmas[sigmas > 0]
    sigma = math.sqrt(np.mean(noisy**2)) if noisy.size else 0.0
    if noisy.size and noisy.max() < 1.1 * noisy.min():  # No more than the estimate's own error.
        sigmas = np.where(sigmas > 0, sigma, 0)
    return NoiseModel("gaussian", sigma, channel_sigma=tuple(sigmas))


def _floor_of(variances: np.ndarray) -> np.ndarray:
    """For each channel, the mean over its flattest tiles. 0 if it is all but constant."""
    levels = np.zeros(variances.shape[1])
    for channel, column in enumerate(variances.T):
        if len(varying := column[column > 0]) > len(column) / 4:
            levels[channel] = varying[tiles.floor(varying, FINE_WIDTH)].mean()
    return levels


def _gaussian(found: Tiles) -> NoiseModel:
    if not len(found):
        return NoiseModel("gaussian", 0.0)
    white = _floor_of(found.fine)
    if len(found) < 4 or min(found.pixels.shape[2:]) < 12:
        return _from_variances(white)

    near, far = found.at_lag(4), found.at_lag(7)
    coarse = (near + far).mean(1)
    flat = tiles.floor(coarse, COARSE_WIDTH)
    fine, neighbours = found.fine[flat].mean(), found[flat].at_lag(1).mean()
    near, far = near[flat].mean(0), far[flat].mean(0)
    tenth, quartile = np.quantile(coarse, [0.1, 0.25])

    def passes(value: float, limits: tuple[float, float]) -> float:
        return float(np.interp(value, limits, (1, 0))) if value == value else 0.0

    belief = passes(fine / neighbours, SMOOTHNESS) * passes(quartile / tenth, UNEVENNESS)
    belief *= max(passes(far.sum() / near.sum(), GROWTH), passes(far.mean() ** 0.5, FAINT))
    variances = white + belief * np.maximum(far - white, 0)
    if not variances.sum() > 1.15 * white.sum():
        return _from_variances(white)
    correlation = min(max(1 - math.sqrt(neighbours / variances.mean()), 0), 0.9)
    shared, noisy = 0.0, np.count_nonzero(variances)
    if noisy > 1:
        summed = replace(found[flat], pixels=found.pixels[flat].sum(1, keepdims=True)).at_lag(4)
        shared = min(max(float(summed.mean() / near.sum() - 1) / (noisy - 1), 0), 0.99)
    return replace(_from_variances(variances), correlation=correlation, channel_correlation=shared)


def _line(means: np.ndarray, variances: np.ndarray) -> tuple[float, float, float, float]:
    """Fit variance = gain * mean + offset to the flattest tiles at each brightness.

    Returns those two, the typical relative misfit, and the ratio from darkest to brightest.
    """
    order = np.argsort(means, kind="stable")
    # Bright tiles are often few, so the bins shrink towards them.
    shares = np.array([0.15, 0.3, 0.45, 0.6, 0.73, 0.84, 0.92, 0.97])
    cuts = (
        (shares * len(order)).astype(int) if len(order) >= 200 else min(max(len(order) // 8, 2), 8)
    )
    points = []
    for group in np.array_split(order, cuts):
        if group.size and variances[group].min() > 0:
            chosen = group[tiles.floor(variances[group], FINE_WIDTH * 1.3)]
            points.append((means[chosen].mean(), variances[chosen].mean(), len(chosen) ** 0.25))
    if len(points) < 2:
        return 0.0, float(variances.mean()), math.inf, 1.0
    x, y, trust = np.array(points, float).T
    rows = np.column_stack([x, np.ones_like(x)]) * (trust / y)[:, None]
    (gain, offset), *_ = np.linalg.lstsq(rows, trust, rcond=None)
    fitted = gain * x + offset
    misfit = float(np.sqrt(np.average((fitted / y - 1) ** 2, weights=trust**2)))
    return gain, offset, misfit if len(points) > 3 else math.inf, fitted[-1] / max(fitted[0], 1e-30)


def _is_dependent(found: Tiles) -> bool:
    if len(found) < 32 or min(found.pixels.shape[2:]) < 12:
        return False
    fine = found.fine.mean(1)
    _, _, misfit, ratio = _line(tiles.mean_of(found.pixels).mean(1), fine)
    # Shot noise is white. Texture, which also tends to grow with brightness, is not.
    whiteness = np.median(fine / found.at_lag(1).mean(1))
    return bool(ratio > DEPENDENT and misfit < 0.25 and whiteness > 0.85)


def _poisson(
    found: Tiles, scaled: np.ndarray, origin: float, scale: float, gaussian: NoiseModel
) -> NoiseModel:
    if not len(found):
        return NoiseModel("poisson", 0.0)
    gains, offsets, variances = [], [], []
    for channel, means in enumerate(tiles.mean_of(found.pixels).T):
        fine = found.fine[:, channel]
        gain, offset, *_ = _line(means, fine)
        level, typical = float(_floor_of(fine[:, None])[0]), float(np.median(means))
        above_zero = typical + origin / scale
        if np.ptp(means) < 2 * level**0.5 and above_zero > 0:
            # One brightness cannot give a slope, so take the line through zero.
            gain, offset = level / above_zero, level * (1 - typical / above_zero)
        elif gain < 1e-3 * level**0.5:
            gain, offset = 1e-3 * level**0.5, level
        mean = float(np.nanmean(scaled[:, channel].clip(-2, 2)))
        gains.append(gain * scale)
        offsets.append((offset * scale - gain * origin) * scale)
        variances.append(max(gain * mean + offset, level / 4))
    model = _times(_from_variances(np.array(variances)), scale)
    if not np.isfinite(offsets).all() or not any(gains):
        return _times(gaussian, scale)
    return replace(model, kind="poisson", gain=tuple(gains), offset=tuple(offsets))


def _rician(found: Tiles) -> NoiseModel:
    """A magnitude's variance falls to 0.43 sigma^2 where there is no signal. Undo that by tile."""
    if not len(found):
        return NoiseModel("rician", 0.0)
    squares, variances = tiles.mean_of(found.pixels) ** 2, found.fine
    for _ in range(12):
        variances = found.fine / (
            1 - (math.pi / 2 - 1) * np.fmin(math.pi / 2 * variances / squares, 1)
        )
    # That converges badly in the background, where the second moment gives sigma directly.
    variances = np.where(squares < 5 * found.fine, (squares + found.fine) / 2, variances)
    return NoiseModel("rician", math.sqrt(_floor_of(variances).mean()))


def _speckle(sample: np.ndarray) -> NoiseModel:
    positive = np.where(sample > 0, sample, np.nan)
    logs = _gaussian(tiles.cut(np.log(positive)).unclipped())
    if not logs.sigma:
        return NoiseModel("speckle", 0.0)
    typical = float(spans(positive[None])[0, 0])
    size = typical * np.sqrt(
        np.nanmean((positive / typical).clip(0, 100) ** 2) / (1 + logs.sigma**2)
    )
    model = _times(logs, float(size))
    return replace(model, kind="speckle", gain=logs.channel_sigma)
