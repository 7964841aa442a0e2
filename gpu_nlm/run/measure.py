"""Fills in the measurements that a plan needs, and looks at the data only for what was not said."""

import functools
import math
import warnings
from typing import Any

import numpy as np

from .. import backends
from ..arrays import samples
from ..arrays.memory import is_lazy, on_device, to_host
from ..backends.interface import Array, Backend, callers_level
from ..backends.statistics import PERIODS
from ..noise import estimate, measurements, sampling
from ..noise.model import KINDS, NoiseModel
from . import mosaics
from .call import Call

GAUSSIAN, POISSON = map(KINDS.index, ("gaussian", "poisson"))

FEW_COUNTS = 6
"""Under this mean, rounding a smooth result can shift the flux by several percent."""


def measure(call: Call, backend: Backend | None = None) -> np.ndarray:
    """One row for the whole batch, unless each item has its own noise.

    `backend` surveys an array on the host, where that is needed. By default the CPU does.
    """
    image, options = call.arrays["image"], call.options
    data_range = options.data_range or (255.0 if image.dtype == np.uint8 else None)
    said, surveyed = _said(call), must_survey(call)
    if surveyed:
        rows, finite = _surveyed(call, backend)
        rows["holes"] = (
            has_holes(call.arrays, options.check_finite) if finite is None else not finite
        )
        _set_scales(rows, data_range, rows["spread"], options.h)
    elif said is not None and (data_range or getattr(said, "spread", 0)):
        holes = has_holes(call.arrays, options.check_finite)
        rows = _of_one_noise(said, data_range, options.h, _channels(call), holes)
    else:
        rows = _given(call)
        rows["holes"] = has_holes(call.arrays, options.check_finite)
        _set_scales(rows, data_range, None if data_range else _spread(call, rows), options.h)

    if not surveyed and rows["holes"].any() and (missing := _missing_channels(call)).any():
        rows = rows.copy()
        rows["channel_sigma"] *= ~missing

    # A device or Dask array is sampled only where the call has had to look at it anyway.
    looked = data_range is None or options.sigma is None or "sigma" in call.arrays
    found: dict[str, Any] = {}
    for name, field in (("image", "pedestal"), ("guide", "guide_pedestal")):
        array = call.arrays.get(name)
        if array is None:
            found |= {field: found["pedestal"]} if found else {}
        elif array.dtype.itemsize > 1 and (looked or isinstance(array, np.ndarray)):
            found[field] = _pedestal(rows, _span_of(call, name, rows))
    if call.zero:
        # The line for photons has an offset of its own. The other stabilisers count from zero.
        stabilised = _is_stabilised(rows)
        found["zero"] = np.where(stabilised & (rows["kind"] == POISSON), 0, call.zero)
        for field in ("pedestal", "guide_pedestal"):
            found[field] = np.where(stabilised, found["zero"], found.get(field, 0))
    if call.is_mosaic:
        found["mosaic"] = 1
    if rows["variation"].size > len(rows) or rows["variation"][0].item():
        halved = 2 if call.is_mosaic or rows["mosaic"][0] else 1
        found["extent"] = image.shape[2], *(math.ceil(side / halved) for side in image.shape[3:])
    if found:
        rows = rows.copy()
        for field, values in found.items():
            rows[field] = values
    if options.dtype is None and image.dtype.kind != "f" and not isinstance(said, float):
        _warn_of_few_counts(rows)
    return rows


def estimated(call: Call, backend: Backend | None, pooled: bool) -> tuple[np.ndarray, bool | None]:
    """The noise, and whether all pixels take part, where that was found on the way."""
    image, mask, options = call.arrays["image"], call.arrays.get("mask"), call.options
    if on_device(image):
        backend = backend or backends.select("auto", options.threads, image.device.id)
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
    kind = options.noise if isinstance(options.noise, str) else None
    return estimate.fit(sample, kind, call.zero), sample.finite


def has_holes(arrays: dict[str, Array], check_finite: bool) -> bool:
    image = arrays["image"]
    if "mask" in arrays:
        return True
    if not check_finite or image.dtype.kind != "f":
        return False
    return is_lazy(image) or not all(map(math.isfinite, samples.extremes(image)))


def _missing_channels(call: Call) -> np.ndarray:
    """Those with no pixel that takes part, unless all are so. They must not make holes in the rest.

    NaN is looked for in a sample, so a channel that has next to no pixels counts as missing too.
    A mask on a device is not looked at, as that would be the call's only wait.
    """
    image, mask = call.arrays["image"], call.arrays.get("mask")
    missing = np.zeros(image.shape[1], bool)
    if image.shape[1] > 1 and isinstance(mask, np.ndarray) and mask.shape[1] > 1:
        missing[:] = ~mask.any((0, 2, 3, 4))
    elif image.shape[1] > 1 and mask is None:
        missing[:] = np.isnan(next(samples.tiles(image, None, 2**14))).all((0, 1, 3, 4))
    return missing & ~missing.all()


def _channels(call: Call) -> int:
    return (mosaics.request_for(call.request) if call.is_mosaic else call.request).channels


def _said(call: Call) -> NoiseModel | float | None:
    """The noise, where the caller has said all of it and it is the same for all items."""
    sigma, noise = call.options.sigma, call.options.noise
    if sigma is None:
        return noise if isinstance(noise, NoiseModel) else None
    return sigma if isinstance(sigma, float) and noise in (None, "gaussian") else None


def must_survey(call: Call) -> bool:
    sigma, noise = call.options.sigma, call.options.noise
    if sigma is None:
        return not isinstance(noise, NoiseModel)
    return noise in ("poisson", "speckle")


@functools.lru_cache(128)
def _of_one_noise(
    noise: NoiseModel | float, data_range: float | None, h: float | None, channels: int, holes: bool
) -> np.ndarray:
    model = noise if isinstance(noise, NoiseModel) else NoiseModel("gaussian", noise)
    rows = measurements.of_models([model], channels)
    rows["holes"] = holes
    _set_scales(rows, data_range, rows["spread"], h)
    rows.flags.writeable = False
    return rows


def _surveyed(call: Call, backend: Backend | None) -> tuple[np.ndarray, bool | None]:
    """With a sigma, only the shape of the model is measured."""
    if (sigmas := _sigmas(call)) is None:
        return estimated(call, backend, pooled=False)
    found, finite = estimated(call, backend, pooled=len(sigmas) == 1)
    rows = _with_sigmas(list(map(measurements.model_of, found)), sigmas, found["gain"].shape[1])
    rows["middle"], rows["spread"] = found["middle"], found["spread"]
    return rows, finite


def _given(call: Call) -> np.ndarray:
    given, sigmas, channels = call.options.noise, _sigmas(call), _channels(call)
    if sigmas is not None and given in (None, "gaussian"):
        return measurements.of_sigmas(sigmas, channels)
    model = given if isinstance(given, NoiseModel) else NoiseModel("rician", 0.0)
    if sigmas is None:
        return measurements.of_models([model], channels)
    return _with_sigmas([model] * len(sigmas), sigmas, channels)


def _with_sigmas(models: list[NoiseModel], sigmas: np.ndarray, channels: int) -> np.ndarray:
    if (sigmas != sigmas[:, :1]).any():
        raise ValueError("A sigma for each channel is for white Gaussian noise. Leave out noise.")
    pairs = zip(models, sigmas[:, 0].tolist(), strict=True)
    return measurements.of_models([model.with_sigma(sigma) for model, sigma in pairs], channels)


def _warn_of_few_counts(rows: np.ndarray) -> None:
    """For photons, the variance is the gain times the mean."""
    variance, gain = rows["sigma"] ** 2, rows["gain"].mean(1)
    counted = (rows["kind"] == POISSON) & (gain > 0.5) & (variance < FEW_COUNTS * gain)
    like_counts = (rows["kind"] == GAUSSIAN) & (abs(variance - rows["middle"]) < 0.3 * variance)
    if (counted | (like_counts & (variance < FEW_COUNTS)))[rows["sigma"] > 0].any():
        warnings.warn(
            "These counts are so low that rounding the result to whole numbers loses flux. "
            'Pass dtype="float32" to keep it.',
            stacklevel=callers_level(),
        )


def _sigmas(call: Call) -> np.ndarray | None:
    """What the caller gave, by item and channel. For a map, the sigma that counts most."""
    if isinstance(call.options.sigma, float):
        return np.full((1, 1), call.options.sigma)
    if (sigma_map := call.arrays.get("sigma")) is None:
        return call.sigmas
    if call.request.follows and getattr(sigma_map, "strides", (1,) * 5)[2] == 0:
        sigma_map = sigma_map[:, :, :1]  # As when it is streamed.
    mask, typical = call.arrays.get("mask"), []
    mask = mask if mask is None else mask[:, :, : sigma_map.shape[2]]
    for found in samples.tiles(sigma_map, mask, 2**14, by_item=True):
        typical.append(measurements.weighted_by_variance(np.nan_to_num(found), (1, 3, 4)))
    sigmas = np.concatenate(typical)
    if not sigmas.all():  # The sample may have missed all the noise there is.
        sigmas[sigmas == 0] = samples.extremes(sigma_map)[1]
    return sigmas[:1] if (sigmas == sigmas[0]).all() else sigmas


def _spread(call: Call, rows: np.ndarray) -> np.ndarray:
    spread = _spans(call, "image", samples.MOST_PIXELS, rows)[1]
    if not call.request.follows:
        return spread
    # A clip may open on black. Its first frame is then all noise, and says nothing of the range.
    return np.where(spread < 7 * rows["sigma"], 12 * rows["sigma"], spread)


def _spans(call: Call, name: str, most_pixels: int, rows: np.ndarray) -> np.ndarray:
    """Of a clip's first frame, so that they are the same when it is streamed."""
    array, mask = call.arrays[name], call.arrays.get("mask") if name == "image" else None
    if call.request.follows:
        array, mask = array[:, :, :1], mask if mask is None else mask[:, :, :1]
    found = samples.tiles(array, mask, most_pixels, by_item=len(rows) > 1)
    return np.concatenate([samples.spans(several) for several in found], axis=1)


@np.errstate(over="ignore", under="ignore")
def _set_scales(
    rows: np.ndarray, data_range: float | None, spread: np.ndarray | None, h: float | None
) -> None:
    """Set `level` and `unit`, from the data's range where it is known and else from its spread."""
    sigma, telling = rows["sigma"], measurements.telling_sigma(rows)
    if data_range or spread is None:
        extent = np.full(len(rows), data_range)
        rows["level"] = telling * 255 / extent
    else:
        extent = np.where(spread, spread, np.where(sigma, sigma, h or 1.0))
        # On a coarse grid, so that a hot pixel, which nudges the spread, changes nothing.
        level = (telling / extent * 255).clip(1e-6, 1e6)
        rows["level"] = 30 * 2 ** (np.rint(8 * np.log2(level / 30)) / 8)
    rows["data_range"] = extent
    # A power of two scales without rounding, but a stabiliser works in sigmas.
    size = np.where(sigma, sigma, np.minimum(h or 1.0, extent))
    power = np.ldexp(0.5, np.frexp(size)[1])
    rows["unit"] = np.where(_is_stabilised(rows), sigma, power).clip(2.0**-1000)


def _is_stabilised(rows: np.ndarray) -> np.ndarray:
    return (rows["kind"] != GAUSSIAN) & (rows["sigma"] > 0)


def _span_of(call: Call, name: str, rows: np.ndarray) -> np.ndarray:
    """The middle value and the spread of one of the call's arrays, where they matter."""
    if _is_stabilised(rows).all() or (name == "image" and must_survey(call)):
        return np.array([rows["middle"], rows["spread"]])
    return _spans(call, name, 2**12, rows)


@np.errstate(over="ignore")
def _pedestal(rows: np.ndarray, span: np.ndarray) -> np.ndarray:
    """A round number near the data, where they lie so far from 0 that float32 would blur them."""
    (middle, spread), stabilised = span, _is_stabilised(rows)
    reach = np.maximum(256 * rows["unit"], 4 * spread).clip(None, 2.0**999)
    step = np.ldexp(1.0, np.frexp(reach)[1])
    rounded = np.rint(middle / step) * step
    pedestal = np.where(np.isfinite(rounded), rounded, middle)
    return np.where(stabilised | (abs(middle) < 4 * step), 0.0, pedestal)
