"""Measures small tiles of an image, and finds those that hold little but noise."""

from dataclasses import dataclass

import numpy as np

SIDE = 16

FEWEST_SAMPLES = 16
MOST_CLIPPED = 0.03
"""The share of a tile that may lie at the data's ends. The variance falls by twice that."""


@dataclass(frozen=True)
class Tiles:
    """Tiles with axes (tile, channel, y, x). NaN marks what is left out."""

    pixels: np.ndarray
    fine: np.ndarray
    """The variance at the finest scale, by tile and channel. For white noise it is sigma^2."""
    at_bottom: np.ndarray
    at_top: np.ndarray

    def __len__(self) -> int:
        return len(self.pixels)

    def __getitem__(self, chosen: np.ndarray) -> "Tiles":
        return Tiles(*(array[chosen] for array in vars(self).values()))

    def at_lag(self, lag: int) -> np.ndarray:
        """The variance from mixed differences: sigma^2, once the lag outruns the correlation."""
        down = self.pixels[..., lag:, :] - self.pixels[..., :-lag, :]
        return mean_of((down[..., lag:] - down[..., :-lag]) ** 2) / 4

    def unclipped(self, bottom: bool = True) -> "Tiles":
        """Without the tiles that are clipped, unless hardly any others are left."""
        clipped = self.at_top + bottom * self.at_bottom
        for limit in (MOST_CLIPPED, 0.15):
            if np.count_nonzero(clipped <= limit) >= max(len(self) / 10, 1):
                return self[clipped <= limit]
        return self[clipped <= 0.6]


def cut(sample: np.ndarray) -> Tiles:
    """The tiles of a sample that are not flat, since a flat one says nothing of the noise."""
    count, channels, height, width = sample.shape
    tall, wide = (SIDE if size == 2 * SIDE else size for size in (height, width))
    pixels = sample.reshape(count, channels, height // tall, tall, width // wide, wide)
    pixels = pixels.transpose(0, 2, 4, 1, 3, 5).reshape(-1, channels, tall, wide)

    # Second differences on both axes leave nothing of smooth shapes, or of straight edges.
    detail, gain = pixels, 1
    for axis in (2, 3):
        if detail.shape[axis] >= 3:
            detail, gain = np.diff(detail, 2, axis), gain * 6
    squares = detail * detail
    varying, measured = (test.sum((2, 3)).max(1) for test in (squares > 0, squares >= 0))
    usable = varying >= np.maximum(0.6 * measured, FEWEST_SAMPLES)
    if min(tall, wide) >= SIDE:  # A flat first or last line is part of a border.
        for edges in (pixels[:, :, [0, -1]], pixels[:, :, :, [0, -1]].swapaxes(2, 3)):
            bordered = (edges == edges[..., :1]).all((1, 3)).any(1)
            usable &= ~bordered | (np.count_nonzero(usable & ~bordered) == 0)
    usable &= gain > 1

    lowest, highest = (end.reduce(pixels, (0, 2, 3), keepdims=True) for end in (np.fmin, np.fmax))
    pixels, fine = pixels[usable], mean_of(squares[usable]) / gain
    # A channel that is flat, as alpha often is, lies at an end without being clipped.
    at_ends = (((pixels == end).sum((2, 3)) - 2) * (fine > 0) for end in (lowest, highest))
    return Tiles(pixels, fine, *(count.max(1) / (tall * wide) for count in at_ends))


def mean_of(values: np.ndarray) -> np.ndarray:
    """By tile and channel, leaving out NaN."""
    means = values.mean((2, 3))
    if np.isnan(means).any():
        return np.nansum(values, (2, 3)) / np.maximum((values == values).sum((2, 3)), 1)
    return means


def floor(variances: np.ndarray, width: float) -> np.ndarray:
    """Which tiles form the lowest cluster, being within a factor `width` of its mean.

    Detail only ever adds variance, so that cluster is the noise. The search starts low and climbs,
    which undoes the bias of picking low values. In a clean image there is no cluster to climb.
    """
    level = np.quantile(variances, 0.1, method="lower")
    for _ in range(8):
        chosen = (variances <= level * width) & (variances >= level / width**2)
        level = variances[chosen].mean()
    return chosen
