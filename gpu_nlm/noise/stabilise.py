"""Transforms under which each kind of noise is Gaussian with sigma 1, and their unbiased inverses.

They work on one channel of planes whose unit is the model's sigma.
"""

import math
from dataclasses import dataclass
from typing import Any, Protocol

from ..backends.interface import Array
from .model import NoiseModel


class Stabiliser(Protocol):
    def forward(self, xp: Any, values: Array) -> Array: ...

    def inverse(self, xp: Any, means: Array) -> Array:
        """The clean value whose noisy versions, transformed, have this mean."""


@dataclass(frozen=True)
class Poisson:
    """The generalised Anscombe transform, with Makitalo and Foi's closed form for its inverse."""

    gain: float
    offset: float

    def forward(self, xp: Any, values: Array) -> Array:
        counts = values / self.gain + (self.offset / self.gain**2 + 3 / 8)
        return xp.sqrt(xp.fmax(counts, 0.0)) * 2.0

    def inverse(self, xp: Any, means: Array) -> Array:
        root = math.sqrt(1.5)
        means = xp.fmax(means, root)  # What no photons give.
        r = 1.0 / means
        counts = means * means / 4.0 - 1 / 8 + r * (root / 4 + r * (r * (5 / 8 * root) - 11 / 8))
        return counts * self.gain - self.offset / self.gain


class Rician:
    """Magnitudes are filtered as they are, and their mean is then mapped back to the signal."""

    def forward(self, xp: Any, values: Array) -> Array:
        return values

    def inverse(self, xp: Any, means: Array) -> Array:
        # The mean's square exceeds the signal's by pi/2 where there is none, falling towards 1.
        squares = xp.fmax(means * means, math.pi / 2)
        return xp.sqrt(xp.fmax(squares - 1.0 - (math.pi / 2 - 1) * math.pi / 2 / squares, 0.0))


@dataclass(frozen=True)
class Speckle:
    log_sigma: float

    LEAST = 1e-5
    """Added before the logarithm, so that zeros have one."""

    def forward(self, xp: Any, values: Array) -> Array:
        return xp.log(xp.fmax(values, 0.0) + self.LEAST) / self.log_sigma

    def inverse(self, xp: Any, means: Array) -> Array:
        # The log of the mean less the mean of the log, for gamma-distributed speckle of any looks.
        gap = self.log_sigma**2 / 2 / (1 + self.log_sigma**2 / 3) ** 0.85
        return (xp.exp(means * self.log_sigma) - self.LEAST) * math.exp(gap)


def for_model(model: NoiseModel, channels: list[int], count: int) -> list[Stabiliser]:
    """One for each of the listed channels, out of `count`. Gaussian noise needs none."""
    gains, offsets = (model.for_channels(name, count) for name in ("gain", "offset"))
    if model.kind == "poisson":
        unit = model.sigma
        return [Poisson(max(gains[c] / unit, 1e-4), offsets[c] / unit / unit) for c in channels]
    if model.kind == "speckle":
        return [Speckle(max(gains[c], 1e-4)) for c in channels]
    return [Rician() for _ in channels if model.kind == "rician"]
