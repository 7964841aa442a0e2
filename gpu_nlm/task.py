"""One array's way through a back end: checked, settled, then filtered block by block."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import blocks, interop, layout, planes
from .backends import cuda
from .backends.interface import Array, Backend, Tick
from .blocks import Block
from .job import Job, settle
from .options import Options
from .progress import Progress


@dataclass(frozen=True)
class Task:
    image: Array
    """With the caller's axes."""
    layout: layout.Layout
    guide: Array | None
    """With planar axes."""
    jobs: list[Job]


def prepare(image: Any, options: Options, guide: Any = None) -> Task:
    array = interop.borrow(image, "image")
    axes = layout.of_image(array.shape, options)
    if guide is not None:
        if interop.device_of(guide) != interop.device_of(image):
            raise ValueError("guide must be on the same device as the image.")
        guide = interop.borrow(guide, "guide")
        guide = layout.of_companion("guide", guide.shape, array.shape, axes).planar(guide)
    return Task(array, axes, guide, settle(axes.planar(array), guide, options))


def run(
    task: Task, backend: Backend, out: Array | None = None, progress: Progress | None = None
) -> Array:
    """Denoise into `out`, or into a new array like the image."""
    xp = np if isinstance(task.image, np.ndarray) else cuda.cupy()
    if out is None:
        out = xp.empty_like(task.image)
    image, target = task.layout.planar(task.image), task.layout.planar(out)
    sources = [image] if task.guide is None else [image, task.guide]
    # Writing over an input is safe if each block waits for its neighbours to be read. That
    # reasoning holds only where the two are laid out alike.
    overlaps = [xp.may_share_memory(source, target) for source in sources]
    for index, source in enumerate(sources):
        if overlaps[index] and _placement(source) != _placement(target):
            sources[index], overlaps[index] = source.copy(), False

    total, done = image.size // image.shape[1], 0

    def advance(pixels: float) -> None:
        if progress:
            progress(done + int(pixels), total)

    with backend.active(), np.errstate(over="ignore", invalid="ignore"):
        for job in task.jobs:
            whole = Block((job.items, *map(range, image.shape[2:])))
            if job.nlm is None:
                target[whole.index()] = sources[0][whole.index()]
            else:
                _run_job(job, backend, whole, sources, target, any(overlaps), advance)
            done += whole.pixels
            advance(0)
    return out


def _run_job(
    job: Job, backend: Backend, whole: Block, sources: list[Array], target: Array, in_place: bool,
    advance: Callable[[float], None],
) -> None:  # fmt: skip
    """Filter block by block, with smaller blocks whenever memory runs out."""
    shape = target.shape
    each = job.bytes_per_pixel(backend, *[*sources, None][:2])
    waiting = deque(
        blocks.split(whole, job.halo, shape, backend.budget(each * whole.pixels) // each)
    )
    unwritten: dict[Block, Array] = {}
    done = 0

    def tick(share: float) -> None:
        advance(done + share * waiting[0].pixels)

    while waiting:
        try:
            tick(0)
            unwritten[waiting[0]] = _filter(job, backend, waiting[0], sources, tick)
        except MemoryError:
            most = waiting[0].grown(job.halo, shape).pixels // 2
            parts = [
                part for block in waiting for part in blocks.split(block, job.halo, shape, most)
            ]
            if len(parts) == len(waiting):
                raise
            waiting = deque(parts)
            continue
        done += waiting.popleft().pixels
        for block in list(unwritten):
            if not (in_place and any(map(block.grown(job.halo, shape).meets, waiting))):
                backend.store(target[block.index()], unwritten.pop(block))


def _filter(job: Job, backend: Backend, block: Block, sources: list[Array], tick: Tick) -> Array:
    outer = block.grown(job.halo, sources[0].shape)
    image, *guide = (backend.fetch(source[outer.index()]) for source in sources)
    change = job.change(backend, image, guide[0] if guide else None, tick)
    inner = block.index(outer)
    return planes.add_change(backend, image[inner], change[inner], job.unit)


def _placement(array: Array) -> tuple[Any, ...]:
    pointer = array.ctypes.data if isinstance(array, np.ndarray) else array.data.ptr
    return pointer, array.shape, array.strides, array.dtype
