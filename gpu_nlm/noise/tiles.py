"""The surveyed tiles of a batch, as the fits read them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backends.statistics import RINGS, Survey
from .robust import across, divided, mean, quantile, ramp

MOST_CLIPPED = 0.01
"""The share of a tile that may lie at the data's ends. The variance falls by twice that."""

MIDDLE = np.array([0, 0, 15, 26, 44, 0, 0]) / 85
HIGH = np.array([0, 0, 0, 0, 0, 64, 62]) / 126
"""Two sets of rings, weighted by their coefficients. Under white noise they are independent, so
tiles that are chosen by one give an unbiased measure in the other."""


class Scale(NamedTuple):
    """For each item. The fits see (pixel - origin) / unit, so they work alike at any scale."""

    origin: np.ndarray
    unit: np.ndarray


class Pooled(NamedTuple):
    """Variances over all channels, as multiples of what is typical in each."""

    rings: np.ndarray
    middle: np.ndarray
    high: np.ndarray
    calm: np.ndarray


class Tiles:
    """Arrays have the axes (item, tile, channel), or the first two of those."""

    def __init__(self, table: np.ndarray, survey: Survey, channels: int, scale: Scale) -> None:
        self.survey, self.scale, self.cells = survey, scale, table.shape[1:-1]
        self._whole = table = table.reshape(len(table), -1, table.shape[-1])
        self.table = own = table[..., :channels]
        origin, unit = (numbers[:, None, None] for numbers in scale)
        spans = np.minimum(table["span"] / unit, 1e12)
        self.span = np.ascontiguousarray(spans[..., :channels])
        self.low = ((own["low"] - origin) / unit).clip(-1e12, 1e12)
        self.mean = self.low + own["mean"] * self.span

        squares, valid = spans**2, table["valid"]
        self.active = self.span > 0
        self.varied = across(self.active) > 0
        """A flat tile says nothing: it may be padding, a border or clipped."""
        if valid.min() < 1:
            # Holes are filled smoothly, which takes more than their share from high frequencies.
            squares /= np.maximum(valid, 0.1) ** 2.4
            self.varied &= across(own["valid"] > 0.6) == 1

        self.calm = own["calm"] * squares[..., :channels]
        self.rings = own["bands"][..., :RINGS] * squares[..., :channels, None]
        """On a last axis, the variance of white noise that has as much power as each ring."""
        self.rings_of_mean = table["bands"][:, :, -1, :RINGS] * squares[:, :, -1:]
        self.has_colours = table.shape[2] > channels
        """Whether the mean of several channels was surveyed."""
        if table.shape[2] == channels > 1:  # A mosaic's sites have noise of their own.
            self.rings_of_mean = self.rings.sum(2) / channels**2

    def by_frame(self) -> "Tiles":
        """With each slice as an item."""
        table = self._whole.reshape(-1, 1, *self.cells[1:], self._whole.shape[2])
        scale = Scale(*(np.repeat(numbers, self.cells[0]) for numbers in self.scale))
        return Tiles(table, self.survey, self.span.shape[2], scale)

    def lower(self, shares: np.ndarray) -> None:
        """Takes each item's variances times a share."""
        for variances in (self.rings, self.rings_of_mean, self.calm):
            variances *= shares.reshape(-1, *[1] * (variances.ndim - 1))
        for name in ("middle", "high", "balance", "pooled"):
            vars(self).pop(name, None)

    def over_their_means(self) -> "Tiles":
        """Makes variances shares of the square of their tile's mean. This must come first."""
        self.varied &= across(self.mean > 0) == 1
        self.calm = divided(self.calm, self.mean**2)
        self.rings = divided(self.rings, self.mean[..., None] ** 2)
        self.rings_of_mean = divided(self.rings_of_mean, across(self.mean)[..., None] ** 2)
        self.span = divided(self.span, self.mean)
        return self

    @cached_property
    def middle(self) -> np.ndarray:
        return _weighed(self.rings, MIDDLE)

    @cached_property
    def high(self) -> np.ndarray:
        return _weighed(self.rings, HIGH)

    @cached_property
    def balance(self) -> np.ndarray:
        """By item and channel, weights under which each channel that varies counts alike."""
        typical = quantile(self.high.swapaxes(1, 2), self.active.swapaxes(1, 2), 0.3)
        counts = typical > 0
        return divided(counts, typical * counts.sum(1, keepdims=True))

    def pool(self, variances: np.ndarray) -> np.ndarray:
        return (variances @ self.balance[..., None])[..., 0]

    @cached_property
    def pooled(self) -> Pooled:
        # As one product for each item, with a matrix that picks each ring of each channel.
        picks = np.multiply.outer(self.balance, np.eye(RINGS)).reshape(len(self.rings), -1, RINGS)
        rings = self.rings.reshape(*self.varied.shape, -1) @ picks
        return Pooled(rings, rings @ MIDDLE, rings @ HIGH, self.pool(self.calm))

    def typical(self, name: str) -> np.ndarray:
        """A statistic's mean over the channels that vary in the tile."""
        return divided(across(self.table[name]), across(self.active))

    def skew(self, among: np.ndarray) -> np.ndarray:
        """How far their mean is from halfway between their extremes, as a share of the span."""
        return abs(mean(self.typical("mean"), among) - 0.5)

    @cached_property
    def purity(self) -> np.ndarray:
        """From 0 to 1, how much a tile looks like white noise alone, of whatever level."""
        return ramp(divided(self.pooled.middle, self.pooled.high), 1.9, 1.3) * self.varied

    @cached_property
    def drawn(self) -> np.ndarray:
        """Tiles with just two values, or with more equal neighbours than their contrast allows."""
        tied, two_values = self.table["ties"] > 0.35, self.table["gap"] == 1
        if tied.any():
            quantum = _least(self.table["gap"] * self.span, self.active)
            tied &= self.high > 2 * quantum**2
        return self.varied & (across(tied | two_values) >= across(self.active))

    @cached_property
    def bars(self) -> np.ndarray:
        """Those along two opposite sides that are all of one brightness, as in a letterbox."""
        means, spans = (across(a).reshape(-1, *self.cells) for a in (self.mean, self.span))
        plain = (abs(means - means[:, :, :1, :1]) <= 0.1 * spans) & (spans < 0.06)
        found = np.zeros(plain.shape, bool)
        for axis, along in ((2, 3), (3, 2)) if plain[:, :, -1, -1].any() else ():
            lines = plain.all(along, keepdims=True)
            both = lines.take([0], axis) & lines.take([-1], axis)
            found |= lines & both & ~lines.all(axis, keepdims=True)
        return found.reshape(self.varied.shape)

    @cached_property
    def at_ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of each tile and channel that lies at the lowest, and the highest, of all."""
        top, alone = self.low + self.span, 2 / (self.survey.tall * self.survey.wide)
        lowest, highest = _least(self.low, self.active), -_least(-top, self.active)
        at_low = np.fmax(self.table["at_low"] - alone, 0) * (self.low == lowest)
        at_top = top >= highest - 1e-9 * abs(highest)
        return at_low, np.fmax(self.table["at_high"] - alone, 0) * at_top

    @cached_property
    def clipped(self) -> np.ndarray:
        return across(self.at_ends[0] + self.at_ends[1])

    def padded(self, pooled_variance: np.ndarray) -> np.ndarray:
        """Tiles that lie partly in padding: one value, far under all that is measured."""
        low = across(self.low)
        touching = self.varied & (low <= quantile(low, self.varied, 0)[:, None])
        others = quantile(low, self.varied & ~touching, 0)[:, None]
        under = (others - low).clip(0) ** 2 * self.balance.sum(1, keepdims=True)
        few = mean(touching, self.varied)[:, None] < 0.5  # Or that value is the ink of a drawing.
        return touching & few & (under > 100 * pooled_variance)

    def unclipped(self, among: np.ndarray, bottom: bool = True) -> np.ndarray:
        """Without the tiles that are clipped, unless hardly any others are left."""
        clipped = self.clipped if bottom else across(self.at_ends[1])
        limits = np.fmax(3 * quantile(clipped, among, 0.1), MOST_CLIPPED)
        return among & (clipped <= limits[:, None])


def _weighed(rings: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (rings.reshape(-1, RINGS) @ weights).reshape(rings.shape[:-1])


def _least(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Over the tiles, for each item and channel. NumPy is quick only along the last axis."""
    chosen = np.ascontiguousarray(np.where(among, values, np.inf).swapaxes(1, 2))
    return chosen.min(2)[:, None]
