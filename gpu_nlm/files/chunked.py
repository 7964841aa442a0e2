"""Measures a stored array, or filters it into another a few blocks at a time."""

import ctypes
import itertools
import math
import platform
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from PIL import Image

from ..arrays import layout, names
from ..arrays.stored import OnDisk, StoredArray
from ..backends.actions import Radii
from ..io.conventions import Coding
from ..plan.measurements import Measurements
from ..plan.method import Request
from ..plan.options import Options
from ..run.blocks import Block
from ..run.call import Call, borrow_call
from ..run.chunks import filter_chunk, halo_for
from ..run.engine import Engine
from ..run.measure import measure
from ..run.recoding import complex_parts
from . import preview
from .checkpoints import Checkpoint
from .coded import Decoded, Encoded, Parted
from .description import Description, describe
from .task import Task
from .workers import Workers, result_of

LEAST_PIXELS = 2**20
"""Smaller chunks are joined, so that less time goes into reading their neighbours."""
M_ARENA_MAX = -8
"""From glibc's malloc.h."""


class Stored(NamedTuple):
    """An array on disk, with what is known of its layout."""

    array: OnDisk
    chunks: tuple[int, ...]
    """What is written at once, so that no two workers write to one file."""
    letters: str | None
    """As from `names.letters_for`. An axis among the options overrides them."""
    coding: Coding


class Done(NamedTuple):
    description: Description
    changed: bool
    preview: Image.Image | None


@dataclass(frozen=True)
class Piece:
    """All that a worker needs to filter blocks of one call. The arrays are planar."""

    source: StoredArray
    target: StoredArray
    request: Request
    measurements: Measurements
    dtype: np.dtype
    halo: Radii


def denoise(task: Task, source: Stored, target: OnDisk, checkpoint: Checkpoint, name: str) -> Done:
    """`name` tells this array's blocks from others in the checkpoint."""
    options, measured, done, sheet = task.settings.options, [], 0, None

    def finished(label: str, piece: Piece, block: Block, future: Future[None] | None) -> None:
        nonlocal done
        if future:
            result_of(future)
            checkpoint.add(f"{label} {block.ranges}")
        done += block.pixels * piece.source.shape[1]
        task.on_progress(done, math.prod(piece.source.store.shape))

    def missing(label: str, piece: Piece, blocks: Iterator[Block]) -> Iterator[Block]:
        for block in blocks:
            if f"{label} {block.ranges}" in checkpoint:
                finished(label, piece, block, None)
            else:
                yield block

    for number, call in enumerate(calls_for(source, options)):
        measured.append(measure(call))
        image, halo = cast(StoredArray, call.arrays["image"]), halo_for(call.request, measured[-1])
        written = replace(image, store=_writer(image.store, target))
        piece = Piece(image, written, call.request, measured[-1], call.dtype, halo)
        if task.wants_preview and not sheet:
            sheet = _preview(piece, task.engine)
        spans, label = _spans(image, halo), f"{name} {number}"
        workers = Workers(options, task.settings.resources, math.prod(map(len, spans)))
        blocks = missing(label, piece, map(Block, itertools.product(*spans)))
        workers.each(partial(_filter, piece), blocks, partial(finished, label, piece))
    has_noise = any(some.noise["sigma"].any() for some in measured)
    changed = options.strength > 0 and (has_noise or bool(options.h) or options.remove_outliers)
    return Done(describe(call, measured), changed, sheet)


def calls_for(source: Stored, options: Options) -> Iterator[Call]:
    """One for each place on the outer axes, since a block takes one axis of independent images."""
    array, chunks = source.array, source.chunks
    if not source.coding.is_plain:
        is_bytes = array.dtype == np.uint8 and source.coding.scale == (1, 0)
        white = options.data_range or (255 if is_bytes else None)
        options = replace(options, dtype=None, check_finite=True, data_range=white)
        array = Decoded(array, source.coding)
    shape = array.shape
    if options.names_axes or not source.letters:
        outer = []
        if isinstance(batch := options.batch_axis, tuple):
            outer = sorted(axis % len(shape) for axis in batch[:-1])
            options = _without_axes(options, batch, len(shape))
    else:
        outer = _outer_axes(source.letters, shape)
        letters = "".join(x for axis, x in enumerate(source.letters) if axis not in outer)
        options = replace(options, **names.settled(letters, options.axes))
        if isinstance(options.batch_axis, tuple):  # Such as a second axis of channels.
            raise ValueError(f"Its axes, {source.letters}, leave several for the batch. Name them.")
    if array.dtype.kind == "c":
        inner = [axis for axis in range(len(shape)) if axis not in outer]
        parts = complex_parts(tuple(shape[axis] for axis in inner), options)
        channel = None if parts.channel is None else inner[parts.channel]
        array, options = Parted(array, replace(parts, channel=channel)), parts.options
        chunks = array.doubled(chunks)
    for place in np.ndindex(*(shape[axis] for axis in outer)):
        fixed = dict(zip(outer, place, strict=True))
        yield borrow_call(StoredArray.of(array, chunks, fixed), options)


def share_one_heap() -> None:
    """glibc gives each thread a heap, where freed chunks pile up. Call this before any starts."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)


def _writer(view: OnDisk, target: OnDisk) -> OnDisk:
    """What takes results in the form in which `view` shows the source."""
    if isinstance(view, Parted):
        return Parted(_writer(view.store, target), view.parts)
    return Encoded(target, view) if isinstance(view, Decoded) else target


def _preview(piece: Piece, engine: Engine) -> Image.Image:
    """From the middle of the array."""
    items, _, *sizes = piece.source.shape
    sides = zip((items, *sizes), (1, 1, 2 * preview.SIDE, 2 * preview.SIDE), strict=True)
    block = Block(tuple(range(max(n - most, 0) // 2, min((n + most) // 2, n)) for n, most in sides))
    item, _, rows, columns = block.ranges
    measured = piece.measurements.of_items([item.start if len(piece.measurements) > 1 else 0])
    both = piece.source[block.slices()].compute(), _filtered(piece, block, engine)
    return preview.draw(*both, measured, corner=(rows.start, columns.start))


def _filter(piece: Piece, block: Block, engine: Engine) -> None:
    piece.target[block.slices()].write(_filtered(piece, block, engine))


def _filtered(piece: Piece, block: Block, engine: Engine) -> np.ndarray:
    outer = block.grown(piece.halo, piece.source.shape)
    arrays = {"image": piece.source[outer.slices()].compute()}
    own, channels = block.ranges, range(piece.source.shape[1])
    return filter_chunk(
        arrays,
        [own[0], channels, *own[1:]],
        [part.start or 0 for part in outer.slices()],
        piece.request,
        piece.measurements,
        piece.dtype,
        engine.backend(),
    )


def _spans(image: StoredArray, halo: Radii) -> list[list[range]]:
    """The blocks' ranges of items, z, y and x. Chunks are joined where there is most halo."""
    (items, _, *sizes), (each, _, *sides) = image.shape, image.chunk_shape
    sizes, sides, halos = [items, *sizes], [each, *sides], [0, *halo]
    while math.prod(map(min, sides, sizes)) < LEAST_PIXELS:
        if not (axes := [axis for axis in (3, 2, 1, 0) if sides[axis] < sizes[axis]]):
            break
        sides[max(axes, key=lambda axis: halos[axis] / sides[axis])] *= 2
    return [
        [range(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(sizes, sides, strict=True)
    ]


def _outer_axes(letters: str, shape: tuple[int, ...]) -> list[int]:
    single = [axis for axis, x in enumerate(letters) if shape[axis] == 1 and x in "QTZC"]
    is_volume = any(x == "Z" and axis not in single for axis, x in enumerate(letters))
    apart = [
        a for a, x in enumerate(letters) if a not in single and x in ("QT" if is_volume else "Q")
    ]
    return sorted(single + sorted(apart, key=lambda axis: shape[axis])[:-1])


def _without_axes(options: Options, batch: tuple[int, ...], count: int) -> Options:
    """With the last batch axis alone, and all axes counted among those that are left."""
    layout.of_image((5,) * count, *options.axes)  # Refuses axes that clash or do not exist.
    left = [axis for axis in range(count) if axis not in {a % count for a in batch[:-1]}]

    def moved(axis: int) -> int:
        return left.index(axis % count)

    channel, time = options.channel_axis, options.time_axis
    return replace(
        options,
        batch_axis=moved(batch[-1]),
        channel_axis=moved(channel) if isinstance(channel, int) else channel,
        time_axis=None if time is None else moved(time),
    )
