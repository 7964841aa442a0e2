"""From a user's numbers to planes, and back."""

from typing import Any

import numpy as np

from ..actions import LARGEST, OPPONENT, Load, Store
from ..interface import Place
from . import stabilisers


def load(
    load: Load, parameters: np.ndarray, place: Place, pixels: np.ndarray, mask: np.ndarray | None
) -> np.ndarray:
    conversion, items = load.conversion, _items(place)
    s = parameters[:, conversion.channels, None, None, None]
    planes = _scaled(pixels[items][:, conversion.channels], s)
    planes = s["weight"] * stabilisers.forward(
        conversion.stabiliser, planes, s["gain"], s["offset"]
    )
    if conversion.opponent:
        planes = np.einsum("pc,ic...->ip...", OPPONENT, planes)
    if load.holes:
        # One bad channel makes the whole pixel a hole.
        valid = np.isfinite(pixels[items]) & (True if mask is None else mask[items] != 0)
        valid = (valid | (parameters["weight"] == 0)[..., None, None, None]).all(1, keepdims=True)
        planes = np.concatenate([planes * valid, valid], 1)
    return np.ascontiguousarray(planes)


def store(
    store: Store, parameters: np.ndarray, place: Place, target: np.ndarray, *reads: Any
) -> None:
    sides = zip(place.corner, target.shape[2:], strict=True)
    part = (..., *(slice(start, start + size) for start, size in sides))
    cut: list[Any] = [array if array is None else array[part] for array in reads]
    pixels, change, loaded, valid = cut
    conversion, pixels = store.conversion, pixels[_items(place)]
    s = parameters[:, conversion.channels, None, None, None]

    added = np.zeros(pixels.shape)
    if conversion.channels:
        if conversion.stabiliser:
            change = change + loaded
        if conversion.opponent:
            change = np.einsum("pc,ip...->ic...", OPPONENT, change)
        change = change / s["weight"]
        if conversion.stabiliser:
            clean = stabilisers.inverse(conversion.stabiliser, change, s["gain"], s["offset"])
            given = _scaled(pixels[:, conversion.channels], s)
            # Noise never leaves a magnitude at 0, so that is the outside of a masked scan.
            change = np.where((given == 0) & (conversion.stabiliser == "rician"), 0, clean - given)
        if valid is not None:
            change = np.where(valid[:, -1:], change, 0)
        added[:, conversion.channels] = change * s["unit"]
    target[_items(place)] = _rounded_sum(pixels, added, target.dtype.newbyteorder("="))


def _items(place: Place) -> slice | np.ndarray:
    return slice(None) if place.items is None else place.items


def _scaled(pixels: np.ndarray, s: np.ndarray) -> np.ndarray:
    """NaN, infinity and absurd values become so large that they match no patch but their like."""
    return np.fmax(np.fmin((pixels - s["pedestal"]) / s["unit"], LARGEST), -LARGEST)


def _rounded_sum(pixels: np.ndarray, change: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "f":
        return pixels + change
    if dtype.itemsize == 8 and dtype == pixels.dtype.newbyteorder("="):
        return _saturating_sum(pixels, np.rint(change))
    limits = np.iinfo(dtype)
    highest = np.nextafter(limits.max + 1.0, 0)  # It rounds down to the largest that a float holds.
    return np.rint(np.nan_to_num(pixels + change)).clip(limits.min, highest).astype(dtype)


def _saturating_sum(pixels: np.ndarray, change: np.ndarray) -> np.ndarray:
    """In integers, as no float holds every 64-bit value."""
    sign = np.uint64(2**63 if pixels.dtype.kind == "i" else 0)
    result = pixels.astype(np.uint64) ^ sign  # Now in the same order, from 0 up.
    result += np.minimum(change.clip(0, 2.0**64 - 2048).astype(np.uint64), ~result)
    result -= np.minimum((-change).clip(0, 2.0**64 - 2048).astype(np.uint64), result)
    return (result ^ sign).astype(pixels.dtype)
