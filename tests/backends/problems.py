"""Problems for the primitives, and how one is put to a back end."""

import math
import warnings
from dataclasses import asdict, dataclass, replace

import numpy as np

from gpu_nlm import backends
from gpu_nlm.backends.actions import Filter, weighting
from gpu_nlm.backends.interface import Place, Planes

from ..images import noisy

TOLERANCE = 1e-4 * 255


@dataclass(frozen=True)
class Weights:
    """A filter and its parameters in one, with the arguments of `naive`."""

    patch_radius: tuple
    search_radius: tuple
    h: float
    bias: float = 0.0
    prune: float = math.inf
    patch_sigma: float = math.inf
    falloff: tuple = (math.inf,) * 3
    center: float | None = None
    patchwise: bool = False
    pedestal: float = 0.0
    cutoff: float = 0.0
    even_patch: bool = False
    absolute: bool = False

    @property
    def action(self):
        shape = {name: getattr(self, name) for name in ("patchwise", "patch_sigma", "cutoff")}
        return Filter(
            self.patch_radius,
            self.search_radius,
            prunes=bool(np.any(np.less(self.prune, math.inf))),
            center_is_max=self.center is None,
            even_patch=self.even_patch,
            absolute=self.absolute,
            **shape,
        )

    @property
    def parameters(self):
        numbers = {name: asdict(self)[name] for name in ("bias", "prune", "falloff", "pedestal")}
        return weighting(self.h, center=0 if self.center is None else self.center, **numbers)


def flat(patch, search, h=12.0, **settings):
    return Weights((0, patch, patch), (0, search, search), h, **{"bias": 450.0, **settings})


def inputs(shape, value_channels, scaled=False):
    guide = noisy(shape).astype(np.float32)
    values = noisy((shape[0], value_channels, *shape[2:]), seed=5).astype(np.float32)
    scale = (noisy((shape[0], 1, *shape[2:]), seed=7) / 255 + 0.5).astype(np.float32)
    return Planes(guide, values if value_channels else guide, scale if scaled else None)


def computed(name, work, *arrays):
    """work(backend, *planes) on the host. Arrays that are one object stay one."""
    backend = backends.select(name)
    with backend.active():
        held = {id(a): backend.fetch(a.astype(backend.real)) for a in arrays if a is not None}
        result = work(backend, *(held.get(id(a)) for a in arrays))
        found = np.empty(result.shape, backend.real)
        backend.deliver(found, result)
    return found


def change(name, nlm, planes, **structure):
    action = replace(nlm.action, **structure)

    def work(backend, *held):
        return backend.filter(action, nlm.parameters, Place(), Planes(*held), lambda _: None)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "patch_radius=.* is too large")
        return computed(name, work, *planes)


def allowance(nlm, planes):
    """The tolerance, widened only at pixels with a candidate on the pruning threshold."""
    if not nlm.action.prunes:
        return TOLERANCE
    slack = 4e-7 * abs(planes.guide).max()
    strict, lenient = (
        change("numpy", replace(nlm, prune=np.add(nlm.prune, side * slack)), planes)
        for side in (-1, 1)
    )
    # Two such candidates can pull opposite ways, so each gets twice the difference that they make.
    widened = 2 * abs(strict - lenient)
    # One candidate reaches the patches around its two pixels, and a mirror can show it again.
    reach = 4 * math.prod(2 * radius + 1 for radius in nlm.action.spread) * widened.shape[1]
    assert np.count_nonzero(widened > TOLERANCE) <= min(
        max(0.05 * widened.size, reach), widened.size / 2
    )
    return TOLERANCE + widened
