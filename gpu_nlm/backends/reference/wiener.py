"""The Wiener step, in float64 NumPy."""

import functools
from typing import Any

import numpy as np

from ..actions import ROUNDING, Radii, Wiener, cosines
from ..interface import Place, Planes


def shrink(wiener: Wiener, parameters: np.ndarray, place: Place, planes: Planes) -> np.ndarray:
    shape, sides = np.array(wiener.shape), np.array(planes.values.shape[2:])
    bases = [cosines(length) for length in wiener.shape]
    taper = functools.reduce(np.multiply.outer, map(wiener.taper, wiener.shape))
    noise = parameters[:, :, None, None, None, None]
    removed, weights = np.zeros((2, *planes.values.shape))
    for shift in wiener.offsets():
        before = (place.origin - shift) % shape
        margins = [(0, 0), (0, 0), *zip(before, -(before + sides) % shape, strict=True)]
        guide, values = (_cut(array, margins, wiener.shape) for array in planes[:2])
        precision: Any = 1.0
        if planes.scale is not None:
            z, y, x = shape // 2
            precision = (
                _cut(planes.scale, margins, wiener.shape)[..., z, y, x, None, None, None] ** 4
            )
        energy = precision * _transformed(guide, bases) ** 2 / noise
        energy[..., 0, 0, 0] = 0
        if wiener.pooled:
            beside = np.eye(wiener.size, k=-1) + np.eye(wiener.size) + np.eye(wiener.size, k=1)
            energy = (energy + beside @ energy @ beside) / 2
        with np.errstate(over="ignore", under="ignore"):
            lost = 1 / (1 + energy ** (2**wiener.sharpness))
        lost[..., 0, 0, 0] = 0
        weight = precision * taper / ((1 - lost) ** 2).sum((-3, -2, -1), keepdims=True)
        part = _transformed(lost * _transformed(values, bases), [basis.T for basis in bases])
        inside: Any = (..., *map(slice, before, before + sides))
        removed += _joined(weight * part)[inside]
        weights += _joined(weight)[inside]
    change = -removed / weights
    return np.where(abs(change) < ROUNDING * abs(planes.values), 0, change)


def _cut(planes: np.ndarray, margins: list[Any], shape: Radii) -> np.ndarray:
    """To axes of item and channel, three for a patch's place, and three within it."""
    planes = np.pad(planes, margins, mode="reflect")
    (items, channels, depth, height, width), (z, y, x) = planes.shape, shape
    patches = planes.reshape(items, channels, depth // z, z, height // y, y, width // x, x)
    return patches.transpose(0, 1, 2, 4, 6, 3, 5, 7)


def _joined(patches: np.ndarray) -> np.ndarray:
    sides = np.multiply(patches.shape[2:5], patches.shape[5:])
    return patches.transpose(0, 1, 2, 5, 3, 6, 4, 7).reshape(*patches.shape[:2], *sides)


def _transformed(patches: np.ndarray, bases: list[np.ndarray]) -> np.ndarray:
    return np.einsum("...zyx,wz,vy,ux->...wvu", patches, *bases, optimize=True)
