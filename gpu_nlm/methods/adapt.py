"""Chooses a parameter region by region, by blending a few runs by their local SURE."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backends.interface import MAX_PATCH_RADIUS, Array, Filter, Radii
from .context import Context
from .passes import Method, total
from .presets import Settings

# Chosen on the tuning images at sigma 20. benchmarks/papers.py reports what they give.
PROBE = 0.1
"""The size of the disturbance that measures a run's divergence, in sigmas."""
REGION = 12
"""The radius over which risks are averaged."""
TEMPERATURE = 0.05
"""A run whose risk is higher by this many sigma^2 gets 1/e of the weight."""


def alternatives(settings: Settings) -> list[Settings]:
    if settings.adapt == "h":
        return [replace(settings, h=settings.h * factor) for factor in (0.6, 1.0, 1.7)]
    if settings.adapt == "search":
        windows = [tuple(-(-r // by) for r in settings.search_radius) for by in (5, 2, 1)]
        # A smaller window has fewer candidates, and needs a larger h.
        return [
            replace(
                settings,
                search_radius=(z, y, x),
                h=settings.h * _fewer(settings.search_radius, (z, y, x)) ** 0.3,
            )
            for z, y, x in dict.fromkeys(windows)
        ]
    depth, *flat = settings.patch_radius
    choices = []
    for more in (-1, 0, 2):
        y, x = (min(max(radius + more, 0), MAX_PATCH_RADIUS) for radius in flat)
        # A smaller patch gives less steady distances, and needs a larger h.
        h = settings.h * _fewer(settings.patch_radius, (depth, y, x)) ** 0.5
        choices.append(replace(settings, patch_radius=(depth, y, x), h=h))
    return choices


def _fewer(usual: Radii, radii: Radii) -> float:
    """How many times fewer samples these radii span."""
    return math.prod((2 * a + 1) / (2 * b + 1) for a, b in zip(usual, radii, strict=True))


@dataclass(frozen=True)
class Adaptive:
    runs: tuple[Method, ...]
    sigma: float

    @property
    def halo(self) -> Radii:
        z, y, x = map(max, zip(*(run.halo for run in self.runs), strict=True))
        return total((z, y, x), (0, REGION, REGION))

    @property
    def nlm(self) -> Filter:
        return self.runs[-1].nlm

    @property
    def copies(self) -> int:
        return 3 * len(self.runs) + 6 + self.runs[-1].copies

    def __call__(self, context: Context, noisy: Array) -> Array:
        xp, parts = context.backend.xp, 2 * len(self.runs)
        probe = _signs(xp, noisy, context.origin)
        disturbed = noisy + probe * (PROBE * self.sigma)
        changes, risks = [], []
        for index, run in enumerate(self.runs):
            changes.append(change := run(context.part(2 * index, parts), noisy))
            response = run(context.part(2 * index + 1, parts), disturbed) - change
            # Stein's unbiased risk estimate over sigma^2, less a constant.
            risk = change * change / self.sigma**2 + probe * response * (2 / PROBE / self.sigma)
            channels = noisy.shape[1] - context.passengers
            risk = sum(risk[:, c : c + 1] for c in range(channels)) / channels
            risks.append(context.blurred(xp.fmin(risk, 1e4), (0, REGION, REGION)))

        lowest = risks[0]
        for risk in risks[1:]:
            lowest = xp.fmin(lowest, risk)
        weights = [xp.exp((lowest - risk) / TEMPERATURE) for risk in risks]
        return sum(w * change for w, change in zip(weights, changes, strict=True)) / sum(weights)


def _signs(xp: Any, like: Array, origin: Radii) -> Array:
    """Random-looking 1 and -1 that depend only on the place in the whole image."""
    bits: Any = np.uint32(0)
    for axis, start in enumerate((0, *origin), 1):
        places = xp.arange(start, start + like.shape[axis], dtype=np.uint32)
        bits = (bits + places.reshape((-1,) + (1,) * (4 - axis)) + np.uint32(1)) * np.uint32(
            0x9E3779B1
        )
        bits = (bits ^ (bits >> np.uint32(15))) * np.uint32(0x85EBCA6B)
    return (bits >> np.uint32(31)).astype(like.dtype) * 2.0 - 1.0
