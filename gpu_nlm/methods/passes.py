"""One pass of the filter, the iterated filter, and the four stages of the "best" preset."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..backends.interface import Array, Filter, Radii, Wiener, cosines
from . import tree
from .context import Context
from .presets import WHOLE_IMAGE, Refinement, Settings


class Method(Protocol):
    @property
    def halo(self) -> Radii: ...

    @property
    def nlm(self) -> Filter:
        """Its main filter."""

    @property
    def copies(self) -> int:
        """How many arrays of the image's size it holds while a filter runs, the image aside."""

    def __call__(self, context: Context, noisy: Array) -> Array: ...


def total(*halos: Radii) -> Radii:
    z, y, x = map(sum, zip(*halos, strict=True))
    return z, y, x


@dataclass(frozen=True)
class Pass:
    nlm: Filter
    search: tree.Search | None = None

    @property
    def halo(self) -> Radii:
        return (0, WHOLE_IMAGE, WHOLE_IMAGE) if self.search else self.nlm.halo

    @property
    def copies(self) -> int:
        return 24 if self.search else 0  # Mostly the lists of candidates.

    def __call__(self, context: Context, noisy: Array) -> Array:
        guide = context.compared(noisy) if context.guide is None else context.guide
        return self.guided(context, guide, noisy)

    def guided(self, context: Context, guide: Array, values: Array) -> Array:
        if context.valid is None:
            return self._change(context, guide, values)
        # The mean of values * valid over the mean of valid, both written as changes.
        both = self._change(context, guide, context.joined(values * context.valid, context.valid))
        change = both[:, :-1] - values * both[:, -1:]
        change *= context.valid / context.backend.xp.fmax(both[:, -1:] + 1.0, 1e-3)
        return change

    def _change(self, context: Context, guide: Array, values: Array) -> Array:
        if self.search:
            return self.search.change(context, self.nlm, guide, values)
        return context.backend.change(self.nlm, guide, values, context.tick)


@dataclass(frozen=True)
class Iterated:
    """Brox et al. 2008, eq. 11, damped: weights from the estimate, values from the noisy image."""

    one: Pass
    iterations: int
    step: float

    @property
    def halo(self) -> Radii:
        return total(*[self.one.halo] * self.iterations)

    @property
    def nlm(self) -> Filter:
        return self.one.nlm

    @property
    def copies(self) -> int:
        return 3 + self.one.copies

    def __call__(self, context: Context, noisy: Array) -> Array:
        change = self.one(context.part(0, self.iterations), noisy)
        change *= self.step
        for index in range(1, self.iterations):
            estimate = context.compared(noisy + change)
            change *= 1 - self.step
            change += (
                self.one.guided(context.part(index, self.iterations), estimate, noisy) * self.step
            )
        return change


@dataclass(frozen=True)
class Refined:
    """The filter finds repeats and the cosine transform finds waves, so their errors differ.

    Both make a pilot for a Wiener step. A last pass then averages that step's result, with a little
    of the noisy image put back, over patches that are alike.
    """

    first: Method
    threshold: Wiener
    wiener: Wiener
    last: Pass
    shares: Refinement

    @property
    def halo(self) -> Radii:
        z, y, x = map(max, self.first.halo, self.threshold.halo)
        return total((z, y, x), self.wiener.halo, self.last.halo)

    @property
    def nlm(self) -> Filter:
        return self.first.nlm

    @property
    def copies(self) -> int:
        return 4 + self.first.copies

    def __call__(self, context: Context, noisy: Array) -> Array:
        shrink, shares = context.backend.shrink, self.shares
        pilot = self.first(context.part(0, 3), noisy)
        pilot *= 1 - shares.pilot
        pilot += shrink(self.threshold, noisy, noisy) * shares.pilot
        change = shrink(self.wiener, noisy + pilot, noisy)
        pilot *= 1 - shares.guide
        pilot += change * shares.guide
        pilot += noisy
        change *= 1 - shares.kept
        change += self.last.guided(context.part(2, 3), pilot, noisy + change)
        return change


def build(
    settings: Settings, sigma: float, unit: float, pedestal: float, correlation: float
) -> Method:
    """`unit` is what the settings' strengths are multiples of: sigma, unless that is 0."""
    h = settings.h * unit
    bias = 2 * sigma**2 if settings.subtract_noise else 0.0
    sure = math.exp(-(2 * sigma**2 - bias) / h / h)
    nlm = Filter(
        settings.patch_radius, settings.search_radius, h, bias, settings.prune * unit,
        settings.patch_sigma, _falloff(settings.falloff, settings.search_radius),
        center={"max": None, "one": 1.0, "zero": 0.0, "sure": sure}[settings.center_weight],
        patchwise=settings.aggregation == "patchwise", pedestal=pedestal,
    )  # fmt: skip
    one = Pass(nlm)
    if settings.search == "tree":
        radius = min(settings.search_radius[1:])
        search = tree.Search(radius, settings.overlap * unit, settings.locality * unit**2)
        one = Pass(replace(nlm, search_radius=(0, 0, 0), patchwise=False), search)
    method: Method = one
    if settings.iterations > 1 or settings.step is not None:
        # The paper's step of 0.2 takes about 14 iterations to shed the noise. Fewer need more.
        step = settings.step or min(max(2.8 / settings.iterations, 0.2), 1)
        method = Iterated(one, settings.iterations, step)

    if (shares := settings.refinement) is None:
        return method
    depth, *_ = nlm.search_radius
    # A third axis brings candidates of its own, so the window is narrower with one.
    across = 3 if nlm.patch_radius[0] else 5 if depth else 10
    window = (min(depth, 2), across, across)
    last = Filter(
        (min(nlm.patch_radius[0], 1), 1, 1), window, shares.last_h * unit,
        falloff=_falloff(shares.last_falloff, window), patchwise=True,
    )  # fmt: skip
    threshold = Wiener(_spectrum(12, shares.threshold * unit, correlation), sharpness=3)
    wiener = Wiener(_spectrum(16, shares.wiener * unit, correlation))
    return Refined(method, threshold, wiener, Pass(last), shares)


def _falloff(share: float, window: Radii) -> tuple[float, float, float]:
    """The same width on every axis where the window is a cube; never under that on a short one."""
    z, y, x = (share * max(radius, min(window[1:]), 1) for radius in window)
    return z, y, x


def _spectrum(size: int, sigma: float, correlation: float) -> tuple[float, ...]:
    """For each cosine along an axis, its factor of the noise's variance."""
    lags = abs(np.subtract.outer(np.arange(size), np.arange(size)))
    basis = cosines(size)
    shape = np.diag(basis @ correlation ** (lags**1.5) @ basis.T)
    return tuple((max(sigma, 1e-15) * np.maximum(shape, 0.1)).tolist())
