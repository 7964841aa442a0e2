"""The steps that turn loaded planes into a change: one pass, iterating, and "best"."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..backends.actions import Blur, Filter, Radii, Tree, Wiener, weighting
from ..backends.groups import GROUP_PARAMETERS
from ..noise.bands import SHARES
from .builder import PlanBuilder
from .presets import GroupStage, Method, PerItem, Refinement, Shrinkage
from .spectra import by_coefficient, widened
from .steps import Buffer

LEAST_POWER = 0.5
"""The least share of the noise's variance that a refinement expects at any frequency."""

POINT_RADIUS, POINT_DEVIATIONS = 2, (3.0, 4.0)
"""The blur that finds point sources, and from and to how many standard deviations they are kept."""

LEFTOVER_RADIUS = 2

Pass = tuple[Filter | Tree, np.ndarray]
"""An action and its parameters."""


@dataclass(frozen=True)
class Stages:
    """Adds stages to a plan. Numbers have one for each row, in the planes' units."""

    builder: PlanBuilder
    sigma: np.ndarray
    pedestal: np.ndarray
    """What was taken off the planes that are compared."""
    spectra: np.ndarray
    """Of the noise, by row, plane and band, as multiples of sigma^2."""
    still_spectra: np.ndarray
    """The part of them that is the same in every frame."""
    unit: np.ndarray
    """What a method's h and its like are multiples of: sigma, unless that is 0."""
    white: np.ndarray
    """By row, whether the noise is white and Gaussian in the planes."""
    decorrelated: int = 0
    """How many of the channels a cosine estimate takes in a cosine basis, as it does colours."""
    guide: Buffer | None = None
    """The caller's."""
    valid: Buffer | None = None
    scale: Buffer | None = None
    masked: dict[Buffer, Buffer] = field(default_factory=dict)
    """Values, and the same with their holes zeroed and `valid` after them."""

    def change(self, method: Method, noisy: Buffer) -> Buffer:
        if method.shrinkage and self.decorrelated:
            apply, count = self.builder.apply, self.decorrelated
            planes = apply("decorrelated", noisy.channels, "decorrelate", noisy, k=(count, 0))
            change = self._shrunk(method, method.shrinkage, planes)
            return apply("in_channels", noisy.channels, "decorrelate", change, k=(count, 1))
        if method.shrinkage:
            return self._shrunk(method, method.shrinkage, noisy)
        first = self._first_pass(method)
        change = self._filtered(first, self.guide or noisy, noisy)
        if method.iterations > 1 or method.step is not None:
            change = self._iterated(method, first, noisy, change)
        if method.refinement:
            expected = replace(self, spectra=self.spectra.clip(LEAST_POWER))
            change = expected._refined(method, method.refinement, noisy, change)
            if method.last_groups:
                change = expected._grouped(method.last_groups, noisy, change)
        return change

    def _filtered(self, one_pass: Pass, guide: Buffer, values: Buffer) -> Buffer:
        builder, channels = self.builder, values.channels
        if self.valid is None:
            return builder.add("change", channels, *one_pass, guide, values, self.scale)
        # The mean of values * valid over the mean of valid.
        if values not in self.masked:
            self.masked[values] = builder.apply("masked", channels + 1, "mask", values, self.valid)
        masked = self.masked[values]
        both = builder.add("masked_change", channels + 1, *one_pass, guide, masked, self.scale)
        return builder.apply("change", channels, "unmask", both, masked)

    def _first_pass(self, method: Method) -> Pass:
        h, twice_variance = method.h * self.unit, 2 * self.sigma**2
        if method.refinement:
            h = h * method.refinement.first
        bias = twice_variance if method.subtract_noise else 0.0
        center: Any = {"one": 1.0, "max": method.least_center}.get(method.center_weight, 0.0)
        if method.center_weight == "sure":
            center = np.exp(-(twice_variance - bias) / h / h)
        nlm = Filter(
            method.patch_radius,
            method.search_radius,
            patchwise=method.aggregation == "patchwise",
            prunes=bool(np.any(method.prune < math.inf)),
            center_is_max=method.center_weight == "max",
            patch_sigma=method.patch_sigma,
        )
        parameters = weighting(
            h,
            bias=bias,
            prune=method.prune * self.unit,
            falloff=_falloff(method.falloff, method.search_radius),
            center=center,
            pedestal=self.pedestal,
        )
        if method.search != "tree":
            return nlm, parameters
        parameters["overlap"] = method.overlap * self.unit
        parameters["locality"] = method.locality * self.unit**2
        return Tree(
            replace(nlm, search_radius=(0, 0, 0)), min(method.search_radius[1:])
        ), parameters

    def _iterated(self, method: Method, one_pass: Pass, noisy: Buffer, first: Buffer) -> Buffer:
        """Brox et al. 2008, eq. 11, damped: weights from the estimate, values from the image."""
        # The paper's step of 0.2 takes about 14 iterations to shed the noise. Fewer need more.
        step = method.step or min(max(2.8 / method.iterations, 0.2), 1)
        moved = self.builder.mix("moved", (step, first))
        for _ in range(1, method.iterations):
            estimate = self.builder.mix("estimate", (1, noisy), (1, moved))
            change = self._filtered(one_pass, estimate, noisy)
            moved = self.builder.mix("moved", (1 - step, moved), (step, change))
        return moved

    def _shrunk(self, method: Method, shares: Shrinkage, noisy: Buffer) -> Buffer:
        """Noise that is correlated or heavy hides which patches match, so it is shrunk first."""
        mix, solid = self.builder.mix, method.patch_radius[0] > 0
        expected = replace(self, spectra=widened(self.spectra, shares))
        sharp = Wiener(8 if solid else 16, 2, solid, shares.shifts, pooled=True)
        noise = expected._noise(sharp, np.sqrt(shares.threshold), shares.tilt)
        if noisy.channels == 3:
            noise[:, 1:] *= shares.chroma[:, None, None, None]
        change = self.builder.add("shrunk", noisy.channels, sharp, noise, noisy, noisy, self.scale)
        for stage in shares.groups:
            change = expected._grouped(stage, noisy, change)
        taken = 1 - shares.kept
        guide = values = mix("estimate", (1, noisy), (1, change))
        if np.any(shares.kept):
            values = mix("estimate", (1, noisy), (taken, change))
        last = self._for_what_is_left(change, shares.leftover) if np.any(shares.leftover) else self
        filtered = last._filtered(self._first_pass(method), guide, values)
        change = mix("refined", (taken, change), (1, filtered))
        return self._sparing_points(change, solid) if self.white.any() else change

    def _for_what_is_left(self, change: Buffer, gain: PerItem) -> "Stages":
        """Beside text and edges an estimate keeps much noise, so the filter is harder there."""
        removed = self.builder.apply("removed", 1, "variance", change)
        removed = self.builder.blur("removed", removed, (0, LEFTOVER_RADIUS, LEFTOVER_RADIUS))
        numbers = 1 / self.unit**2, gain
        return replace(
            self, scale=self.builder.apply("scale", 1, "leftover", removed, self.scale, k=numbers)
        )

    def _grouped(self, stage: GroupStage, noisy: Buffer, change: Buffer) -> Buffer:
        """Opponent colours are matched by their brightness, and other channels all together."""
        is_colour = noisy.channels == 3
        parameters = np.empty((self.builder.rows, noisy.channels, len(GROUP_PARAMETERS)))
        parameters[..., 0] = self.unit[:, None] ** 2 * (self.spectra @ SHARES)
        parameters[..., 1:] = stage.numbers[:, [0, 1, 1] if is_colour else [0]]
        action = replace(stage.action, compared=1 if is_colour else noisy.channels)
        reads = noisy, change, noisy, change, self.scale
        return self.builder.add("grouped", noisy.channels, action, parameters, *reads)

    def _sparing_points(self, change: Buffer, solid: bool) -> Buffer:
        """A faint star is spread over too many cosines to pass their threshold.

        It shows in the change, though, once that is blurred to its size. Only white noise is known
        well enough for that test, so for any other the limits are out of reach.
        """
        radii = (POINT_RADIUS * solid, POINT_RADIUS, POINT_RADIUS)
        blurred = self.builder.blur("blurred", change, radii)
        chance = self.unit**2 * (Blur(1, POINT_RADIUS).taps() ** 2).sum() ** (3 if solid else 2)
        chance = np.where(self.white, chance, 1e30)
        limits = tuple(chance * deviations**2 for deviations in POINT_DEVIATIONS)
        reads = change, blurred, self.scale
        return self.builder.apply("protected", change.channels, "protect", *reads, k=limits)

    def _refined(self, method: Method, shares: Refinement, noisy: Buffer, first: Buffer) -> Buffer:
        """The filter finds repeats and the cosine transform finds waves, so their errors differ.

        Both make a pilot for a Wiener step. A last pass then averages that step's result, with a
        little of the noisy image put back, over patches that are alike.
        """
        mix, to_wiener, taken = self.builder.mix, shares.guide, 1 - shares.kept
        patch_depth, depth = method.patch_radius[0], method.search_radius[0]
        # In opponent colours the transforms do most of the work, so more shifts pay.
        shifts = 32 if noisy.channels == 3 or method.last_groups else 16
        gentle = Wiener(8, solid=patch_depth > 0, shifts=shifts)
        sharp = replace(gentle, size=8 if patch_depth else 16, sharpness=3)
        noise = self._noise(sharp, shares.threshold, shares.threshold_tilt)
        waves = self.builder.add("waves", noisy.channels, sharp, noise, noisy, noisy, self.scale)
        pilot = mix("pilot", (1, noisy), (1 - shares.pilot, first), (shares.pilot, waves))
        noise = self._noise(gentle, shares.wiener, shares.wiener_tilt)
        wiener = self.builder.add("wiener", noisy.channels, gentle, noise, pilot, noisy, self.scale)
        guide = mix("last_guide", (1 - to_wiener, pilot), (to_wiener, noisy), (to_wiener, wiener))
        values = mix("last_values", (1, noisy), (taken, wiener))

        # A third axis brings candidates of its own, so the window is narrower with one.
        radius = 3 if patch_depth else 5 if depth else 12
        window = (min(depth, 3 if patch_depth else 2), radius, radius)
        nlm = Filter((min(patch_depth, 1), 1, 1), window, patchwise=True)
        falloff = _falloff(shares.last_falloff, window)
        last_pass = (
            nlm,
            weighting(shares.last_h * self.unit, falloff=falloff, center=method.least_center),
        )
        return mix("refined", (taken, wiener), (1, self._filtered(last_pass, guide, values)))

    def _noise(self, wiener: Wiener, strength: PerItem, tilt: PerItem) -> np.ndarray:
        """Pictures have less in their finer waves, so with a tilt those are shrunk harder."""
        slope = np.exp(np.multiply.outer(tilt, np.arange(wiener.size) / wiener.size - 0.25))
        along = slope * np.maximum(strength * self.unit, 1e-15)[:, None]
        noise = by_coefficient(self.spectra, wiener.size)
        return noise * along[:, None, :, None] * along[:, None, None]


def _falloff(share: PerItem, window: Radii) -> np.ndarray:
    """The same width on every axis where the window is a cube; never under that on a short one."""
    return np.multiply.outer(share, [max(radius, min(window[1:]), 1) for radius in window])
