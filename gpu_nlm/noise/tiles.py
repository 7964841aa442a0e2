"""The surveyed tiles of a batch, and which of them can show noise."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from . import bands
from .constants import TUNED
from .robust import mean, quantile, safe_divide

LARGEST = 1e8
"""In units of the data's range, so that a variance fits a float32."""


class Scale(NamedTuple):
    """For each item. The fits see (pixel - origin) / unit, so they work alike at any scale."""

    origin: np.ndarray
    unit: np.ndarray


class Tiles:
    """Arrays have the axes (item, channel, tile) or (item, tile). Bands come before the tile."""

    def __init__(self, table: np.ndarray, area: int, scale: Scale, are_sites: bool = False) -> None:
        """`area` is a tile's, and `are_sites` says that the channels are those of a mosaic."""
        self.area, self.are_sites, self.cells = area, are_sites, table.shape[1:-1]
        self.table = table = table.reshape(len(table), -1, table.shape[-1]).swapaxes(1, 2)
        self.next_channel = (np.arange(table.shape[1]) + 1) % table.shape[1]
        origin, unit = (numbers[:, None, None] for numbers in scale)
        self.span = np.minimum(self.column("span") / unit, LARGEST)
        self.low = ((self.column("low") - origin) / unit).clip(-LARGEST, LARGEST)
        self.mean, self.active = self.low + table["mean"] * self.span, self.span > 0
        self._counts = self.active.sum(1, dtype=np.float32).clip(1)
        self.live = self.active.any(2)  # Not a channel that is flat or missing throughout.
        self.valid = np.where(self.live[..., None], self.column("valid"), 1).min(1)
        self.varied = self.active.any(1) & (self.valid > TUNED.least_valid)
        """A flat tile says nothing: it may be padding, a border or clipped."""
        self.repeats, self.skew = self.averaged("repeats"), abs(self.averaged("mean") - 0.5)
        self.whole = (self.valid > 0.9) & (self.repeats < 0.1)
        """Filled holes and copied lines are calm whatever the noise."""

        # Holes are filled smoothly, which takes more than their share from high frequencies. So do
        # copied lines, beyond those that enlarging has put in every tile.
        own = (1 - self.repeats) / (1 - quantile(self.repeats, self.varied, 0.01)[:, None])
        kept = np.maximum(self.valid, 0.1) ** 1.2 * np.fmin(np.fmax(own, 0.3), 1) ** 0.5
        sizes = (self.span / kept[:, None]).astype(np.float32)
        self.power, self.cross = (
            np.multiply(table[name].swapaxes(2, 3), (sizes * other)[:, :, None], order="C")
            for name, other in (("power", sizes), ("cross", sizes[:, self.next_channel]))
        )
        self.calm = table["calm"] * sizes**2
        self.variance = self.unstabilised = bands.SHARES @ self.power  # With the picture's.
        self.reach = safe_divide(sizes**2, self.variance)

    def column(self, name: str) -> np.ndarray:
        return np.ascontiguousarray(self.table[name])

    def typical(self, values: np.ndarray) -> np.ndarray:
        """Their mean over the channels that vary in the tile. They are 0 in the others."""
        return values.sum(1) / self._counts

    def averaged(self, name: str) -> np.ndarray:
        return self.typical(self.column(name))

    def stabilise(self, variances: np.ndarray) -> None:
        """Makes each tile's variances multiples of these, as a stabiliser does for its pixels."""
        factors = safe_divide(1.0, variances).clip(0, LARGEST).astype(np.float32)
        self.power *= factors[:, :, None]
        self.cross *= np.sqrt(factors * factors[:, self.next_channel])[:, :, None]
        self.calm, self.variance = self.calm * factors, self.variance * factors

    @cached_property
    def drawn(self) -> np.ndarray:
        """Tiles with just two values, or with more equal neighbours than rounding explains.

        Rows and columns that are copies do not count, as enlarging and padding make them.
        """
        ties, repeats, gap = map(self.column, ("ties", "repeats", "gap"))
        tied = (ties - repeats > TUNED.most_ties * (1 - repeats)) | (repeats > TUNED.most_repeats)
        if tied.any():
            tied &= bands.ROUGHNESS @ self.power > _least(gap * self.span, self.active) ** 2
        return self.varied & (tied | (gap == 1) | ~self.active).all(1)

    @cached_property
    def padded(self) -> np.ndarray:
        """Those whose equal neighbours all lie at the lowest value, as at an object's rim."""
        return self.typical(self.at_ends[0]) > self.averaged("ties")

    @cached_property
    def are_mostly_drawn(self) -> np.ndarray:
        drawn, inside = mean(self.drawn & ~self.padded, self.varied), mean(~self.drawn, self.varied)
        return np.asarray((drawn > TUNED.mostly_drawn) | (inside < TUNED.least_inside))

    @cached_property
    def at_ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of each tile and channel that lies at the lowest, and the highest, of all."""
        top, alone = self.low + self.span, 2 / self.area
        lowest, highest = _least(self.low, self.active), -_least(-top, self.active)
        at_low = np.fmax(self.column("at_low") - alone, 0) * (self.low == lowest)
        at_top = top >= highest - 1e-9 * abs(highest)
        return at_low, np.fmax(self.column("at_high") - alone, 0) * at_top

    @cached_property
    def clipped(self) -> np.ndarray:
        return self.typical(self.at_ends[0] + self.at_ends[1])

    @cached_property
    def natural(self) -> np.ndarray:
        """Those that are not drawn, nor padded with copies where others are not."""
        among = self.varied & ~self.drawn
        return among & (self.repeats <= quantile(self.repeats, among, 0.25)[:, None] + 0.15)

    @cached_property
    def usable(self) -> np.ndarray:
        return self.unclipped(self.clipped)

    def unclipped(self, clipped: np.ndarray) -> np.ndarray:
        """The natural tiles without those that are clipped, unless hardly any others are left."""
        limits = np.fmax(3 * quantile(clipped, self.natural, 0.1), TUNED.most_clipped)
        return self.natural & (clipped <= limits[:, None])


def _least(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    return np.where(among, values, np.inf).min(2, keepdims=True)
