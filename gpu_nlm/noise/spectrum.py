"""The noise's spectrum: measured in the calmest tiles, and believed as far as they look like noise.

Texture is correlated too. So one confidence moves the spectrum from the white floor, which is safe,
to the measured one. Its planes are the opponent channels, once each channel has the same variance.
"""

from typing import NamedTuple

import numpy as np

from ..backends.actions import OPPONENT
from ..backends.statistics import BANDS, GRID, SIDE
from .bands import BAND_X, BAND_Y, LEAST, RADII, SHARES, normalised, rings
from .constants import TUNED, WEIGHTS
from .level import Whitened, misfit
from .robust import log_ratio, logistic, mean, network, quantile, safe_divide

_HALVES = np.array([parity == (BAND_Y + BAND_X) % 2 for parity in (0, 1)])
_TEXTURED = normalised(_HALVES * SHARES * (RADII > 0) / (1 + RADII) ** 1.5)
"""Two sets of weights on separate bands, heavy where a picture shows first."""
_SHELL_OF = np.maximum(BAND_Y, BAND_X)
_SHELLS = normalised((np.arange(GRID)[:, None] == _SHELL_OF) * SHARES * (BAND_Y * BAND_X > 0))
"""Weights on squares of bands around frequency 0, without the axes."""
_TO_OPPONENT = np.hstack([OPPONENT**2, 2 * OPPONENT * np.roll(OPPONENT, -1, 1)])


class Spectrum(NamedTuple):
    planes: np.ndarray
    """By item, plane and band. It is 0 throughout where the noise is white and independent."""
    divisors: np.ndarray
    """What to measure the tiles against: the spectra of the channels, and of their differences."""


class Calmest:
    """The tiles of each item that have least of the picture, and what they hold."""

    def __init__(self, white: Whitened) -> None:
        self.white, tiles = white, white.tiles
        self.among = among = tiles.usable & (tiles.valid > 0.95)
        typical = np.exp(mean(np.log(white.power + 1e-30), among))
        scores = (_TEXTURED / typical[:, None]) @ white.power
        least, few, most = quantile(scores, among[:, None], TUNED.calm_shares)[..., None]
        calm = among[:, None] & (scores <= np.clip(TUNED.calm_width * least, few, most))
        # Tiles are chosen by one half of the bands and measured in the other, which adds no bias.
        self.power, self.cross = (
            np.where(_HALVES[1], mean(values, calm[:, 0]), mean(values, calm[:, 1]))
            for values in (tiles.power, tiles.cross)
        )
        self.weights = calm.sum(1)
        self.enough = (among.sum(1) >= TUNED.fewest_tiles) & ~tiles.are_mostly_drawn

    def evidence(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each tile, beside the measured spectrum; and of each item.

        Noise is alike in all tiles, levels off at low frequencies, and is in the colours too.
        """
        white, calm = self.white, self.weights
        pooled, colours = white.pool(self.power), mean(white.colour_power, calm)
        relative = safe_divide(white.power, pooled[..., None])
        in_colours = _SHELLS[1:4] @ safe_divide(white.colour_power, colours[..., None])
        of_tiles = (
            white.share_inputs,
            log_ratio(_SHELLS[1:] @ relative, 1, 30),
            log_ratio(in_colours, 1, 30) * white.coloured[:, None, None],
            np.stack([misfit(relative), calm], 1),
        )
        shells = pooled @ _SHELLS[1:].T
        of_items = (
            mean(white.features, calm),
            log_ratio(shells, (pooled @ SHARES)[:, None], 300),
            log_ratio(colours @ _SHELLS[1:].T, shells, 100) * white.coloured[:, None],
            np.sqrt(1 - white.tiles.natural.mean(1)),
            8 / np.sqrt(self.among.sum(1).clip(1)),
        )
        return np.concatenate(of_tiles, 1, dtype=np.float32), np.column_stack(of_items)

    def confidence(self, in_time: bool) -> np.ndarray:
        of_tiles, of_items = self.evidence()
        votes = mean(network(WEIGHTS["votes"], of_tiles).clip(0), self.among)
        logits = network(WEIGHTS["confidence"], np.hstack([votes, of_items])[..., None])[:, 0, 0]
        logits += TUNED.camera * self._like_a_cameras()
        if in_time:  # There, faint grain is nearly always what a codec has left of the noise.
            size = (self.power @ SHARES).mean(1) ** 0.5
            logits += np.interp(size, TUNED.faint, (TUNED.codec, 0))
        return np.asarray(np.interp(logistic(logits), TUNED.confident, (0, 1)) * self.enough)

    def _like_a_cameras(self) -> np.ndarray:
        """From 0 to 1. Demosaicing leaves strong grain in the colours, and coarser than in gray."""
        white = self.white
        colours = mean(white.colour_power, self.weights) @ _SHELLS[3:5].T
        coarse, fine = log_ratio(colours, white.pool(self.power) @ _SHELLS[3:5].T, 100).T
        strong = np.interp(coarse, TUNED.in_colours, (0, 1)) * white.coloured
        return np.asarray(strong * np.interp(coarse - fine, TUNED.coarser, (0, 1)))

    def spectrum(self, confidence: np.ndarray) -> Spectrum:
        variances = self.power @ SHARES
        noisy = np.count_nonzero(variances, 1).clip(1)[:, None, None]
        planes = _levelled_off(self._in_planes(variances, noisy))
        planes = np.where(noisy == 3, planes, planes[:, :1])
        floor = (safe_divide(self.white.floor, variances).sum(1)[:, None, None] / noisy).clip(0, 1)
        # White noise that the channels share is in the brightness alone.
        in_colours = np.minimum(TUNED.shared * planes[:, 1:] @ SHARES[:, None], floor)
        white = np.concatenate([3 * floor - in_colours.sum(1, keepdims=True), in_colours], 1)
        believed = white + confidence[:, None, None] * (planes - white)
        total = (believed.mean(1) @ SHARES)[:, None]
        believed = np.maximum(safe_divide(believed, total[..., None]), LEAST)

        # A mean of n squared normal numbers has a variance of 2 / n, and tiles are counted twice.
        chance = TUNED.chance * BANDS / SIDE**2 * 4 / self.weights.sum(1).clip(1)
        deviation = ((believed - 1) ** 2).mean(1) @ SHARES
        is_white = (deviation < TUNED.unlike_white**2 + chance) | (total[:, 0] == 0)
        own = believed.mean(1)
        divisors = np.array([own, believed[:, 1:].mean(1)])
        if not is_white.all():  # What is not believed must not come back as a higher level.
            divisors *= (
                (safe_divide(planes.mean(1), own * total) * rings(own)[:, -1])
                .sum(1, keepdims=True)
                .clip(1)
            )
        believed[is_white], divisors[:, is_white] = 0, 1
        return Spectrum(believed, divisors)

    def _in_planes(self, variances: np.ndarray, noisy: np.ndarray) -> np.ndarray:
        """Unless three channels have noise, all three planes are the channels' mean."""
        pairs = np.sqrt(variances * variances[:, self.white.tiles.next_channel])[..., None]
        power, cross = safe_divide(self.power, variances[..., None]), safe_divide(self.cross, pairs)
        usual = (power.sum(1, keepdims=True) / noisy).repeat(3, 1)
        if power.shape[1] != 3:  # Not every pair was measured.
            power, cross = (
                usual,
                safe_divide(cross.sum(1), (pairs > 0).sum(1))[:, None].repeat(3, 1),
            )
        return np.where(noisy == 3, (_TO_OPPONENT @ np.hstack([power, cross])).clip(0), usual)


def _levelled_off(planes: np.ndarray) -> np.ndarray:
    """Towards low frequencies noise levels off, so what rises there ever faster is the picture."""
    shells, factors = np.log(planes @ _SHELLS.T + 1e-30), np.zeros((*planes.shape[:2], GRID))
    allowed = shells[..., 3] - shells[..., 4]
    for shell, factor in zip((2, 1), TUNED.levelling, strict=True):
        rise = shells[..., shell] - shells[..., shell + 1]
        allowed = np.minimum(rise, factor * allowed.clip(0) + TUNED.free_rise)
        factors[..., shell] = factors[..., shell + 1] + allowed - rise
    planes = planes * np.exp(factors)[..., _SHELL_OF]
    for axis in (1, GRID):  # Shading lies on the axes.
        beside = np.maximum(planes[..., 2 * axis], planes[..., GRID + 1])
        planes[..., axis] = np.minimum(planes[..., axis], TUNED.shading * beside)
    planes[..., 0] = (planes[..., 1] + planes[..., GRID]) / 2
    return planes
