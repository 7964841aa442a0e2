"""Settles what the options leave to the data, and turns a preset into a filter."""

import functools
import math
from dataclasses import dataclass, fields, replace

import numpy as np

from . import noise, planes, presets, sampling
from .backends.interface import Array, Backend, Filter, Radii, Tick
from .options import Options


@dataclass(frozen=True)
class Job:
    """Everything about denoising some items of a batch that does not depend on where it runs."""

    items: range
    sigma: float
    settings: presets.Settings
    unit: float
    """What 1 is in the back end's floats, so that they stay near 1 at any scale."""
    pedestal: float
    guide_pedestal: float
    nlm: Filter | None
    """None where there is nothing to do."""

    @property
    def halo(self) -> Radii:
        return self.nlm.halo if self.nlm else (0, 0, 0)

    def bytes_per_pixel(self, backend: Backend, image: Array, guide: Array | None) -> int:
        """An upper bound on the memory that a block takes, beyond the arrays that it is cut from."""
        assert self.nlm is not None
        channels, real = image.shape[1], np.dtype(backend.real).itemsize
        inputs = [image] if guide is None else [image, guide]
        fetched = sum(
            a.shape[1] * a.dtype.itemsize for a in inputs if not isinstance(a, backend.xp.ndarray)
        )
        loaded = sum(a.shape[1] for a in inputs) * real
        separate = 0 if guide is None else channels
        filtering = backend.planes_needed(self.nlm, inputs[-1].shape[1], separate) * real
        converting = max(a.shape[1] * planes.scratch_bytes(a.dtype, self.unit) for a in inputs)
        return fetched + loaded + max(filtering, converting)

    def change(self, backend: Backend, image: Array, guide: Array | None, tick: Tick) -> Array:
        """What to add to a block of the image, in units."""
        assert self.nlm is not None
        values = planes.load(backend, image, self.pedestal, self.unit)
        if guide is None:
            return backend.change(self.nlm, values, values, tick)
        compared = planes.load(backend, guide, self.guide_pedestal, self.unit)
        return backend.change(self.nlm, compared, values, tick)


def settle(image: Array, guide: Array | None, options: Options) -> list[Job]:
    """One job for a planar batch, or one for each item where the noise has to be estimated."""
    if options.sigma is not None:
        return [_settle(range(len(image)), image, guide, options)]
    return [
        _settle(
            range(i, i + 1), image[i : i + 1], guide if guide is None else guide[i : i + 1], options
        )
        for i in range(len(image))
    ]


def _settle(items: range, image: Array, guide: Array | None, options: Options) -> Job:
    sample = functools.cache(lambda: sampling.tiles(image))
    with np.errstate(all="ignore"):
        sigma = noise.white_sigma(sample()) if options.sigma is None else options.sigma
    data_range = options.data_range or (255.0 if image.dtype == np.uint8 else None)
    if data_range:
        level = sigma * 255 / data_range
    else:
        data_range = sampling.span(sample())[1] or sigma or options.h or 1.0
        level = _snapped(sigma / data_range * 255)

    settings = presets.look_up(options.preset, level, (image if guide is None else guide).shape[1])
    given = {f.name: getattr(options, f.name, None) for f in fields(settings)}
    unit = sigma or min(options.h or 1.0, data_range)
    for name in ("h", "prune"):
        given[name] = None if given[name] is None else given[name] / unit
    if not sigma:
        settings = replace(settings, h=0.0, prune=math.inf)
    if options.h is not None and options.search_radius is not None:
        settings = replace(settings, falloff=math.inf)
    settings = replace(settings, **{name: v for name, v in given.items() if v is not None})

    look = options.sigma is None or options.data_range is None
    pedestal = _pedestal(image, unit, look)
    guide_pedestal = pedestal if guide is None else _pedestal(guide, unit, look)
    nlm = _filter(settings, sigma / unit, guide_pedestal / unit)
    return Job(items, sigma, settings, unit, pedestal, guide_pedestal, nlm)


def _snapped(level: float) -> float:
    """The level on a coarse grid, so that a hot pixel, which nudges the range, changes nothing."""
    return 30 * 2 ** (round(8 * math.log2(min(level, 1e6) / 30)) / 8) if level > 1e-6 else 0.0


def _pedestal(array: Array, unit: float, look: bool) -> float:
    """A round number near the data, where they lie so far from 0 that float32 would blur them."""
    if array.dtype.itemsize == 1 or not (look or isinstance(array, np.ndarray)):
        return 0.0
    middle, spread = sampling.span(sampling.tiles(array, 2**12))
    step = 2.0 ** min(math.frexp(max(256 * unit, 4 * spread))[1], 1000)
    return 0.0 if abs(middle) < 4 * step else middle - math.remainder(middle, step)


def _filter(settings: presets.Settings, sigma: float, pedestal: float) -> Filter | None:
    if settings.h == 0 or settings.search_radius == 0:
        return None
    bias = 2 * sigma**2 if settings.subtract_noise else 0.0
    sure = math.exp(-(2 * sigma**2 - bias) / settings.h / settings.h)
    falloff = settings.falloff * settings.search_radius
    return Filter(
        patch_radius=(0, settings.patch_radius, settings.patch_radius),
        search_radius=(0, settings.search_radius, settings.search_radius),
        h=settings.h,
        bias=bias,
        prune=settings.prune,
        patch_sigma=settings.patch_sigma,
        falloff=(falloff, falloff, falloff),
        center={"max": None, "one": 1.0, "zero": 0.0, "sure": sure}[settings.center_weight],
        patchwise=settings.aggregation == "patchwise",
        pedestal=min(max(pedestal, -(2.0**30)), 2.0**30),
    )
