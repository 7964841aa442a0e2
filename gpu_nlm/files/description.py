"""Says what noise was found in a file, and what was done about it."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backends.actions import WHOLE_IMAGE
from ..noise.model import NoiseModel
from ..noise.table import model_of
from ..plan.measurements import Measurements
from ..plan.method import method_for
from ..plan.options import Options
from ..plan.presets import Method
from ..run.call import Call
from .units import in_real_units

NEXT_TO_NOTHING = 0.004
"""A change of less than this share of the range, one level in 255, cannot be seen."""


class Description(NamedTuple):
    """In the file's real units. Of several images, it is the one with the middle sigma."""

    noise: NoiseModel
    found: str
    method: str
    """Empty if the pixels are left as they are."""
    advice: str = ""

    def __str__(self) -> str:
        return f"{self.found}, {self.method or 'so copied unchanged'}"


def describe(
    call: Call, measured: Sequence[Measurements], scale: tuple[float, float] = (1, 0)
) -> Description:
    items = [
        (sigma * scale[0], index, item)
        for index, some in enumerate(measured)
        for item, sigma in enumerate(some.noise["sigma"].tolist())
    ]
    items.sort()
    least, (_, index, item), most = items[0][0], items[len(items) // 2], items[-1][0]
    middle = measured[index].of_items([item])
    method, noise = method_for(call.request, middle), in_real_units(middle.noise, *scale)
    found = str(model := model_of(noise[0]))
    if least != most:
        found = f"{len(items)} images with sigma {least:.4g} to {most:.4g}; typically {found}"
    if not method.does_nothing:
        return Description(model, found, _in_words(method, model.sigma or scale[0]))
    if method.remove_outliers and method.strength:
        return Description(model, found, "so only outliers were removed")
    if call.options.sigma is None and not most:
        return Description(
            model, "no noise found", "", "If there is some, give its level with `sigma`"
        )
    return Description(model, found, "")


def _in_words(method: Method, sigma: float) -> str:
    def size(radii: tuple[int, ...]) -> str:
        sides = radii if method.search_radius[0] else radii[1:]
        return "whole image" if WHOLE_IMAGE in radii else "x".join(str(2 * r + 1) for r in sides)

    h, prune = (np.ravel(multiple)[0] * sigma for multiple in (method.h, method.prune))
    parts = [
        "cosine estimate" if method.shrinkage else "",
        "groups" if method.shrinkage and method.shrinkage.groups else "",
        method.aggregation,
        f"patch {size(method.patch_radius)}",
        f"{method.search} {size(method.search_radius)}",
        f"h {h:.3g}",
        f"prune {prune:.3g}" if prune < math.inf else "",
        f"strength {method.strength:g}" if method.strength != 1 else "",
        f"chroma strength {method.chroma_strength:g}" if method.chroma_strength != 1 else "",
        "outliers removed" if method.remove_outliers else "",
        f"center weight {method.center_weight}",
        f"{method.iterations} iterations" if method.iterations > 1 else "",
        f"adapting {method.adapt}" if method.adapt else "",
        "then refined" if method.refinement else "",
    ]
    return ", ".join(filter(None, parts))


def glance(image: np.ndarray) -> np.ndarray:
    """Two thousand of its values, evenly spread."""
    return image[_glanced(image.shape)].astype(float)


@functools.lru_cache(16)
def _glanced(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    size = math.prod(shape)
    return np.unravel_index(np.linspace(0, size - 1, min(size, 2039)).astype(np.int64), shape)


def advice(before: np.ndarray, after: np.ndarray, options: Options) -> str:
    """From a glance at each: what to pass, if the filter has left the picture all but as it was."""
    finite = np.isfinite(before)
    if not finite.any() or options.strength < 1:
        return ""
    ordered = np.sort(before[finite])
    least, most = ordered[len(ordered) // 200], ordered[-1 - len(ordered) // 200]
    if np.std(after[finite] - before[finite]) > NEXT_TO_NOTHING * (most - least):
        return ""
    cure = "give its level with `sigma`" if options.sigma is None else "raise `sigma` or `strength`"
    return f"Almost nothing was removed. If noise is left, {cure}"
