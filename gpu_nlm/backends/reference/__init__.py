"""The filter in float64 NumPy. It defines the mathematics; the other back ends only add speed."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..actions import CENTER_FLOOR, Action, Filter
from ..interface import Backend, Place, Planes, Tick
from . import (
    compensation,
    convert,
    formulas,
    groups,
    leaves,
    levels,
    outliers,
    survey,
    trees,
    wiener,
)
from .patches import blur, by_item, mirror, patch_sum, shifted


class Reference(Backend):
    name = "numpy"
    real = np.float64

    def filter(
        self, nlm: Filter, parameters: np.ndarray, place: Place, planes: Planes, tick: Tick
    ) -> np.ndarray:
        # Z(p) is the sum of the weights in p's window, the centre's included.
        total = largest = np.zeros(())
        for _, weight in weights(nlm, parameters, planes, lambda done: tick(done / 2)):
            total, largest = total + weight, np.maximum(largest, weight)
        center = np.maximum(by_item(parameters)["center"], CENTER_FLOOR)
        total = total + (np.maximum(largest, center) if nlm.center_is_max else center)

        # Each candidate pulls a pixel towards itself by its share of Z. Patchwise, that share is
        # the mean over the patches that cover the pixel. Pixelwise, the box is one pixel.
        box = [np.full(2 * radius + 1, 1 / (2 * radius + 1)) for radius in nlm.spread]
        extended = mirror(planes.values, nlm.search_radius)
        change = np.zeros_like(planes.values)
        for offset, weight in weights(nlm, parameters, planes, lambda done: tick(0.5 + done / 2)):
            candidate = shifted(extended, nlm.search_radius, offset)
            change += patch_sum(weight / total, box) * (candidate - planes.values)
        return change

    load = staticmethod(convert.load)
    store = staticmethod(convert.store)
    grow = staticmethod(trees.grow)
    filter_leaves = staticmethod(leaves.filter_leaves)
    motion_compensate = staticmethod(compensation.motion_compensate)
    shrink = staticmethod(wiener.shrink)
    refine = staticmethod(groups.refine)
    blur = staticmethod(blur)
    despike = staticmethod(outliers.despike)
    level = staticmethod(levels.level)
    survey = staticmethod(survey.survey)
    apply = staticmethod(formulas.apply)

    def scratch_planes(self, action: Action, channels: tuple[int, ...], shared: bool) -> int:
        return super().scratch_planes(action, channels, shared) + 3 * sum(channels) + 8


def weights(
    nlm: Filter, parameters: np.ndarray, planes: Planes, tick: Tick
) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """For each offset o but the centre, w(p, p + o) at every p in the image and its spread."""
    taps, window, s = nlm.taps(), nlm.search_radius, by_item(parameters)
    extended = mirror(planes.guide, nlm.halo)
    norm = np.sqrt(patch_sum(((extended + s["pedestal"]) ** 2).mean(1, keepdims=True), taps))
    if planes.scale is None:
        scale = np.broadcast_to(1.0, norm.shape)
    else:
        scale = mirror(planes.scale, np.add(window, nlm.spread).tolist())
    own, own_norm, own_scale = (shifted(a, window, (0, 0, 0)) for a in (extended, norm, scale))

    offsets = [o for o in itertools.product(*(range(-r, r + 1) for r in window)) if any(o)]
    for done, offset in enumerate(offsets, 1):
        both_scales = shifted(scale, window, offset) * own_scale
        power = 1 if nlm.absolute else 2
        gaps = abs(shifted(extended, window, offset) - own) ** power
        distance = patch_sum(gaps.mean(1, keepdims=True), taps) * both_scales**2
        fade = 0.5 * ((offset / s["falloff"]) ** 2).sum(-1)
        with np.errstate(over="ignore", under="ignore"):
            excess = np.maximum(distance - s["bias"], 0) / s["h"] / s["h"]
            weight = np.exp(-(excess**2 if nlm.absolute else excess) - fade)
        if nlm.prunes:
            # Tombari and Di Stefano's eq. 6, with the difference of norms where eq. 7 has squares.
            weight[abs(shifted(norm, window, offset) - own_norm) * both_scales > s["prune"]] = 0
        weight[weight < nlm.cutoff] = 0
        yield offset, weight
        tick(done / len(offsets))
