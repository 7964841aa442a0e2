"""What a back end is asked to compute, and what it offers in return."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy or a CuPy array."""

Radii: TypeAlias = tuple[int, int, int]
"""One radius for each of z, y and x. A flat image has 0 for z."""

Tick: TypeAlias = Callable[[float], None]
"""Told what share of one call's work is done, from 0 to 1."""

CENTER_FLOOR = 1e-8
"""The least centre weight. A pixel whose other weights all underflow keeps its value."""

TOLERANCE = 1e-4
"""How far any pixel may be from the reference's, as a share of the data range."""

MAX_PATCH_RADIUS = 32
MAX_SEARCH_RADIUS = 128

ROUNDING = 2.0**-19
"""A Wiener step's change is dropped under this share of the value, so a constant stays constant."""

LARGEST = 2.0**50
"""Back ends may assume that no input is larger, so that sums of squares fit a float32."""


class BackendError(RuntimeError):
    """A back end cannot run here. The message gives the reason and the cure."""


@dataclass(frozen=True)
class Filter:
    """One pass of the filter in docs/filter.md, in the units of the guide."""

    patch_radius: Radii
    search_radius: Radii
    h: float
    bias: float = 0.0
    """Taken off every squared distance: 2 sigma^2, or 0."""
    prune: float = math.inf
    patch_sigma: float = math.inf
    falloff: tuple[float, float, float] = (math.inf, math.inf, math.inf)
    """Standard deviation, in pixels on each axis, of a Gaussian that fades distant candidates."""
    center: float | None = None
    """The centre's weight. None takes the largest other weight in the window."""
    patchwise: bool = False
    pedestal: float = 0.0
    """A constant already taken off the guide. Only the norms, and so pruning, depend on it."""
    cutoff: float = 0.0
    """Smaller weights are 0, as in scikit-image and OpenCV."""
    even_patch: bool = False
    """Leave out the patch's first row on each axis, as scikit-image does. Pixelwise, unpruned."""

    @property
    def prunes(self) -> bool:
        return self.prune < math.inf

    @property
    def is_box(self) -> bool:
        return self.patch_sigma == math.inf and not self.even_patch

    @property
    def spread(self) -> Radii:
        """How far from its own pixel a weight is used."""
        return self.patch_radius if self.patchwise else (0, 0, 0)

    @property
    def halo(self) -> Radii:
        """How far away a pixel can be and still change the result."""
        z, y, x = map(sum, zip(self.search_radius, self.patch_radius, self.spread, strict=True))
        return z, y, x

    def taps(self) -> list[np.ndarray]:
        """The patch kernel g as one factor for each axis. Each sums to 1."""
        with np.errstate(over="ignore"):
            bells = [
                np.exp(-0.5 * (np.arange(-radius, radius + 1) / self.patch_sigma) ** 2)
                for radius in self.patch_radius
            ]
        for bell in bells:
            bell[0] *= not self.even_patch or len(bell) == 1
        return [bell / bell.sum() for bell in bells]

    def exponent(self) -> tuple[float, float, list[float]]:
        """(gain, lift, fade), such that log2 w = min(gain * d^2 + lift, 0) + fade . offset^2.

        The compiled back ends use this form. The bounds keep its terms within float32.
        """
        gain = -math.log2(math.e) / min(max(self.h, 1 / LARGEST), LARGEST) ** 2
        fade = [-0.5 * math.log2(math.e) / width**2 for width in self.falloff]
        return gain, min(-gain * self.bias, 1e38), fade


@dataclass(frozen=True)
class Wiener:
    """Shrinks the cosine coefficients of every square patch, each channel and slice by itself.

    Where the guide's coefficient is c, the values' keeps the share r / (1 + r), with
    r = (c^2 / noise)^(2^sharpness). The mean is always kept. The patches that cover a pixel are
    then averaged, each with weight 1 / (sum of its shares squared).
    """

    noise: tuple[float, ...]
    """One factor for each frequency along an axis, and so as many as the patch's side, at most 16.
    A coefficient's noise is the product of its two."""
    sharpness: int = 0

    @property
    def size(self) -> int:
        return len(self.noise)

    @property
    def halo(self) -> Radii:
        return 0, self.size - 1, self.size - 1

    def inverse_noise(self) -> np.ndarray:
        """By vertical, then horizontal frequency."""
        return 1 / np.outer(self.noise, self.noise)


@dataclass(frozen=True)
class Leaves:
    """For each pixel of a flat image, a list of candidates. Pixels are numbered y * width + x."""

    pixels: np.ndarray
    """Every pixel once, as int32, with those that share a leaf together."""
    homes: np.ndarray
    """The leaf of each of `pixels`, as int32."""
    starts: np.ndarray
    """Where each leaf's candidates start, and then where the last one's end, as int64."""
    candidates: np.ndarray
    """As int32. A pixel may be among its own, and is then passed over."""
    locality: float = 0.0
    """This times the squared distance between two pixels is added to that between their patches."""


def cosines(size: int) -> np.ndarray:
    """The orthonormal DCT-II, a frequency a row."""
    basis = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


class Backend:
    """Runs the filter. This base holds what the back ends that work in host memory share."""

    name: str
    xp: ModuleType = np
    """The array library that `change` takes and returns."""
    real: type[np.floating[Any]] = np.float32

    def owns(self, array: Array) -> bool:
        """Whether `fetch` returns the array itself."""
        return isinstance(array, self.xp.ndarray)

    def describe(self) -> str:
        return self.name

    def change(self, nlm: Filter, guide: Array, values: Array, tick: Tick) -> Array:
        """Return the filtered values minus the values.

        The arrays are C-contiguous, of type `real`, with axes (batch, channel, z, y, x). They may
        differ in channels, and `values is guide` is faster. Borders are mirrored.

        Returning the change lets the caller add it to data of any precision: what the filter
        leaves alone then comes back bit for bit.
        """
        raise NotImplementedError

    def change_in_leaves(self, nlm: Filter, guide: Array, values: Array, leaves: Leaves) -> Array:
        """As `change`, pixelwise on one flat image, with the leaves in place of the window."""
        raise NotImplementedError

    def shrink(self, wiener: Wiener, guide: Array, values: Array) -> Array:
        """As `change`, for arrays of one shape."""
        raise NotImplementedError

    def planes_needed(self, nlm: Filter, guide_channels: int, separate_channels: int) -> int:
        """How many single-channel arrays `change` holds at its peak, its result included.

        `separate_channels` counts the values' channels, or is 0 where they are the guide.
        """
        return separate_channels or guide_channels

    def budget(self, wanted: int) -> int:
        """How many bytes one block of work may take, where the whole job would take `wanted`."""
        return min(wanted, 256 * 2**20)

    def active(self) -> AbstractContextManager[Any]:
        """The context in which this back end's arrays are made and used."""
        return nullcontext()

    def fetch(self, array: Array) -> Array:
        """The array, where this back end can read it."""
        return array if isinstance(array, np.ndarray) else array.get()

    def store(self, target: Array, result: Array) -> None:
        """Write one of this back end's arrays into `target`, wherever that is."""
        if not isinstance(target, np.ndarray):
            import cupy

            result = cupy.asarray(result)
        target[...] = result
