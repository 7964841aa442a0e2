"""A quick check of a back end against the reference."""

import numpy as np

from .interface import Backend, Filter
from .reference import Reference


def self_check(backend: Backend) -> float:
    """A back end's worst error against the reference, on a small image in 0 to 1."""
    # A step, so that pruning acts, but with no candidate near the threshold.
    image = np.sin(np.arange(240.0) ** 2).reshape(1, 1, 1, 12, 20) / 16 + 0.1
    image[..., 10:] += 0.8
    nlm = Filter((0, 1, 1), (0, 1, 3), h=0.4, bias=0.002, prune=0.7, patchwise=True)
    found = np.empty(image.shape, backend.real)
    with backend.active():
        planes = backend.fetch(image).astype(backend.real, order="C")
        backend.store(found, backend.change(nlm, planes, planes, lambda _: None))
    return float(abs(found - Reference().change(nlm, image, image, lambda _: None)).max())
