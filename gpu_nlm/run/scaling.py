"""Chooses the unit and the pedestal that turn a call's pixels into planes."""

import functools

import numpy as np

from ..arrays import samples
from ..backends.cuda import capture
from ..noise import table
from ..noise.model import KINDS
from ..plan.measurements import Scaling
from .call import Call

GAUSSIAN, POISSON = map(KINDS.index, ("gaussian", "poisson"))


def find_spread(call: Call, noise: np.ndarray, surveyed: bool) -> np.ndarray | None:
    """The range of each item's values. None where `data_range` is known, or the noise has it."""
    if call.data_range or surveyed or (call.options.sigma is None and noise["spread"].all()):
        return None
    return _spans(call, "image", samples.MOST_PIXELS, by_item=len(noise) > 1)[1]


def choose(
    call: Call, noise: np.ndarray, middle: np.ndarray | None, spread: np.ndarray | None
) -> Scaling:
    """`middle` is a survey's, and `spread` is what `find_spread` gave."""
    if spread is not None and call.request.compensates_motion:
        # A clip may open on black. Its first frame is then all noise, and hides the range.
        spread = np.where(spread < 7 * noise["sigma"], 12 * noise["sigma"], spread)
    if spread is None and middle is None and len(noise) == 1:
        plain = _remembered(noise.tobytes(), noise.dtype, call.data_range, call.options.h)
    else:
        plain = from_zero(noise, call.data_range, spread, call.options.h)

    pedestal = _pedestal(call, "image", noise, plain, middle)
    guide = _pedestal(call, "guide", noise, plain, None) if "guide" in call.arrays else pedestal
    if not call.zero:
        return Scaling(plain.data_range, plain.level, plain.unit, pedestal, guide, plain.zero)
    # The line for photons has an offset of its own. The other stabilisers count from zero.
    stabilised = _is_stabilised(noise)
    zero = np.where(stabilised & (noise["kind"] == POISSON), 0.0, call.zero)
    pedestal, guide = np.where(stabilised, zero, [pedestal, guide])
    return Scaling(plain.data_range, plain.level, plain.unit, pedestal, guide, zero)


@np.errstate(over="ignore", under="ignore")
def from_zero(
    noise: np.ndarray, data_range: float | None, spread: np.ndarray | None, h: float | None
) -> Scaling:
    """With no pedestal. The range is `data_range`, or else `spread`, or else the noise's own."""
    sigma, effective = noise["sigma"], table.effective_sigma(noise)
    if data_range:
        ranges = np.full(len(noise), data_range)
        level = effective * 255 / ranges
    else:
        spread = noise["spread"] if spread is None else spread
        ranges = np.where(spread, spread, np.where(sigma, sigma, h or 1.0))
        # On a coarse grid, so that a hot pixel, which nudges the spread, changes nothing.
        exact = (effective / ranges * 255).clip(1e-6, 1e6)
        level = 30 * 2 ** (np.rint(8 * np.log2(exact / 30)) / 8)
    # A power of two scales without rounding, but a stabiliser works in sigmas.
    size = np.where(sigma, sigma, np.minimum(h or 1.0, ranges))
    power = np.ldexp(0.5, np.frexp(size)[1])
    unit = np.where(_is_stabilised(noise), sigma, power).clip(2.0**-1000)
    zeros = np.zeros(len(noise))
    return Scaling(ranges, level, unit, zeros, zeros, zeros)


@functools.lru_cache(128)
def _remembered(noise: bytes, row: np.dtype, data_range: float | None, h: float | None) -> Scaling:
    return from_zero(np.frombuffer(noise, row), data_range, None, h)


def _pedestal(
    call: Call, name: str, noise: np.ndarray, plain: Scaling, middle: np.ndarray | None
) -> np.ndarray:
    """A round number near the data, where they lie so far from 0 that float32 would blur them."""
    array = call.arrays[name]
    # A device or Dask array is sampled only where the call has had to look at it anyway.
    has_read_map = "sigma" in call.arrays and not call.sigma_is_unread
    looked = call.data_range is None or call.options.sigma is None or has_read_map
    looked &= not capture.is_on()
    if array.dtype.itemsize == 1 or not (looked or isinstance(array, np.ndarray)):
        return plain.pedestal
    if (stabilised := _is_stabilised(noise)).all():
        return plain.pedestal
    spread = noise["spread"]
    if middle is None:
        middle, spread = _spans(call, name, 2**12, by_item=len(noise) > 1)
    with np.errstate(over="ignore"):
        reach = np.maximum(256 * plain.unit, 4 * spread).clip(None, 2.0**999)
        step = np.ldexp(1.0, np.frexp(reach)[1])
        rounded = np.rint(middle / step) * step
        pedestal = np.where(np.isfinite(rounded), rounded, middle)
        return np.where(stabilised | (abs(middle) < 4 * step), 0.0, pedestal)


def _spans(call: Call, name: str, most_pixels: int, by_item: bool) -> np.ndarray:
    """Middles and spreads. A clip's are its first frame's, so they are the same when streamed."""
    array, mask = call.arrays[name], call.arrays.get("mask") if name == "image" else None
    if call.request.compensates_motion:
        array, mask = array[:, :, :1], mask if mask is None else mask[:, :, :1]
    found = samples.tiles(array, mask, most_pixels, by_item)
    return np.concatenate([samples.spans(several) for several in found], axis=1)


def _is_stabilised(noise: np.ndarray) -> np.ndarray:
    return (noise["kind"] != GAUSSIAN) & (noise["sigma"] > 0)
