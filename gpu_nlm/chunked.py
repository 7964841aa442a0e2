"""Denoises a Dask array lazily, chunk by overlapping chunk."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from . import backends
from .backends.interface import Array
from .job import Job
from .layout import PLANAR, Layout
from .methods.presets import WHOLE_IMAGE
from .options import Options
from .runner import run
from .sampling import on_device
from .task import Task

LEAST_PIXELS = 2**20
"""Smaller chunks of a store are joined, so that less time goes into reading their neighbours."""

Chunks = list[tuple[int, ...]]
Place = tuple[int, ...]


@dataclass(frozen=True)
class _Grid:
    """For each planar axis, where the chunks start and end, and how far they overlap."""

    edges: list[list[int]]
    depths: list[int]

    def own(self, place: Place) -> list[range]:
        return [range(edges[i], edges[i + 1]) for edges, i in zip(self.edges, place, strict=True)]

    def with_halo(self, place: Place) -> list[range]:
        return [
            range(max(span.start - depth, 0), min(span.stop + depth, edges[-1]))
            for span, depth, edges in zip(self.own(place), self.depths, self.edges, strict=True)
        ]


def lazily(task: Task, options: Options, store: Any = None) -> Any:
    """The jobs were settled on the whole array, so chunks filter alike and show no seams.

    `store` is the array on disk that the image comes from. Each chunk then reads its own halo.
    Otherwise Dask holds a chunk until its neighbours are done: a whole cross-section of the array.
    """
    import dask.array as da
    from dask.array.overlap import ensure_minimum_chunksize, overlap

    halo = [max(job.halo[axis] for job in task.jobs) for axis in range(3)]
    if max(halo) >= WHOLE_IMAGE:
        raise ValueError('search="tree" looks at the whole image, so it cannot work on chunks.')

    image = task.inputs.image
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
        pixels = each_chunk(partial(_read, store, task.layout, grid), token="read")
    beside = [array if array is None else overlapping(array) for array in task.beside]
    # Dask already runs a chunk on each core.
    denoise = partial(_denoise, task.jobs, grid, options.backend, options.threads or 1)
    return task.layout.unplanar(each_chunk(denoise, pixels, *beside, token="denoise"))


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


def _read(store: Any, layout: Layout, grid: _Grid, block_id: Place = ()) -> np.ndarray:
    spans = dict(zip(layout.axes, grid.with_halo(block_id), strict=True))
    index = tuple(slice(spans[axis].start, spans[axis].stop) for axis in range(store.ndim))
    return layout.planar(store[index])


def _denoise(
    jobs: list[Job], grid: _Grid, backend: str, threads: int, image: Array, *beside: Array | None,
    block_id: Place = (),
) -> Array:  # fmt: skip
    """What a worker runs. It picks its own back end, so workers with and without GPUs can mix."""
    own, starts = grid.own(block_id), [span.start for span in grid.with_halo(block_id)]
    mine = [
        replace(job, items=range(first - starts[0], last - starts[0]))
        for job in jobs
        if (first := max(job.items.start, own[0].start))
        < (last := min(job.items.stop, own[0].stop))
    ]
    task = Task(image, PLANAR, beside, mine, origin=(starts[2], starts[3], starts[4]))
    device = image.device.id if on_device(image) else None
    result = run(task, backends.select(backend, threads, device))
    return result[
        tuple(slice(s.start - at, s.stop - at) for s, at in zip(own, starts, strict=True))
    ]
