"""A quick check of a back end against the reference."""

import numpy as np

from .actions import Conversion, Filter, Load, Store, channel_parameters, weighting
from .interface import Backend, Place, Planes
from .reference import Reference


def self_check(backend: Backend) -> float:
    """A back end's worst error against the reference, on a small image in 0 to 1."""
    # A step, so that pruning acts, but with no candidate near the threshold.
    image = np.sin(np.arange(240, dtype=np.float32) ** 2).reshape(1, 1, 1, 12, 20) / 16 + 0.1
    image[..., 10:] += 0.8
    return float(abs(_filtered(backend, image) - _filtered(Reference(), image)).max())


def _filtered(backend: Backend, image: np.ndarray) -> np.ndarray:
    nlm = Filter((0, 1, 1), (0, 1, 3), patchwise=True, prunes=True)
    parameters = weighting(0.4, bias=0.002, prune=0.7)
    conversion, unscaled = Conversion((0,)), channel_parameters(1, 1)
    result = np.empty_like(image)
    with backend.active():
        pixels = backend.fetch(image.copy())
        loaded = backend.load(Load(conversion), unscaled, Place(), pixels, None)
        change = backend.filter(nlm, parameters, Place(), Planes(loaded, loaded), lambda _: None)
        backend.store(Store(conversion), unscaled, Place(), pixels, pixels, change, None, None)
        backend.deliver(result, pixels)
    return result
