"""Denoises a Dask array lazily, chunk by overlapping chunk."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from . import backends
from .backends.interface import Radii
from .job import Job
from .layout import PLANAR
from .methods.presets import WHOLE_IMAGE
from .options import Options
from .runner import run
from .sampling import on_device
from .task import Task


def lazily(task: Task, options: Options) -> Any:
    """The jobs were settled on the whole array, so chunks filter alike and show no seams."""
    import dask.array as da
    from dask.array.overlap import ensure_minimum_chunksize, overlap

    halo = [max(job.halo[axis] for job in task.jobs) for axis in range(3)]
    if max(halo) >= WHOLE_IMAGE:
        raise ValueError('search="tree" looks at the whole image, so it cannot work on chunks.')

    # Dask takes a halo from the next chunk only, so no chunk may be smaller than it.
    image = task.inputs.image
    depths = [0, 0, *(h if h < size else 0 for h, size in zip(halo, image.shape[2:], strict=True))]
    chunks = [image.chunks[0], -1] + [
        ensure_minimum_chunksize(h, sizes) if h < sum(sizes) else (sum(sizes),)
        for h, sizes in zip(halo, image.chunks[2:], strict=True)
    ]
    arrays = [
        a if a is None else overlap(da.asarray(a).rechunk(chunks), dict(enumerate(depths)), "none")
        for a in task.inputs
    ]
    chunks[1] = (image.shape[1],)
    edges = [list(itertools.accumulate(sizes, initial=0)) for sizes in chunks]
    result = da.map_blocks(
        _Chunk(task.jobs, edges, depths, options.backend, options.threads), *arrays,
        chunks=tuple(chunks), dtype=image.dtype, meta=image._meta, token="denoise",
    )  # fmt: skip
    return task.layout.unplanar(result)


class _Chunk:
    """What a worker runs. It picks its own back end, so workers with and without GPUs can mix."""

    def __init__(
        self,
        jobs: list[Job],
        edges: list[list[int]],
        depths: list[int],
        backend: str,
        threads: int | None,
    ) -> None:
        self.jobs, self.edges, self.depths = jobs, edges, depths
        # Dask already runs a chunk on each core.
        self.backend, self.threads = backend, threads or 1

    def __call__(self, image: Any, *beside: Any, block_id: tuple[int, ...] = ()) -> Any:
        own = [range(edges[i], edges[i + 1]) for edges, i in zip(self.edges, block_id, strict=True)]
        starts = [max(span.start - depth, 0) for span, depth in zip(own, self.depths, strict=True)]
        jobs = [
            replace(job, items=range(first - starts[0], last - starts[0]))
            for job in self.jobs
            if (first := max(job.items.start, own[0].start))
            < (last := min(job.items.stop, own[0].stop))
        ]
        origin: Radii = (starts[2], starts[3], starts[4])
        backend = backends.select(
            self.backend, self.threads, image.device.id if on_device(image) else None
        )
        result = run(Task(image, PLANAR, beside, jobs, origin=origin), backend)
        return result[
            tuple(np.s_[s.start - at : s.stop - at] for s, at in zip(own, starts, strict=True))
        ]
