"""The kernels that look at the pixels and answer to the host. Each call here waits once."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..interface import Array
from ..statistics import TILE, Survey, SurveyResult, tables
from . import launches
from .arguments import SURVEYING, WALK, channels_of, is_wide, memory_order, strides_of, struct

if TYPE_CHECKING:
    from . import Cuda

MOST_BLOCKS = 512
"""For finding extremes: enough to fill any GPU's memory bus, and few results to bring back."""
THREADS = math.prod(launches.PLAIN_TILE)
BYTES_A_BLOCK = 16 * THREADS // launches.LANES


def survey(
    cuda: "Cuda",
    survey: Survey,
    places: np.ndarray,
    pixels: Array,
    mask: Array | None,
    finite: bool,
) -> SurveyResult:
    shape = (len(pixels), len(places), pixels.shape[1])
    of_tiles, blocks = math.prod(shape) * TILE.itemsize, _blocks(pixels) if finite else 0
    answers = cuda.empty((of_tiles + blocks * BYTES_A_BLOCK,), np.uint8)
    sizes = len(places), pixels.shape[1], channels_of(mask), survey.tall, survey.wide
    cuda.launch(
        launches.for_survey(pixels.dtype, None if mask is None else mask.dtype),
        (len(pixels) * len(places), 1, 1, 1),
        struct(SURVEYING, *sizes, strides_of(pixels), strides_of(mask)),
        cuda.bytes_of(tables(survey).astype(np.float32)),
        cuda.bytes_of(places),
        pixels,
        mask,
        answers,
    )
    if finite:
        _find_extremes(cuda, pixels, answers[of_tiles:])
    tiles, ends = np.split(answers.get(), [of_tiles])
    return SurveyResult(tiles.view(TILE).reshape(shape), bool(np.isfinite(ends.view(float)).all()))


def extremes(cuda: "Cuda", pixels: Array) -> tuple[float, float]:
    """The least and greatest of a planar array's values. Both are NaN if any is."""
    with cuda.active():
        answers = cuda.empty((_blocks(pixels) * BYTES_A_BLOCK,), np.uint8)
        _find_extremes(cuda, pixels, answers)
        ends = answers.get().view(float)
    return float(ends.min()), float(ends.max())


def _blocks(pixels: Array) -> int:
    return min(math.ceil(pixels.size / (16 * THREADS)), MOST_BLOCKS)


def _find_extremes(cuda: "Cuda", pixels: Array, answers: Array) -> None:
    # An axis that continues the one before joins it, so contiguous pixels need no division.
    axes = [(1, 0)] * 5
    for axis in memory_order(pixels):
        size, stride = pixels.shape[axis], pixels.strides[axis]
        if size > 1 and stride:
            axes.append((size * axes.pop()[0] if axes[-1][1] == size * stride else size, stride))
    sizes, strides = zip(*axes[-5:], strict=True)
    blocks = _blocks(pixels)
    walk = struct(WALK, sizes, math.prod(sizes), blocks * THREADS, (strides,))
    launch = launches.for_extremes(pixels.dtype, "float64" if is_wide(pixels.dtype) else "float32")
    cuda.launch(launch, (blocks, 1, 1, 1), walk, pixels, answers)
