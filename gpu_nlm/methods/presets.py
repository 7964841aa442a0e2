"""The presets: for a noise level on the papers' scale of 0 to 255, the filter's settings."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..backends.interface import Radii
from ..noise.model import NoiseModel
from .tuned import TABLES


@dataclass(frozen=True)
class Refinement:
    """The stages that follow the filter in the "best" preset. docs/settings.md describes them."""

    threshold: float
    pilot: float
    wiener: float
    guide: float
    kept: float
    last_h: float
    last_falloff: float


@dataclass(frozen=True)
class Settings:
    """Strengths are in multiples of sigma, so that they hold in any units."""

    patch_radius: Radii
    search_radius: Radii
    h: float
    prune: float = math.inf
    aggregation: str = "patchwise"
    center_weight: str = "max"
    patch_sigma: float = math.inf
    subtract_noise: bool = True
    falloff: float = math.inf
    """The width of the Gaussian that fades distant candidates, as a share of search_radius."""
    iterations: int = 1
    step: float | None = None
    search: str = "window"
    overlap: float = 0.0
    locality: float = 0.0
    adapt: str | None = None
    refinement: Refinement | None = None


WHOLE_IMAGE = 2**31
"""The search radius that stands for infinity."""

# How settings grow with the noise's correlation. Chosen on blurred noise, and for the part that
# needs correlated channels too, on the real camera pairs.
H_GROWTH, SHARED_H_GROWTH, PRUNE_GROWTH = 0.5, 2.2, 3.0

ITERATED_H = 0.5
"""h / sigma when iterating, with no noise subtracted. Near the best for the papers' windows."""

SPARSE_ITERATED_H = 0.6
"""The same where fewer candidates count: in a window that fades, or in a tree's leaf."""

FRAMES = 2
"""The search radius in time."""

# Buades, Coll and Morel 2011, Table 1: up to this sigma, patch_radius, search_radius and h.
IPOL_GRAY = [
    (15, 1, 10, 0.4),
    (30, 2, 10, 0.4),
    (45, 3, 17, 0.35),
    (75, 4, 17, 0.35),
    (100, 5, 17, 0.3),
]
IPOL_COLOUR = [(25, 1, 10, 0.55), (55, 2, 17, 0.4), (100, 3, 17, 0.35)]


def look_up(
    preset: str, level: float, channels: int, third_axis: str | None, noise: NoiseModel
) -> Settings:
    """`third_axis` is None, "volume" or "time"."""
    if preset in TABLES:
        table = TABLES[preset][third_axis or ("gray" if channels == 1 else "colour")]
        settings = from_row(preset, _interpolated(table, level), third_axis)
        if noise.correlation:
            settings = _for_correlated(settings, noise, preset == "fast" or bool(third_axis))
        if third_axis:
            # The tables for stacks are for gray. More channels make distances steadier.
            settings = replace(settings, h=settings.h * min(channels, 3) ** -0.25)
        return settings

    if preset in ("classic", "texture"):
        patch, search = (3, 10) if preset == "classic" else (4, WHOLE_IMAGE)
        settings = Settings(
            *_radii(patch, search, third_axis), 0.9, math.inf, "pixelwise", "max", 2.0, False
        )
        if preset == "texture":
            settings = replace(
                settings, h=SPARSE_ITERATED_H, iterations=14, search="tree", overlap=0.25
            )
        return settings

    rows = IPOL_GRAY if channels == 1 else IPOL_COLOUR
    _, patch, search, h = next((row for row in rows if level <= row[0]), rows[-1])
    prune = _tombari(level) if preset == "bnlm" else math.inf
    return Settings(*_radii(patch, search, third_axis), h, prune)


def from_row(preset: str, row: dict[str, float], third_axis: str | None) -> Settings:
    """One of our own presets, from a row of its table."""
    numbers = {name: value for name, value in row.items() if name != "level"}
    radii = _radii(int(numbers.pop("patch")), int(numbers.pop("search")), third_axis)
    h, prune, falloff = numbers.pop("h"), numbers.pop("prune", math.inf), numbers.pop("falloff")
    if preset == "fast":
        # One sweep, not two. Without patches to vote, "max" would blur pixels that have no match.
        return Settings(*radii, h, prune, "pixelwise", "one", falloff=falloff)
    refinement = Refinement(**numbers) if preset == "best" else None
    return Settings(*radii, h, prune, falloff=falloff, refinement=refinement)


def _for_correlated(settings: Settings, noise: NoiseModel, same_radii: bool) -> Settings:
    """A patch of correlated noise has few free samples, so distances and norms scatter more.

    Near candidates also share the pixel's noise, so the window has to reach further.
    """
    h = 1 + noise.correlation * (H_GROWTH + SHARED_H_GROWTH * noise.channel_correlation)
    prune = 1 + noise.correlation * PRUNE_GROWTH
    settings = replace(settings, h=settings.h * h, prune=settings.prune * prune)
    if later := settings.refinement:
        later = replace(later, last_h=later.last_h * h)
    if noise.correlation > 0.3 and not same_radii:
        patch, search = max(settings.patch_radius[1], 2), max(settings.search_radius[1], 7)
        settings = replace(
            settings, patch_radius=(0, patch, patch), search_radius=(0, search, search)
        )
    return replace(settings, refinement=later)


def _radii(patch: int, search: int, third_axis: str | None) -> tuple[Radii, Radii]:
    if third_axis == "volume":
        # The papers' radii are for flat images. These hold about as many samples in a volume.
        patch, search = (patch, search) if search <= 5 else (1 + (patch > 3), 4 + (search > 10))
        return (patch, patch, patch), (search, search, search)
    return (0, patch, patch), (FRAMES if third_axis else 0, search, search)


def _interpolated(table: list[dict[str, float]], level: float) -> dict[str, float]:
    """Radii change at a row, which is then listed twice. All else varies smoothly with level."""
    above = next((index for index, row in enumerate(table) if level <= row["level"]), None)
    if above is None or above == 0:
        return table[-1 if above is None else 0]
    low, high = table[above - 1], table[above]
    share = math.log(level / low["level"]) / math.log(high["level"] / low["level"])
    return {name: low[name] + share * (high[name] - low[name]) for name in low}


def _tombari(level: float) -> float:
    """prune / sigma from Tombari and Di Stefano's Table 1.

    It is interpolated between their rows, but not across the step to 7x7 patches above sigma 30.
    Outside their range, the nearest row's ratio holds.
    """
    rows = {5: 4, 10: 6.6, 15: 10, 20: 10, 25: 10, 30: 13} if level <= 30 else {35: 8, 40: 8}
    return float(np.interp(level, list(rows), [prune / sigma for sigma, prune in rows.items()]))
