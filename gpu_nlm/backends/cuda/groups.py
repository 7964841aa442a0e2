"""The two launches of the group step. kernels/groups.cu explains the sizes."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from .. import groups as definition
from ..actions import ROUNDING
from ..groups import GROUP_PARAMETERS, Groups
from ..interface import Array, Estimates, Place
from .arguments import COMMON_CHANNELS, SHAPE, struct
from .launches import PLAIN_TILE, Launch, options_for

if TYPE_CHECKING:
    from . import Cuda

SUM_PLANES = 4
"""What the two sums of 64 bits take, for each channel."""

GROUPING = np.dtype(
    [
        *SHAPE.descr,
        *((name, "i4") for name in ("channels", "compared", "stride")),
        *((name, "i4", 2) for name in ("first", "references")),
        ("by_item", "i4"),
        ("far", "f4"),
        ("rounding", "f4"),
        ("taper", "f4", 12),
    ]
)
COMMON = np.dtype([("of_channel", [(name, "f4") for name in GROUP_PARAMETERS], COMMON_CHANNELS)])


@functools.cache
def launches_for(groups: Groups) -> tuple[Launch, Launch]:
    size, count, side = groups.size, groups.count, 2 * groups.radius + 1
    threads = 4 * count
    floats = {n: f"{v}f" for n, v in vars(definition).items() if isinstance(v, float)}
    searching = (side + size - 1) ** 2 + side**2
    solving = 2 * count * (size**2 + 1) + 2 * count * (count + 1) + count
    shared = 4 * (3 * count + threads // 32 + size + max(searching, solving))
    options = options_for(**floats, SIZE=size, MEMBERS=count, RADIUS=groups.radius)
    solve = Launch("groups.cu", "solve_groups", (), options, (1, 1), threads, shared)

    shared = 4 * (PLAIN_TILE[0] + size - 1) * (2 * PLAIN_TILE[1] + size - 1)
    options = options_for(**floats, SIZE=size)
    return solve, Launch("group_means.cu", "group_means", (), options, shared_bytes=shared)


def refine(
    cuda: "Cuda", groups: Groups, parameters: np.ndarray, place: Place, planes: Estimates
) -> Array:
    items, channels, depth, height, width = planes.values.shape
    first, references = zip(*map(groups.grid, place.origin[1:], (height, width)), strict=True)
    taper = (*groups.taper().tolist(), *[0.0] * (12 - groups.size))
    sizes = items, depth, height, width, channels, groups.compared, groups.stride
    by_item = len(parameters) > 1
    grouping = struct(GROUPING, *sizes, first, references, by_item, groups.far, ROUNDING, taper)

    table, common = None, np.zeros(1, COMMON)
    if by_item or channels > COMMON_CHANNELS:
        table = cuda.bytes_of(parameters.astype(np.float32))
    else:
        common.view(np.float32)[: parameters.size] = parameters.ravel()
    given, (solve, means) = (grouping, table, common), launches_for(groups)

    sums = cuda.xp.zeros((*planes.values.shape, 2), np.int64)
    result = cuda.empty(planes.values.shape, np.float32)
    cuda.launch(solve, (items, depth, *references), *given, *planes, sums)
    shape = items * channels, depth, height, width
    cuda.launch(means, shape, *given, sums, planes.values, planes.change, result)
    return result
