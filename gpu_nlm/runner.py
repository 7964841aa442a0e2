"""Takes a task through a back end, block by block."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from . import blocks, planes
from .backends.interface import Array, Backend, Radii, Tick
from .blocks import Block
from .interop import library_of
from .job import Inputs, Job
from .task import Task


def run(task: Task, backend: Backend, out: Array | None = None) -> Array:
    """Denoise into `out`, or into a new array like the image."""
    xp = library_of(task.image)
    if out is None:
        out = xp.empty_like(task.image)
    target = task.layout.planar(out)

    def overlaps(source: Array) -> bool:
        return isinstance(source, xp.ndarray) and bool(xp.may_share_memory(source, target))

    # Writing over an input is safe if each block waits for its neighbours to be read. That
    # reasoning holds only where the two are laid out alike.
    inputs = Inputs._make(
        a.copy() if a is not None and overlaps(a) and _placement(a) != _placement(target) else a
        for a in task.inputs
    )
    total, done = target.size // target.shape[1], 0

    def advance(pixels: float) -> None:
        if task.progress:
            task.progress(done + int(pixels), total)

    with backend.active(), np.errstate(over="ignore", invalid="ignore", under="ignore"):
        for job in task.jobs:
            whole = Block((job.items, *map(range, target.shape[2:])))
            if job.methods:
                in_place = any(map(overlaps, inputs))
                _run_job(job, backend, whole, inputs, task.origin, target, in_place, advance)
            else:
                target[whole.index()] = inputs.image[whole.index()]
            done += whole.pixels
            advance(0)
    return out


def _run_job(
    job: Job, backend: Backend, whole: Block, inputs: Inputs, origin: Radii, target: Array,
    in_place: bool, advance: Callable[[float], None],
) -> None:  # fmt: skip
    """Filter block by block, with smaller blocks whenever memory runs out."""
    shape, halo, each = target.shape, job.halo, job.bytes_per_pixel(backend, inputs)
    waiting = deque(blocks.split(whole, halo, shape, backend.budget(each * whole.pixels) // each))
    unwritten: dict[Block, Array] = {}
    done = 0

    def tick(share: float) -> None:
        advance(done + share * waiting[0].pixels)

    while waiting:
        try:
            tick(0)
            unwritten[waiting[0]] = _filter(job, backend, waiting[0], inputs, origin, tick)
        except MemoryError:
            most = waiting[0].grown(halo, shape).pixels // 2
            parts = [part for block in waiting for part in blocks.split(block, halo, shape, most)]
            if len(parts) == len(waiting):
                raise
            waiting = deque(parts)
            continue
        done += waiting.popleft().pixels
        for block in list(unwritten):
            if not (in_place and any(map(block.grown(halo, shape).meets, waiting))):
                backend.store(target[block.index()], unwritten.pop(block))


def _filter(
    job: Job, backend: Backend, block: Block, inputs: Inputs, origin: Radii, tick: Tick
) -> Array:
    outer = block.grown(job.halo, inputs.image.shape)
    fetched = Inputs._make(a if a is None else backend.fetch(a[outer.index()]) for a in inputs)
    z, y, x = (start + span.start for start, span in zip(origin, outer.ranges[1:], strict=True))
    change = job.change(backend, fetched, (z, y, x), tick)
    inner = block.index(outer)
    return planes.add_change(backend, fetched.image[inner], change[inner], job.unit)


def _placement(array: Array) -> tuple[Any, ...]:
    pointer = array.ctypes.data if isinstance(array, np.ndarray) else array.data.ptr
    return pointer, array.shape, array.strides, array.dtype
