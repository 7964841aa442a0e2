"""Checks a call's arrays against each other, and settles its jobs."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import interop, layout, sampling
from .backends.interface import Array, Radii
from .job import Inputs, Job
from .options import Options
from .progress import Progress
from .settle import settle


@dataclass(frozen=True)
class Task:
    image: Array
    """With the caller's axes."""
    layout: layout.Layout
    beside: tuple[Array | None, ...]
    """The planar guide, mask and map of sigma."""
    jobs: list[Job]
    progress: Progress | None = None
    origin: Radii = (0, 0, 0)
    """Where the image starts, if it is a chunk of a larger one."""

    @property
    def inputs(self) -> Inputs:
        return Inputs(self.layout.planar(self.image), *self.beside)

    def carrying(self, passenger: np.ndarray) -> "Task":
        """A planar task that averages a second image with this one's weights, as more channels."""
        image, guide, mask, sigma = self.inputs
        both = np.concatenate([image, self.layout.planar(passenger)], axis=1)
        if sigma is not None and sigma.shape[1] > 1:
            sigma = np.concatenate([sigma, sigma], axis=1)
        jobs = [job.carrying(image.shape[1]) for job in self.jobs]
        return replace(
            self, image=both, layout=layout.PLANAR, beside=(guide, mask, sigma), jobs=jobs
        )


def prepare(
    image: Any, options: Options, guide: Any = None, mask: Any = None,
    progress: Progress | None = None,
) -> Task:  # fmt: skip
    """A Task is passed through, so that `Denoiser.map` can take files with differing axes."""
    if isinstance(image, Task):
        return image
    array = interop.borrow(image, "image")
    axes = layout.of_image(array.shape, options)
    planes = axes.planar(array)
    if guide is not None:
        guide = _beside("guide", guide, array)
        guide = layout.of_companion("guide", guide.shape, array.shape, axes).planar(guide)
    mask = planar_mask(mask, image, array, axes)
    sigmas, sigma_map = _sigmas(options, array, axes)

    has_holes = mask is not None
    if not has_holes and options.check_finite and array.dtype.kind == "f":
        has_holes = sampling.is_lazy(array) or not all(map(math.isfinite, sampling.extremes(array)))
    jobs = settle(Inputs(planes, guide, mask, sigma_map), axes, options, sigmas, has_holes)
    return Task(array, axes, (guide, mask, sigma_map), jobs, progress)


def planar_mask(mask: Any, image: Any, array: Array, axes: layout.Layout) -> Array | None:
    """The caller's mask, joined with the image's own if that is a masked array."""
    if mask is not None:
        mask = layout.spread_over("mask", _beside("mask", mask, array, "biuf"), array.shape, axes)
        mask = _broadcast(mask, axes.planar(array))
    if interop.is_masked(image):
        unmasked = axes.planar(~np.ma.getmaskarray(image))
        return unmasked if mask is None else np.logical_and(unmasked, mask)
    return mask


def _sigmas(
    options: Options, image: Array, axes: layout.Layout
) -> tuple[np.ndarray | None, Array | None]:
    """Either a table with axes (item, channel), or a map; or neither."""
    if options.sigma is None or isinstance(options.sigma, float):
        return None if options.sigma is None else np.full((1, 1), options.sigma), None
    sigma = interop.borrow(options.sigma, "sigma")
    items, channels, *_ = axes.sizes(image.shape)
    if sigma.ndim > 1:
        sigma = layout.spread_over("sigma", sigma, image.shape, axes)
    elif len(sigma) not in (1, items, channels):
        raise ValueError(
            f"sigma has {len(sigma)} numbers, for {channels} channels and {items} batch items."
        )
    elif len(sigma) == items == channels > 1:
        raise ValueError(
            f"sigma's {items} numbers could be for the channels or for the batch's items. "
            "Give it the image's number of axes, with all the others of length 1."
        )
    else:
        sigma = sigma.reshape((1, -1, 1, 1, 1) if len(sigma) == channels else (-1, 1, 1, 1, 1))

    if sigma.shape[2:] != (1, 1, 1):
        if options.noise not in (None, "gaussian"):
            raise ValueError("A map of sigma is for white Gaussian noise. Leave out noise.")
        return None, _broadcast(_beside("sigma", sigma, image), axes.planar(image))
    table = sampling.to_host(sigma).astype(float)[:, :, 0, 0, 0]
    if not (np.isfinite(table) & (table >= 0)).all():
        raise ValueError(f"sigma must be 0 or more and finite, not {table.ravel().tolist()}.")
    return table, None


def _beside(name: str, foreign: Any, image: Array, kinds: str = "iuf") -> Array:
    """Borrow an array that goes with the image. One on the host may go with any image."""
    if interop.device_of(foreign) not in (None, interop.device_of(image)):
        raise ValueError(f"{name} must be on the same device as the image, or on the host.")
    array = interop.borrow(foreign, name, kinds)
    return array.compute() if sampling.is_lazy(array) and not sampling.is_lazy(image) else array


def _broadcast(array: Array, image: Array) -> Array:
    """Over the planar image's pixels, but with its own channels."""
    return interop.library_of(array).broadcast_to(
        array, (len(image), array.shape[1], *image.shape[2:])
    )
