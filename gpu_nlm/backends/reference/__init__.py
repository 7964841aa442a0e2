"""The filter in float64 NumPy. It defines the mathematics; the other back ends only add speed."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..interface import CENTER_FLOOR, Backend, Filter, Tick
from .leaves import change_in_leaves
from .patches import mirror, patch_sum, shifted
from .wiener import shrink


class Reference(Backend):
    name = "numpy"
    real = np.float64

    def change(self, nlm: Filter, guide: np.ndarray, values: np.ndarray, tick: Tick) -> np.ndarray:
        # Z(p) is the sum of the weights in p's window, the centre's included.
        total = largest = np.zeros(())
        for _, weight in weights(nlm, guide, lambda done: tick(done / 2)):
            total, largest = total + weight, np.maximum(largest, weight)
        total = total + np.maximum(largest if nlm.center is None else nlm.center, CENTER_FLOOR)

        # Each candidate pulls a pixel towards itself by its share of Z. Patchwise, that share is
        # the mean over the patches that cover the pixel. Pixelwise, the box is one pixel.
        box = [np.full(2 * radius + 1, 1 / (2 * radius + 1)) for radius in nlm.spread]
        extended = mirror(values, nlm.search_radius)
        change = np.zeros_like(values)
        for offset, weight in weights(nlm, guide, lambda done: tick(0.5 + done / 2)):
            candidate = shifted(extended, nlm.search_radius, offset)
            change += patch_sum(weight / total, box) * (candidate - values)
        return change

    change_in_leaves = staticmethod(change_in_leaves)
    shrink = staticmethod(shrink)

    def planes_needed(self, nlm: Filter, guide_channels: int, separate_channels: int) -> int:
        return 3 * guide_channels + 4 * (separate_channels or guide_channels) + 8


def weights(
    nlm: Filter, guide: np.ndarray, tick: Tick
) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """For each offset o but the centre, w(p, p + o) at every p in the image and its spread."""
    taps, window = nlm.taps(), nlm.search_radius
    extended = mirror(guide, nlm.halo)
    own = shifted(extended, window, (0, 0, 0))
    norm = np.sqrt(patch_sum(((extended + nlm.pedestal) ** 2).mean(1, keepdims=True), taps))
    own_norm = shifted(norm, window, (0, 0, 0))

    offsets = [o for o in itertools.product(*(range(-r, r + 1) for r in window)) if any(o)]
    for done, offset in enumerate(offsets, 1):
        squares = (shifted(extended, window, offset) - own) ** 2
        distance = patch_sum(squares.mean(1, keepdims=True), taps)
        fade = 0.5 * sum((o / width) ** 2 for o, width in zip(offset, nlm.falloff, strict=True))
        with np.errstate(over="ignore", under="ignore"):
            weight = np.exp(-np.maximum(distance - nlm.bias, 0) / nlm.h / nlm.h - fade)
        # Tombari and Di Stefano's eq. 6, with the difference of norms where eq. 7 has squares.
        weight[abs(shifted(norm, window, offset) - own_norm) > nlm.prune] = 0
        weight[weight < nlm.cutoff] = 0
        yield offset, weight
        tick(done / len(offsets))
