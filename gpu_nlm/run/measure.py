"""Fills in the measurements that a plan needs, and looks at the data only for what was not said."""

import functools
import math

import numpy as np

from ..arrays import samples
from ..arrays.memory import is_lazy
from ..backends.interface import Array
from ..noise import estimate, measurements
from ..noise.model import KINDS, NoiseModel
from .call import Call

GAUSSIAN = KINDS.index("gaussian")


def measure(call: Call) -> np.ndarray:
    """One row for the whole batch, unless each item has its own noise."""
    image, mask, options = call.arrays["image"], call.arrays.get("mask"), call.options
    data_range = options.data_range or (255.0 if image.dtype == np.uint8 else None)
    holes = has_holes(call.arrays, options.check_finite)
    if data_range and (said := _said(call)) is not None:
        rows = _of_one_noise(said, data_range, options.h, image.shape[1], holes)
    else:
        rows = _noise(call)
        rows["holes"] = holes
        spread = None if data_range else _spans(image, mask, samples.MOST_PIXELS, rows)[1]
        _set_scales(rows, data_range, spread, options.h)

    # A device or Dask array is sampled only where the call has had to look at it anyway.
    looked = data_range is None or options.sigma is None or "sigma" in call.arrays
    shifts = {
        name: _pedestal(array, mask if name == "image" else None, rows)
        for name in ("image", "guide")
        if (array := call.arrays.get(name)) is not None
        if array.dtype.itemsize > 1 and (looked or isinstance(array, np.ndarray))
    }
    if shifts:
        rows = rows.copy()
        rows["pedestal"] = shifts.get("image", 0)
        rows["guide_pedestal"] = shifts.get("guide" if "guide" in call.arrays else "image", 0)
    return rows


def has_holes(arrays: dict[str, Array], check_finite: bool) -> bool:
    image = arrays["image"]
    if "mask" in arrays:
        return True
    if not check_finite or image.dtype.kind != "f":
        return False
    return is_lazy(image) or not all(map(math.isfinite, samples.extremes(image)))


def _said(call: Call) -> NoiseModel | float | None:
    """The noise, where the caller has said all of it and it is the same for all items."""
    sigma, noise = call.options.sigma, call.options.noise
    if sigma is None:
        return noise if isinstance(noise, NoiseModel) else None
    return sigma if isinstance(sigma, float) and noise in (None, "gaussian") else None


@functools.lru_cache(128)
def _of_one_noise(
    noise: NoiseModel | float, data_range: float, h: float | None, channels: int, holes: bool
) -> np.ndarray:
    model = noise if isinstance(noise, NoiseModel) else NoiseModel("gaussian", noise)
    rows = measurements.of_models([model], channels)
    rows["holes"] = holes
    _set_scales(rows, data_range, None, h)
    rows.flags.writeable = False
    return rows


def _noise(call: Call) -> np.ndarray:
    given, sigmas, channels = call.options.noise, _sigmas(call), call.request.channels
    if sigmas is not None and given in (None, "gaussian"):
        return measurements.of_sigmas(sigmas, channels)
    if sigmas is not None and (sigmas != sigmas[:, :1]).any():
        raise ValueError("A sigma for each channel is for white Gaussian noise. Leave out noise.")

    count = len(call.arrays["image"]) if sigmas is None else len(sigmas)
    if isinstance(given, NoiseModel):
        models = [given] * (1 if sigmas is None else count)
    elif given == "rician" and sigmas is not None:
        models = [NoiseModel("rician", 0.0)] * count
    else:
        found = samples.tiles(call.arrays["image"], call.arrays.get("mask"), by_item=count > 1)
        models = [estimate.fit(sample, given) for several in found for sample in several]
    if sigmas is not None:
        models = [m.with_sigma(s) for m, s in zip(models, sigmas[:, 0].tolist(), strict=True)]
    return measurements.of_models(models, channels)


def _sigmas(call: Call) -> np.ndarray | None:
    """What the caller gave, by item and channel. For a map, the sigma that counts most."""
    if isinstance(call.options.sigma, float):
        return np.full((1, 1), call.options.sigma)
    if (sigma_map := call.arrays.get("sigma")) is None:
        return call.sigmas
    typical = []
    for found in samples.tiles(sigma_map, call.arrays.get("mask"), 2**14, by_item=True):
        # Most of the error lies where the noise is strong, so sigmas are weighted by variance.
        found = np.nan_to_num(found)
        largest = found.max((1, 3, 4), keepdims=True)
        weights = (found / np.where(largest, largest, 1)) ** 2
        typical.append((found * weights).sum((1, 3, 4)) / weights.sum((1, 3, 4)).clip(1))
    sigmas = np.concatenate(typical)
    if not sigmas.all():  # The sample may have missed all the noise there is.
        sigmas[sigmas == 0] = samples.extremes(sigma_map)[1]
    return sigmas[:1] if (sigmas == sigmas[0]).all() else sigmas


def _spans(array: Array, mask: Array | None, most_pixels: int, rows: np.ndarray) -> np.ndarray:
    found = samples.tiles(array, mask, most_pixels, by_item=len(rows) > 1)
    return np.concatenate([samples.spans(several) for several in found], axis=1)


@np.errstate(over="ignore", under="ignore")
def _set_scales(
    rows: np.ndarray, data_range: float | None, spread: np.ndarray | None, h: float | None
) -> None:
    """Set `level` and `unit`, from the data's range where it is known and else from its spread."""
    sigma = rows["sigma"]
    if spread is None:
        extent = np.full(len(rows), data_range)
        rows["level"] = sigma * 255 / extent
    else:
        extent = np.where(spread, spread, np.where(sigma, sigma, h or 1.0))
        # On a coarse grid, so that a hot pixel, which nudges the spread, changes nothing.
        level = (sigma / extent * 255).clip(1e-6, 1e6)
        rows["level"] = 30 * 2 ** (np.rint(8 * np.log2(level / 30)) / 8)
    # A power of two scales without rounding, but a stabiliser works in sigmas.
    size = np.where(sigma, sigma, np.minimum(h or 1.0, extent))
    power = np.ldexp(0.5, np.frexp(size)[1])
    rows["unit"] = np.where(_is_stabilised(rows), sigma, power).clip(2.0**-1000)


def _is_stabilised(rows: np.ndarray) -> np.ndarray:
    return (rows["kind"] != GAUSSIAN) & (rows["sigma"] > 0)


@np.errstate(over="ignore")
def _pedestal(array: Array, mask: Array | None, rows: np.ndarray) -> np.ndarray:
    """A round number near the data, where they lie so far from 0 that float32 would blur them."""
    if (stabilised := _is_stabilised(rows)).all():
        return np.zeros(len(rows))
    middle, spread = _spans(array, mask, 2**12, rows)
    reach = np.maximum(256 * rows["unit"], 4 * spread).clip(None, 2.0**999)
    step = np.ldexp(1.0, np.frexp(reach)[1])
    rounded = np.rint(middle / step) * step
    pedestal = np.where(np.isfinite(rounded), rounded, middle)
    return np.where(stabilised | (abs(middle) < 4 * step), 0.0, pedestal)
