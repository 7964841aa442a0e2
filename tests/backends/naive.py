"""The filter as docs/filter.md states it, pixel by pixel. It shares no code with the product."""

import functools
import itertools
import math

import numpy as np
from scipy.fft import dctn, idctn
from scipy.ndimage import convolve


def reflect(index, size):
    while not 0 <= index < size and size > 1:
        index = -index if index < 0 else 2 * (size - 1) - index
    return index if size > 1 else 0


def cube(radii):
    return list(itertools.product(*(range(-r, r + 1) for r in radii)))


def plus(p, k):
    return tuple(a + b for a, b in zip(p, k, strict=True))


def naive(
    guide,
    values,
    patch_radius,
    search_radius,
    h,
    bias=0.0,
    prune=math.inf,
    patch_sigma=math.inf,
    falloff=(math.inf,) * 3,
    center=None,
    patchwise=False,
    pedestal=0.0,
    cutoff=0.0,
    even_patch=False,
    absolute=False,
):
    """Arrays have axes (channel, z, y, x). `center` is a weight, or None for the largest."""
    patch, window = cube(patch_radius), cube(search_radius)
    g = np.array([math.exp(-sum(a * a for a in k) / (2 * patch_sigma**2)) for k in patch])
    if even_patch:
        g *= [all(a > -r or r == 0 for a, r in zip(k, patch_radius, strict=True)) for k in patch]
    g /= g.sum()

    def at(array, p):
        return array[:, *map(reflect, p, array.shape[1:])]

    @functools.cache
    def patch_at(p):
        return np.array([at(guide, plus(p, k)) + pedestal for k in patch])

    def norm(p):
        return math.sqrt(g @ (patch_at(p) ** 2).mean(1))

    @functools.cache
    def shares(p):
        weights = {}
        for o in filter(any, window):
            q = plus(p, o)
            distance = g @ ((patch_at(p) - patch_at(q)) ** 2).mean(1)
            fade = math.exp(-sum((a / width) ** 2 for a, width in zip(o, falloff, strict=True)) / 2)
            kept = abs(norm(p) - norm(q)) <= prune
            weights[o] = kept * fade * math.exp(-max(distance - bias, 0) / h**2)
            if absolute:
                distance = g @ abs(patch_at(p) - patch_at(q)).mean(1)
                weights[o] = math.exp(-((max(distance - bias, 0) / h**2) ** 2))
            weights[o] *= weights[o] >= cutoff
        largest = max(weights.values(), default=0.0)
        weights[0, 0, 0] = max(largest if center is None else center, 1e-8)
        return {o: weight / sum(weights.values()) for o, weight in weights.items()}

    out = np.zeros(values.shape)
    for x in np.ndindex(values.shape[1:]):
        covering = [plus(x, k) for k in patch] if patchwise else [x]
        for o in window:
            out[:, *x] += at(values, plus(x, o)) * np.mean([shares(p)[o] for p in covering])
    return out


def naive_wiener(guide, values, noise, wiener):
    """Patch by patch, on arrays with axes (z, y, x)."""
    shape, size = np.array(wiener.shape), wiener.size
    inside = tuple(slice(size, size + side) for side in values.shape)
    guide, values = (np.pad(array, size, mode="reflect") for array in (guide, values))
    z, y, x = (np.sin(np.pi * (np.arange(n) + 0.5) / n) for n in shape)
    taper = z[:, None, None] * y[:, None] * x
    sums, weights = np.zeros(values.shape), np.zeros(values.shape)
    for shift in wiener.offsets():
        for corner in itertools.product(*map(range, shift, values.shape - shape + 1, shape)):
            patch = tuple(map(slice, corner, corner + shape))
            ratio = dctn(guide[patch], norm="ortho") ** 2 / noise
            ratio[0, 0, 0] = 0
            if wiener.pooled:
                ratio = convolve(ratio, [[[0.5] * 3, [0.5, 1, 0.5], [0.5] * 3]], mode="constant")
            kept = 1 - 1 / (1 + ratio**2**wiener.sharpness)
            kept[0, 0, 0] = 1
            weight = taper / (kept**2).sum()
            sums[patch] += weight * idctn(kept * dctn(values[patch], norm="ortho"), norm="ortho")
            weights[patch] += weight
    return sums[inside] / weights[inside]
