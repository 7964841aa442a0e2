"""Finds what a plan needs to know, and looks at the data only for what the caller did not say."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .. import backends
from ..arrays import samples
from ..arrays.memory import is_lazy, on_device, to_host
from ..backends.actions import Radii
from ..backends.cuda import capture
from ..backends.interface import Array, Backend
from ..backends.statistics import PERIODS
from ..noise import estimate, sampling, table
from ..noise.model import NoiseModel
from ..plan.measurements import Measurements
from . import mistakes, mosaics, scaling
from .call import Call

USUAL_SIGMA = 20 / 255
"""Of the range: the level that is planned for, where the true one stays on the device."""


class Found(NamedTuple):
    """The noise, and what else a survey has shown on the way."""

    noise: np.ndarray
    middle: np.ndarray | None = None
    """A typical value of each item."""
    finite: bool | None = None


def measure(call: Call, backend: Backend | None = None) -> Measurements:
    """One row for the whole batch, unless each item has its own noise.

    `backend` surveys an array on the host, where that is needed. By default the CPU does.
    """
    noise, middle, finite = _surveyed(call, backend) if must_survey(call) else Found(_given(call))
    holes = has_holes(call.arrays, call.options.check_finite) if finite is None else not finite
    if holes and middle is None and not capture.is_on():
        noise = _without_missing_channels(call, noise)
    spread = scaling.find_spread(call, noise, surveyed=middle is not None)
    mistakes.warn_of_sigma(call, noise, spread)
    mistakes.warn_of_few_counts(call, noise, middle)
    scaled = scaling.choose(call, noise, middle, spread)
    mistakes.warn_of_huge_integers(call, scaled.pedestal)
    return Measurements(noise, scaled, holes, _extent(call, noise))


def must_survey(call: Call) -> bool:
    if call.options.sigma is None:
        return not call.options.models
    return call.options.noise in ("poisson", "speckle")


def survey(call: Call, backend: Backend | None, pooled: bool) -> Found:
    """The noise as the pixels show it: of each item, or `pooled` over all."""
    sample, noise = sample_of(call, backend, pooled), call.options.noise
    kind = noise if isinstance(noise, str) else None
    return Found(*estimate.fit(sample, kind, call.zero), sample.finite)


def sample_of(call: Call, backend: Backend | None, pooled: bool) -> sampling.Sample:
    image, mask, options = call.arrays["image"], call.arrays.get("mask"), call.options
    if on_device(image):
        backend = backend or backends.select("auto", options.threads, call.device)
        if not backend.owns(image):
            image, mask = to_host(image), mask if mask is None else to_host(mask)
    elif backend is None or is_lazy(image):
        backend = backends.on_host(options.threads)
    in_time, period = call.request.third_axis == "time", PERIODS[0] if call.is_mosaic else 1
    subject = sampling.Subject(in_time, period, pooled, call.last_frame)
    finite = options.check_finite and image.dtype.kind == "f" and mask is None and not pooled
    sample = sampling.take(backend, image, mask, subject, finite)
    may_be_mosaic = options.mosaic == "auto" and call.request.third_axis != "volume"
    if may_be_mosaic and (period := estimate.period(sample)) > 1:
        sample = sampling.take(backend, image, mask, subject._replace(period=period), finite)
    return sample


def has_holes(arrays: dict[str, Array], check_finite: bool) -> bool:
    image = arrays["image"]
    if "mask" in arrays:
        return True
    if not check_finite or image.dtype.kind != "f":
        return False
    return is_lazy(image) or capture.is_on() or not all(map(math.isfinite, samples.extremes(image)))


def _surveyed(call: Call, backend: Backend | None) -> Found:
    """With a sigma, only the shape of the model is measured."""
    if (sigmas := _sigmas(call)) is None:
        return survey(call, backend, pooled=False)
    found = survey(call, backend, pooled=len(sigmas) == 1)
    models = _with_sigmas(list(map(table.model_of, found.noise)), sigmas)
    noise = table.of_models(models, found.noise["gain"].shape[1])
    noise["spread"] = found.noise["spread"]
    return found._replace(noise=noise)


def _given(call: Call) -> np.ndarray:
    options, is_mosaic = call.options, call.is_mosaic
    channels = (mosaics.request_for(call.request) if is_mosaic else call.request).channels
    if options.sigma is None:
        return _of_models(options.models, channels, is_mosaic)
    is_white = options.noise in (None, "gaussian")
    if is_white and isinstance(options.sigma, float):
        return _of_sigma(options.sigma, channels, is_mosaic)
    sigmas = _sigmas(call)
    assert sigmas is not None
    if is_white:
        return table.of_sigmas(sigmas, channels, is_mosaic)
    models = options.models or (NoiseModel("rician", 0.0),)
    return table.of_models(_with_sigmas(list(models), sigmas), channels, is_mosaic)


_of_models = functools.lru_cache(128)(table.of_models)


@functools.lru_cache(128)
def _of_sigma(sigma: float, channels: int, is_mosaic: bool) -> np.ndarray:
    return table.of_sigmas(np.full((1, 1), sigma), channels, is_mosaic)


def _with_sigmas(models: list[NoiseModel], sigmas: np.ndarray) -> list[NoiseModel]:
    """One model, or one sigma, may serve all items."""
    if (sigmas != sigmas[:, :1]).any():
        raise ValueError("A sigma for each channel is for white Gaussian noise. Leave out noise.")
    items = max(len(models), len(sigmas))
    levels = np.broadcast_to(sigmas[:, 0], items).tolist()
    pairs = zip(models * (items // len(models)), levels, strict=True)
    return [model.with_sigma(sigma) for model, sigma in pairs]


def _sigmas(call: Call) -> np.ndarray | None:
    """What the caller gave, by item and channel. For a map, the sigma that counts most."""
    if isinstance(call.options.sigma, float):
        return np.full((1, 1), call.options.sigma)
    if call.sigma_is_unread and call.data_range:
        return np.full((1, 1), USUAL_SIGMA * call.data_range)
    if (sigma_map := call.arrays.get("sigma")) is None:
        return call.sigmas
    if call.request.compensates_motion and getattr(sigma_map, "strides", (1,) * 5)[2] == 0:
        sigma_map = sigma_map[:, :, :1]  # As when it is streamed.
    mask, typical = call.arrays.get("mask"), []
    mask = mask if mask is None else mask[:, :, : sigma_map.shape[2]]
    for found in samples.tiles(sigma_map, mask, 2**14, by_item=True):
        typical.append(table.weighted_by_variance(np.nan_to_num(found), (1, 3, 4)))
    sigmas = np.concatenate(typical)
    if not sigmas.all():  # The sample may have missed all the noise there is.
        sigmas[sigmas == 0] = samples.extremes(sigma_map)[1]
    return sigmas[:1] if (sigmas == sigmas[0]).all() else sigmas


def _without_missing_channels(call: Call, noise: np.ndarray) -> np.ndarray:
    """A channel with no pixel that takes part gets no noise, and so makes no holes in the rest.

    NaN is looked for in a sample, so a channel that has next to no pixels counts as missing too.
    A mask on a device is not looked at, as that would be the call's only wait.
    """
    image, mask = call.arrays["image"], call.arrays.get("mask")
    missing = np.zeros(image.shape[1], bool)
    if image.shape[1] > 1 and isinstance(mask, np.ndarray) and mask.shape[1] > 1:
        missing[:] = ~mask.any((0, 2, 3, 4))
    elif image.shape[1] > 1 and mask is None:
        missing[:] = np.isnan(next(samples.tiles(image, None, 2**14))).all((0, 1, 3, 4))
    if missing.all() or not missing.any():
        return noise
    noise = noise.copy()
    noise["channel_sigma"] *= ~missing
    return noise


def _extent(call: Call, noise: np.ndarray) -> Radii:
    """Without a level map it is left at 0, so that images of any size share a plan."""
    if noise["variation"].size == len(noise) and not noise["variation"][0].item():
        return 0, 0, 0
    depth, height, width = call.arrays["image"].shape[2:]
    step = 2 if noise["mosaic"][0] else 1
    return depth, math.ceil(height / step), math.ceil(width / step)
