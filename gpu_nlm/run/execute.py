"""Runs plans on a back end, block by block."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import memory
from ..backends.actions import Radii
from ..backends.interface import Array, Backend, Place
from ..plan.steps import Group
from . import blocks
from .blocks import Block
from .progress import Progress
from .steps import Arrays, between, run_steps


class Region(NamedTuple):
    """How the arrays and the target lie, within the whole image and to each other."""

    origin: Radii = (0, 0, 0)
    """Where the arrays start, if they are a chunk of a larger image."""
    first_slice: int = 0
    """The target may have just some of their slices, from this one on."""
    in_place: bool = False
    """The target coincides with one of them."""


WHOLE = Region()


def run_in_blocks(
    groups: Sequence[Group],
    arrays: Arrays,
    target: Array,
    backend: Backend,
    region: Region = WHOLE,
    progress: Progress | None = None,
) -> None:
    """Fill in the planar `target`, at once if it fits, and with smaller blocks whenever not."""
    origin, first, in_place = region
    owned = backend.owns(target)
    total = arrays["image"].size // target.shape[1]
    with backend.active():
        staged = None if owned and not in_place else target.dtype
        each = bytes_per_pixel(groups, arrays, staged, backend)
        most = min(backend.budget(each * total) // each, blocks.MOST_PIXELS)
        # In place, nothing may be stored that a second attempt would read.
        place = Place(None, origin, (first, 0, 0))
        at_once = owned and total <= most and not (in_place and len(groups) > 1)
        if at_once and not progress:
            try:
                fetched = {name: backend.fetch(array) for name, array in arrays.items()}
                for group in groups:
                    run_steps(group, fetched, target, backend, place)
                return
            except MemoryError:
                fetched, most = {}, total // 2
        _run_blocks(groups, arrays, target, backend, most, in_place, place, progress)


def _run_blocks(
    groups: Sequence[Group],
    arrays: Arrays,
    target: Array,
    backend: Backend,
    most_pixels: int,
    in_place: bool,
    place: Place,
    progress: Progress | None,
) -> None:
    shape, halo = arrays["image"].shape, halo_of(groups)
    slices = range(place.corner[0], place.corner[0] + target.shape[2])
    whole = Block((range(shape[0]), slices, *map(range, shape[3:])))
    # Frames that are only searched hold few planes, so a clip is cut between its frames first.
    costly = (0, *halo[1:]) if any(group.plan.searched for group in groups) else halo
    waiting, done = deque(blocks.split(whole, costly, shape, most_pixels)), 0

    def tick(share: float) -> None:
        if progress:
            progress(done + int(share * waiting[0].pixels), whole.pixels)

    def filtered(block: Block) -> Array | None:
        """The block's result, unless it could be stored straight into the target."""
        outer, part = block.grown(halo, shape), target[block.slices(whole)]
        fetched = {name: backend.fetch(array[outer.slices()]) for name, array in arrays.items()}
        direct = backend.owns(target) and not in_place
        if not direct:
            part = backend.empty_like(fetched["image"][block.slices(outer)], target.dtype)
        within, start = _place(block, outer, place.origin), 0.0
        for own in filter(None, (group.within(block.ranges[0]) for group in groups)):
            end = 1.0 if own.items is None else start + len(own.items) / len(part)
            run_steps(own, fetched, part, backend, within, between(tick, start, end))
            start = end
        return None if direct else part

    unwritten: dict[Block, Array] = {}
    while waiting:
        try:
            tick(0)
            unwritten[waiting[0]] = filtered(waiting[0])
        except MemoryError:
            most = waiting[0].grown(costly, shape).pixels // 2
            parts = [part for big in waiting for part in blocks.split(big, costly, shape, most)]
            if len(parts) == len(waiting):
                raise
            waiting = deque(parts)
            continue
        done += waiting.popleft().pixels
        # In place, a result waits until no block is left that would read the pixels under it.
        for block in list(unwritten):
            if unwritten[block] is None:
                del unwritten[block]
            elif not (in_place and any(map(block.grown(halo, shape).meets, waiting))):
                backend.deliver(target[block.slices(whole)], unwritten.pop(block))
    if progress:
        progress(done, done)


def halo_of(groups: Sequence[Group]) -> Radii:
    z, y, x = map(max, (0, 0, 0), *(group.plan.halo for group in groups))
    return z, y, x


def bytes_per_pixel(
    groups: Sequence[Group], arrays: Arrays, staged: np.dtype | None, backend: Backend
) -> int:
    """What a block takes beyond the arrays it is cut from. `staged` is for a copy of the result."""
    planes = max(group.plan.peak_planes(backend) for group in groups)
    held = planes * np.dtype(backend.real).itemsize
    for array in arrays.values():
        if not backend.owns(array):
            held += array.shape[1] * backend.held_as(array.dtype).itemsize
    if staged is not None:
        held += arrays["image"].shape[1] * backend.held_as(staged).itemsize
    return max(held, 1)


def apart_from(target: Array, arrays: Arrays) -> tuple[Arrays, Region]:
    """The arrays, with copies of those that writing would spoil, and whether it is in place."""
    shared = [name for name, array in arrays.items() if memory.overlap(array, target)]
    copies = {n: arrays[n].copy() for n in shared if not memory.coincide(arrays[n], target)}
    return arrays | copies, Region(in_place=len(shared) > len(copies))


def _place(block: Block, outer: Block, origin: Radii) -> Place:
    (_, z, y, x), (_, z0, y0, x0) = block.ranges, outer.ranges
    start = (origin[0] + z0.start, origin[1] + y0.start, origin[2] + x0.start)
    return Place(None, start, (z.start - z0.start, y.start - y0.start, x.start - x0.start))
