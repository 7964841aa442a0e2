"""The launches that follow motion: the guide is halved three times, and then searched."""

import math
from typing import TYPE_CHECKING

import numpy as np

from .. import motion
from ..actions import MotionCompensate
from ..interface import Array, Frames, Place
from . import arguments, launches
from .arguments import HALVING, SHAPE, channels_of, struct

if TYPE_CHECKING:
    from . import Cuda

KERNELS = [launches.HALVE.kernel] * (motion.LEVELS - 1) + [launches.for_compensation().kernel]


def motion_compensate(
    cuda: "Cuda", action: MotionCompensate, parameters: np.ndarray, place: Place, clip: Frames
) -> Array:
    items, channels, depth, height, width = clip.values.shape
    _, top, left = place.origin
    levels, extents = [clip.guide], [(height, width, top, left)]
    while len(levels) < motion.LEVELS:
        rows, columns, y, x = extents[-1]
        levels.append(_halved(cuda, levels[-1], y, x))
        extents.append((motion.halved(y, rows), motion.halved(x, columns), y // 2, x // 2))

    shape, table = (items, len(clip.wanted), height, width), arguments.numbers(parameters)
    fields = (*shape, depth, clip.wanted.start, action.frames, *map(channels_of, clip[:3]))
    result = cuda.empty((items, channels + 1, *shape[1:]), np.float32)
    cuda.launch(
        launches.for_compensation(),
        (*shape[:2], height + top % motion.TILE, width + left % motion.TILE),
        arguments.compensation(fields, extents),
        None if table.rows is None else cuda.bytes_of(table.rows),
        table.common,
        *levels,
        *clip[1:4],
        result,
    )
    return result


def _halved(cuda: "Cuda", planes: Array, top: int, left: int) -> Array:
    *outer, height, width = planes.shape
    shape = (math.prod(outer), 1, motion.halved(top, height), motion.halved(left, width))
    half = cuda.empty((*outer, *shape[2:]), np.float32)
    source = struct(HALVING, *shape[:2], height, width, top % 2, left % 2)
    cuda.launch(launches.HALVE, shape, struct(SHAPE, *shape), source, planes, half)
    return half
