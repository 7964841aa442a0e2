"""Settles what the options leave to the data, and turns a preset into a job."""

import functools
import math
from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from . import sampling
from .backends.interface import Array
from .job import Inputs, Job
from .layout import Layout
from .methods import adapt, passes, presets
from .methods.colour import opponent
from .methods.presets import WHOLE_IMAGE, Settings
from .noise import estimate, stabilise
from .noise.model import NoiseModel
from .options import Options

LEVEL_RATIO = 1.5
"""Between the runs that a map of sigma is blended from."""
MOST_LEVELS = 8


def settle(
    inputs: Inputs, layout: Layout, options: Options, sigmas: np.ndarray | None, has_holes: bool
) -> list[Job]:
    """Jobs that cover a batch. `sigmas` has axes (item, channel), each whole or of length 1.

    Items share one job unless each has its own noise, given or still to be estimated.
    """
    count = len(inputs.image)
    known = sigmas is not None or inputs.sigma is not None or isinstance(options.noise, NoiseModel)
    if known and (sigmas is None or (sigmas == sigmas[:1]).all()):
        groups = [range(count)]
    else:
        groups = [range(item, item + 1) for item in range(count)]
    jobs = []
    for items in groups:
        part = Inputs(*(a if a is None else a[items.start : items.stop] for a in inputs))
        row = None if sigmas is None else sigmas[min(items.start, len(sigmas) - 1)]
        jobs.append(replace(_job(part, layout, options, row), items=items, has_holes=has_holes))
    return jobs


def _job(inputs: Inputs, layout: Layout, options: Options, sigmas: np.ndarray | None) -> Job:
    image, guide = inputs.image, inputs.guide
    count = image.shape[1]
    sample = functools.cache(lambda: sampling.masked_tiles(image, inputs.mask))
    levels = _levels(inputs.sigma)
    noise = NoiseModel("gaussian", levels[-1]) if levels else _noise(options.noise, sigmas, sample)
    sigma = noise.sigma

    data_range = options.data_range or (255.0 if image.dtype == np.uint8 else None)
    exact = data_range is not None
    data_range = data_range or sampling.span(sample())[1] or sigma or options.h or 1.0
    by_channel = noise.for_channels("channel_sigma", count, sigma)
    channels = [c for c in range(count) if by_channel[c] or not sigma]
    compared = len(channels) if guide is None else guide.shape[1]
    third_axis = layout.third_axis if image.shape[2] > 1 else None

    def settings_at(sigma: float) -> Settings:
        level = sigma * 255 / data_range if exact else _snapped(sigma / data_range * 255)
        preset = presets.look_up(options.preset, level, compared, third_axis, noise)
        if not sigma:
            preset = replace(preset, h=0.0, prune=math.inf, refinement=None)
        return _overridden(preset, options, layout, sigma or 1.0, third_axis)

    settings = settings_at(sigma)
    job = Job(range(0), noise, settings)
    if settings.h == 0 or not any(settings.search_radius):
        return job

    stabilisers = tuple(stabilise.for_model(noise, channels, count)) if sigma else ()
    # A power of two scales without rounding.
    unit = (
        sigma if stabilisers else 2.0 ** (math.frexp(sigma or min(settings.h, data_range))[1] - 1)
    )
    look = not exact or sigmas is None
    pedestal = 0.0 if stabilisers else _pedestal(image, inputs.mask, unit, look)
    guide_pedestal = (
        pedestal if guide is None or stabilisers else _pedestal(guide, None, unit, look)
    )
    shift = min(max(guide_pedestal / unit, -(2.0**30)), 2.0**30)

    def method(sigma: float) -> passes.Method:
        chosen = settings_at(sigma)
        runs = tuple(
            passes.build(run, sigma / unit, (sigma or 1.0) / unit, shift, noise.correlation)
            for run in (adapt.alternatives(chosen) if chosen.adapt and sigma else [chosen])
        )
        return adapt.Adaptive(runs, sigma / unit) if len(runs) > 1 else runs[0]

    mixing = np.diag(
        [sigma / by_channel[c] if sigma and not stabilisers else 1.0 for c in channels]
    )
    one_map = inputs.sigma is None or inputs.sigma.shape[1] == 1
    if settings.refinement and len(channels) == 3 and one_map:
        mixing = opponent(noise.channel_correlation) @ mixing
    return replace(
        job, unit=unit, methods=tuple(map(method, levels or [sigma])), levels=levels,
        pedestal=pedestal, guide_pedestal=guide_pedestal,
        channels=tuple(channels) if len(channels) < count else (), stabilisers=stabilisers,
        mixing=None if np.allclose(mixing, np.eye(len(mixing)), 0, 1e-9) else mixing,
    )  # fmt: skip


def _noise(
    given: str | NoiseModel | None, sigmas: np.ndarray | None, sample: Callable[[], np.ndarray]
) -> NoiseModel:
    if sigmas is None:
        return given if isinstance(given, NoiseModel) else estimate.fit(sample(), given)
    largest = float(sigmas.max())
    sigma = largest and largest * math.sqrt(np.mean((sigmas[sigmas > 0] / largest) ** 2))
    if given in (None, "gaussian"):
        return NoiseModel("gaussian", sigma, channel_sigma=tuple(sigmas))
    if sigmas.min() != largest:
        raise ValueError("A sigma for each channel is for white Gaussian noise. Leave out noise.")
    if given == "rician":
        return NoiseModel("rician", sigma)
    return _noise(given, None, sample).with_sigma(sigma)


def _levels(sigma_map: Array | None) -> tuple[float, ...]:
    if sigma_map is None:
        return ()
    least, most = sampling.extremes(sigma_map)
    if not 0 <= least <= most < math.inf:
        raise ValueError(
            f"sigma must be 0 or more and finite, but its map runs from {least} to {most}."
        )
    least = max(least, most / LEVEL_RATIO ** (MOST_LEVELS - 1))
    count = 1 + math.ceil(math.log(most / least, LEVEL_RATIO) - 1e-9) if most else 0
    return tuple(np.geomspace(least, most, count).tolist()) if most else (0.0,)


def _overridden(
    preset: Settings, options: Options, layout: Layout, unit: float, third_axis: str | None
) -> Settings:
    given = {f.name: v for f in fields(preset) if (v := getattr(options, f.name, None)) is not None}
    for name, power in (("h", 1), ("prune", 1), ("overlap", 1), ("locality", 2)):
        if name in given:
            given[name] = given[name] / unit / unit ** (power - 1)
    if "patch_radius" in given:
        given["patch_radius"] = layout.radii("patch_radius", given["patch_radius"], third_axis, 0)
    if "search_radius" in given:
        frames = min(presets.FRAMES, np.max(given["search_radius"]))
        given["search_radius"] = layout.radii(
            "search_radius", given["search_radius"], third_axis, frames
        )
    if "h" in given and "search_radius" in given:
        # With both, the caller has defined the weights, so they are the formula's and no more.
        given["falloff"] = math.inf
    if given.get("iterations", 1) > 1 and preset.iterations == 1 and preset.h and "h" not in given:
        # An estimate has little noise left, so the strength that suits one pass would blur it.
        fades = preset.falloff < math.inf
        h = presets.SPARSE_ITERATED_H if fades else presets.ITERATED_H
        preset = replace(preset, h=h, subtract_noise=False)
    if "h" in given and (later := preset.refinement):
        factor = min(given["h"] / preset.h, 1e6)
        scaled = {name: getattr(later, name) * factor for name in ("threshold", "wiener", "last_h")}
        given["refinement"] = replace(later, **scaled)
    settings = replace(preset, **given)

    if settings.search == "tree":
        if third_axis:
            raise ValueError(
                'search="tree" is for flat images. Pass batch_axis to take each by itself.'
            )
        if options.aggregation == "patchwise":
            raise ValueError('search="tree" is pixelwise. Leave out aggregation.')
        return replace(settings, aggregation="pixelwise", falloff=math.inf)
    for name in ("overlap", "locality"):
        if given.get(name):
            raise ValueError(f'{name} is for search="tree".')
    if max(settings.search_radius) == WHOLE_IMAGE:
        if "search_radius" in given:
            raise ValueError('search_radius=inf needs search="tree".')
        flat = (4, 4, 4) if third_axis == "volume" else (presets.FRAMES * bool(third_axis), 10, 10)
        return replace(settings, search_radius=flat)
    return settings


def _snapped(level: float) -> float:
    """The level on a coarse grid, so that a hot pixel, which nudges the range, changes nothing."""
    return 30 * 2 ** (round(8 * math.log2(min(level, 1e6) / 30)) / 8) if level > 1e-6 else 0.0


def _pedestal(array: Array, mask: Array | None, unit: float, look: bool) -> float:
    """A round number near the data, where they lie so far from 0 that float32 would blur them.

    A device or Dask array is sampled only where the call has to `look` at it anyway.
    """
    if array.dtype.itemsize == 1 or not (look or isinstance(array, np.ndarray)):
        return 0.0
    middle, spread = sampling.span(sampling.masked_tiles(array, mask, 2**12))
    step = 2.0 ** min(math.frexp(max(256 * unit, 4 * spread))[1], 1000)
    return 0.0 if abs(middle) < 4 * step else middle - math.remainder(middle, step)
