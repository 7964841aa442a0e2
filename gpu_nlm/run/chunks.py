"""Denoises a Dask array lazily, chunk by overlapping chunk."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import backends
from ..arrays.borrowing import device_of, holes_of, is_masked
from ..arrays.memory import library_of
from ..backends.actions import WHOLE_IMAGE, Radii
from ..backends.interface import Array, Backend
from ..plan.measurements import Measurements
from ..plan.method import Request
from . import execute
from .call import Call, Outcome
from .filtering import filter_planar, groups_for
from .measure import has_holes, measure
from .steps import Arrays

Position = tuple[int, ...]


@dataclass(frozen=True)
class _Grid:
    """For each planar axis, where the chunks start and end, and how far they overlap."""

    edges: list[list[int]]
    depths: list[int]

    def own(self, place: Position) -> list[range]:
        return [range(edges[i], edges[i + 1]) for edges, i in zip(self.edges, place, strict=True)]

    def with_halo(self, place: Position) -> list[range]:
        return [
            range(max(span.start - depth, 0), min(span.stop + depth, edges[-1]))
            for span, depth, edges in zip(self.own(place), self.depths, self.edges, strict=True)
        ]


def lazily(call: Call) -> Outcome:
    """The whole array is measured now, so chunks filter alike and show no seams.

    Dask holds a chunk until its neighbours are done: a whole cross-section of the array.
    """
    import dask.array as da
    from dask.array.overlap import ensure_minimum_chunksize, overlap

    measurements = measure(call)
    image: da.Array = call.arrays["image"]
    halo = halo_for(call.request, measurements)
    # Dask takes a halo from the next chunk only, so no chunk may be smaller than it.
    depths = [0, 0, *(h if h < size else 0 for h, size in zip(halo, image.shape[2:], strict=True))]
    items, _, *sides = (tuple(filter(None, sizes)) for sizes in image.chunks)  # None is empty.
    chunks = [items, (image.shape[1],)] + [
        ensure_minimum_chunksize(h, sizes) if h < sum(sizes) else (sum(sizes),)
        for h, sizes in zip(halo, sides, strict=True)
    ]
    grid = _Grid([list(itertools.accumulate(sizes, initial=0)) for sizes in chunks], depths)

    def overlapping(array: Array) -> Any:
        alike = da.asarray(array).rechunk([chunks[0], -1, *chunks[2:]])
        return overlap(alike, dict(enumerate(depths)), "none")

    arrays = {name: overlapping(array) for name, array in call.arrays.items()}
    # Dask already runs a chunk on each core.
    where = call.options.backend, call.options.threads or 1
    worker = _Worker(call.request, measurements, grid, tuple(arrays), call.dtype, *where)
    form = {"chunks": tuple(chunks), "dtype": call.dtype, "meta": image._meta.astype(call.dtype)}
    planes = da.map_blocks(worker.denoise, *arrays.values(), **form)
    result = call.layout.unplanar(planes, call.image.shape)
    if is_masked(call.original):
        result = da.ma.masked_array(result, holes_of(call.original))
    return Outcome(result, measurements)


def halo_for(request: Request, measurements: Measurements) -> Radii:
    z, y, x = execute.halo_of(groups_for(request, measurements))
    if max(y, x) >= WHOLE_IMAGE:
        raise ValueError('search="tree" looks at the whole image, so it cannot work on chunks.')
    # A mosaic needs room for a chunk's ends, which may cut a square in two.
    return (z, 2 * y + 3, 2 * x + 3) if measurements.is_mosaic else (z, y, x)


def filter_chunk(
    arrays: Arrays,
    own: list[range],
    starts: list[int],
    request: Request,
    measurements: Measurements,
    dtype: np.dtype,
    backend: Backend,
) -> Array:
    """The result for the `own` ranges of the image, from planar arrays that begin at `starts`."""
    measured = measurements.of_items(list(own[0]) if len(measurements) > 1 else [0])
    # Any lazy array of floats may hold NaN, but most chunks do not.
    measured = replace(measured, holes=measured.holes and has_holes(arrays, check_finite=True))
    z, y, x = starts[2:]
    if measured.is_mosaic:
        arrays = {name: array[..., y % 2 :, x % 2 :] for name, array in arrays.items()}
        y, x = y + y % 2, x + x % 2

    image = arrays["image"]
    result = library_of(image).empty_like(image[:, :, : len(own[2])], dtype)
    region = execute.Region((z, y, x), own[2].start - z)
    filter_planar(arrays, result, request, measured, backend, region)
    return result[..., own[3].start - y : own[3].stop - y, own[4].start - x : own[4].stop - x]


@dataclass(frozen=True)
class _Worker:
    """What a worker is sent. It picks its own back end, so those with and without GPUs can mix."""

    request: Request
    measurements: Measurements
    grid: _Grid
    names: tuple[str, ...]
    dtype: np.dtype
    backend: str
    threads: int

    def denoise(self, *chunks: Array, block_id: Position = ()) -> Array:
        arrays, own = dict(zip(self.names, chunks, strict=True)), self.grid.own(block_id)
        starts = [span.start for span in self.grid.with_halo(block_id)]
        backend = backends.select(self.backend, self.threads, device_of(arrays["image"]))
        return filter_chunk(
            arrays, own, starts, self.request, self.measurements, self.dtype, backend
        )
