"""Borrows a call's arrays, and checks them against each other."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import layout, samples
from ..arrays.borrowing import borrow, device_of, held_as, holes_of, is_masked
from ..arrays.kinds import Foreign
from ..arrays.layout import Layout
from ..arrays.memory import is_lazy, library_of, on_device, to_host
from ..arrays.tensors import torch_of
from ..backends.cuda import capture
from ..backends.interface import Array
from ..plan.measurements import Measurements
from ..plan.method import FEWEST_SLICES, LEAST_SIDE, Request
from ..plan.options import Options
from ..plan.presets import FRAMES
from . import mistakes, mosaics
from .progress import Progress


class Call(NamedTuple):
    original: Foreign
    """The image as the caller gave it."""
    image: Array
    """Borrowed, with the caller's axes."""
    layout: Layout
    arrays: dict[str, Array]
    """Planar views with the same pixels: "image", and any "guide", "mask" and map of "sigma"."""
    sigmas: np.ndarray | None
    """Where sigma is several numbers but no map: by item and channel, or one for all of either."""
    options: Options
    request: Request
    progress: Progress | None
    last_frame: bool = False
    """Only that is to be measured."""
    zero: float = 0.0
    """The pixel that stands for 0, where a file stores its values with an offset."""
    expendable: bool = False
    """The result may take the image's place, which saves its memory."""
    sigma_is_unread: bool = False
    """Its map of sigma stays on the device, so the plan is the one for a usual level."""

    @property
    def dtype(self) -> np.dtype:
        """The result's."""
        return held_as(self.options.dtype) if self.options.dtype else self.image.dtype

    @property
    def device(self) -> int | None:
        return device_of(self.image)

    @property
    def data_range(self) -> float | None:
        """As given, or as the type says."""
        return self.options.data_range or (255.0 if self.image.dtype == np.uint8 else None)

    @property
    def is_mosaic(self) -> bool:
        """Whether the caller has said so, by `mosaic` or by a model."""
        if self.options.mosaic == "auto":
            return any(model.mosaic for model in self.options.models[:1])
        return bool(self.options.mosaic)


class Outcome(NamedTuple):
    result: Foreign
    """In the caller's library."""
    measurements: Measurements


def borrow_call(
    image: Foreign,
    options: Options,
    guide: Foreign = None,
    mask: Foreign = None,
    progress: Progress | None = None,
    reads_sigma: bool = True,
) -> Call:
    """Without `reads_sigma`, a sigma on the device is not looked at, and must not need to be."""
    array = borrow(image, "image")
    axes = layout.of_image(array.shape, *options.axes)
    arrays, sigmas = {"image": axes.planar(array)}, None
    mistakes.warn_of_list(image, axes)
    if options.dtype == "bfloat16" and not torch_of(image):
        raise TypeError("dtype bfloat16 is for PyTorch's tensors, as NumPy and CuPy lack it.")
    if options.dtype in ("complex64", "complex128"):
        raise TypeError(f"dtype must be real for an image of {array.dtype}, not {options.dtype}.")
    if len(options.models) not in (0, 1, items := len(arrays["image"])):
        raise ValueError(f"There are {len(options.models)} noise models, for {items} batch items.")
    if guide is not None:
        guide = _beside("guide", guide, array)
        arrays["guide"] = layout.of_companion("guide", guide.shape, array.shape, axes).planar(guide)
    if mask is not None:
        mask = layout.spread_over("mask", _beside("mask", mask, array, "biuf"), array.shape, axes)
        arrays["mask"] = _broadcast(mask, arrays["image"])
    if is_masked(image):
        unmasked = axes.planar(~holes_of(image))
        arrays["mask"] = np.logical_and(unmasked, arrays.get("mask", True))
    is_unread = False
    if options.sigma is not None and not isinstance(options.sigma, float):
        sigma = _planar_sigma(options.sigma, array, axes)
        if is_unread := on_device(sigma) and not reads_sigma:
            arrays["sigma"] = _broadcast(_beside("sigma", sigma, array), arrays["image"])
        elif on_device(sigma) and capture.is_on():
            capture.refuse("sigma would be read from the device. Give a number or a list")
        elif sigma.shape[2:] == (1, 1, 1):
            sigmas = _checked_sigmas(sigma)
        else:
            arrays["sigma"] = _broadcast(_checked_map(sigma, array, options), arrays["image"])
    request = _request(options, axes, arrays)
    call = Call(
        image, array, axes, arrays, sigmas, options, request, progress, sigma_is_unread=is_unread
    )
    if call.is_mosaic:
        mosaics.check(request, arrays["image"])
    return call


def _request(options: Options, axes: Layout, arrays: dict[str, Array]) -> Request:
    third_axis = axes.third_axis if arrays["image"].shape[2] > 1 else None
    settings = options.settings
    for name, in_time in (("patch_radius", 0), ("search_radius", FRAMES)):
        if (given := settings.get(name)) is not None:
            largest = max(given, default=0) if isinstance(given, tuple) else given
            settings[name] = axes.radii(name, given, third_axis, min(in_time, largest))
    names = ("image", "guide", "mask", "sigma")
    image, guide, mask, sigma = (arrays[n].shape[1] if n in arrays else 0 for n in names)
    thin = third_axis == "volume" and arrays["image"].shape[2] < FEWEST_SLICES
    tiny = min(arrays["image"].shape[3:]) < LEAST_SIDE
    channels = image, guide, mask, sigma
    return Request(options.preset, tuple(settings.items()), third_axis, *channels, thin, tiny)


def _planar_sigma(foreign: Foreign, image: Array, axes: Layout) -> Array:
    sigma = borrow(foreign, "sigma")
    items, channels, *_ = axes.sizes(image.shape)
    if sigma.ndim > 1 and sigma.shape == tuple(image.shape[axis] for axis in axes.batch_axes):
        return sigma.reshape(-1, 1, 1, 1, 1)
    if sigma.ndim > 1:
        return layout.spread_over("sigma", sigma, image.shape, axes)
    if len(sigma) not in (1, items, channels):
        raise ValueError(
            f"sigma has {len(sigma)} numbers, for {channels} channels and {items} batch items."
        )
    if len(sigma) == items == channels > 1:
        raise ValueError(
            f"sigma's {items} numbers could be for the channels or for the batch's items. "
            "Give it the image's number of axes, with all the others of length 1."
        )
    return sigma.reshape((1, -1, 1, 1, 1) if len(sigma) == channels else (-1, 1, 1, 1, 1))


def _checked_sigmas(sigma: Array) -> np.ndarray:
    table = to_host(sigma).astype(float)[:, :, 0, 0, 0]
    if not 0 <= table.min() <= table.max() < math.inf:
        raise ValueError(f"sigma must be 0 or more and finite, not {table.ravel().tolist()}.")
    return table[:1] if (table == table[0]).all() else table


def _checked_map(sigma: Array, image: Array, options: Options) -> Array:
    if options.noise not in (None, "gaussian"):
        raise ValueError("A map of sigma is for white Gaussian noise. Leave out noise.")
    sigma = _beside("sigma", sigma, image)
    least, most = samples.extremes(sigma)
    if not 0 <= least <= most < math.inf:
        raise ValueError(
            f"sigma must be 0 or more and finite, but its map runs from {least} to {most}."
        )
    return sigma


def _beside(name: str, foreign: Foreign, image: Array, kinds: str = "iuf") -> Array:
    """Borrow an array that goes with the image. One on the host may go with any image."""
    if device_of(foreign) not in (None, device_of(image)):
        raise ValueError(f"{name} must be on the same device as the image, or on the host.")
    array = borrow(foreign, name, kinds)
    return to_host(array) if is_lazy(array) and not is_lazy(image) else array


def _broadcast(array: Array, image: Array) -> Array:
    """Over the planar image's pixels, but with its own channels."""
    shape = (len(image), array.shape[1], *image.shape[2:])
    return array if array.shape == shape else library_of(array).broadcast_to(array, shape)
