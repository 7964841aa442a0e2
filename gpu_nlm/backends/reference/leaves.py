"""The filter's weights over lists of candidates, in float64 NumPy."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..actions import CENTER_FLOOR, Filter
from ..interface import Leaves, Planes
from .patches import mirror


def filter_leaves(
    nlm: Filter, parameters: np.ndarray, planes: Planes, leaves: Leaves
) -> np.ndarray:
    guide, values, (s,) = planes.guide, planes.values, parameters
    _, taps_y, taps_x = nlm.taps()
    g = np.outer(taps_y, taps_x) / guide.shape[1]
    extended = mirror(guide, nlm.patch_radius)[0, :, 0] + s["pedestal"]
    patches = np.moveaxis(sliding_window_view(extended, g.shape, (1, 2)), 0, 2)
    flat = values[0].reshape(values.shape[1], -1)
    scale = np.ones(flat.shape[1]) if planes.scale is None else planes.scale.ravel()
    change = np.zeros_like(flat)
    for pixel, leaf in zip(leaves.pixels, leaves.homes, strict=True):
        others = leaves.candidates[leaves.starts[leaf] : leaves.starts[leaf + 1]]
        others = others[others != pixel]
        (y, x), (ys, xs) = divmod(pixel, guide.shape[4]), divmod(others, guide.shape[4])
        own, theirs, both_scales = patches[y, x], patches[ys, xs], scale[pixel] * scale[others]
        distance = (g * (theirs - own) ** 2).sum((1, 2, 3)) * both_scales**2
        distance += s["locality"] * ((ys - y) ** 2.0 + (xs - x) ** 2.0)
        with np.errstate(over="ignore", under="ignore"):
            weight = np.exp(-np.maximum(distance - s["bias"], 0) / s["h"] / s["h"])
        if nlm.prunes:
            norms = np.sqrt((g * theirs**2).sum((1, 2, 3)))
            weight[abs(norms - np.sqrt((g * own**2).sum())) * both_scales > s["prune"]] = 0
        center = max(weight.max(initial=0) if nlm.center_is_max else 0, s["center"], CENTER_FLOOR)
        change[:, pixel] = (flat[:, others] - flat[:, [pixel]]) @ weight / (weight.sum() + center)
    return change.reshape(values.shape)
