"""Denoises a Dask array lazily, chunk by overlapping chunk."""

import itertools
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .. import backends
from ..arrays.borrowing import device_of
from ..arrays.layout import Layout
from ..arrays.memory import library_of
from ..backends.actions import WHOLE_IMAGE
from ..backends.interface import Array
from ..plan.method import Request
from . import execute
from .call import Call
from .complete import Outcome, fill, groups_for
from .measure import has_holes, measure

LEAST_PIXELS = 2**20
"""Smaller chunks of a store are joined, so that less time goes into reading their neighbours."""

Chunks = list[tuple[int, ...]]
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


def lazily(call: Call, store: Any = None) -> Outcome:
    """The whole array is measured now, so chunks filter alike and show no seams.

    `store` is the array on disk that the image comes from. Each chunk then reads its own halo.
    Otherwise Dask holds a chunk until its neighbours are done: a whole cross-section of the array.
    """
    import dask.array as da
    from dask.array.overlap import ensure_minimum_chunksize, overlap

    measurements = measure(call)
    halo = list(execute.halo_of(groups_for(call.request, measurements)))
    if measurements["mosaic"][0]:  # With room for a chunk's ends, which may cut a square in two.
        halo[1:] = (2 * radius + 3 for radius in halo[1:])
    if max(halo) >= WHOLE_IMAGE:
        raise ValueError('search="tree" looks at the whole image, so it cannot work on chunks.')

    image = call.arrays["image"]
    spatial = list(image.chunks[2:]) if store is None else _joined(list(image.chunks[2:]), halo)
    # Dask takes a halo from the next chunk only, so no chunk may be smaller than it.
    depths = [0, 0, *(h if h < size else 0 for h, size in zip(halo, image.shape[2:], strict=True))]
    chunks = [image.chunks[0], (image.shape[1],)] + [
        ensure_minimum_chunksize(h, sizes) if h < sum(sizes) else (sum(sizes),)
        for h, sizes in zip(halo, spatial, strict=True)
    ]
    grid = _Grid([list(itertools.accumulate(sizes, initial=0)) for sizes in chunks], depths)
    each_chunk = partial(da.map_blocks, chunks=tuple(chunks), dtype=image.dtype, meta=image._meta)

    def overlapping(array: Array) -> Any:
        alike = da.asarray(array).rechunk([chunks[0], -1, *chunks[2:]])
        return overlap(alike, dict(enumerate(depths)), "none")

    if store is None:
        pixels = overlapping(image)
    else:
        pixels = each_chunk(partial(_read, store, call.layout, grid))
    beside = {name: overlapping(array) for name, array in call.arrays.items() if name != "image"}
    # Dask already runs a chunk on each core.
    where = call.options.backend, call.options.threads or 1
    worker = _Worker(call.request, measurements, grid, ("image", *beside), call.dtype, *where)
    typed = {"dtype": call.dtype, "meta": image._meta.astype(call.dtype)}
    result = each_chunk(worker.denoise, pixels, *beside.values(), **typed)
    return Outcome(call.layout.unplanar(result), measurements)


def _joined(chunks: Chunks, halo: list[int]) -> Chunks:
    """Join neighbours in pairs, each time along the axis with the most halo for its length."""
    while math.prod(map(max, chunks)) < LEAST_PIXELS:
        axes = [axis for axis, sizes in enumerate(chunks) if len(sizes) > 1]
        if not axes:
            break
        axis = max(axes, key=lambda axis: halo[axis] / max(chunks[axis]))
        sizes = chunks[axis]
        chunks[axis] = tuple(sum(sizes[i : i + 2]) for i in range(0, len(sizes), 2))
    return chunks


def _read(store: Any, layout: Layout, grid: _Grid, block_id: Position = ()) -> np.ndarray:
    spans = dict(zip(layout.axes, grid.with_halo(block_id), strict=True))
    index = tuple(slice(spans[axis].start, spans[axis].stop) for axis in range(store.ndim))
    return layout.planar(store[index])


@dataclass(frozen=True)
class _Worker:
    """What a worker is sent. It picks its own back end, so those with and without GPUs can mix."""

    request: Request
    measurements: np.ndarray
    grid: _Grid
    names: tuple[str, ...]
    dtype: np.dtype
    backend: str
    threads: int

    def denoise(self, *chunks: Array, block_id: Position = ()) -> Array:
        arrays, own = dict(zip(self.names, chunks, strict=True)), self.grid.own(block_id)
        starts = [span.start for span in self.grid.with_halo(block_id)]
        rows = self.measurements[list(own[0]) if len(self.measurements) > 1 else [0]]
        # Any lazy array of floats may hold NaN, but most chunks do not.
        rows["holes"] = rows["holes"].any() and has_holes(arrays, check_finite=True)

        if rows["mosaic"][0]:
            arrays = {name: a[..., starts[3] % 2 :, starts[4] % 2 :] for name, a in arrays.items()}
            starts[3:] = (start + start % 2 for start in starts[3:])

        image = arrays["image"]
        backend = backends.select(self.backend, self.threads, device_of(image))
        origin, first = (starts[2], starts[3], starts[4]), own[2].start - starts[2]
        result = library_of(image).empty_like(image[:, :, : len(own[2])], self.dtype)
        fill(result, arrays, self.request, rows, backend, origin=origin, first=first)
        starts[2] = own[2].start
        spans = zip(own, starts, strict=True)
        return result[tuple(slice(span.start - at, span.stop - at) for span, at in spans)]
