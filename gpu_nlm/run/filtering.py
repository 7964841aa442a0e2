"""Filters planar arrays whose noise is known: looks up their plans, and runs them."""

import logging

from ..arrays.memory import library_of
from ..backends.interface import Array, Backend
from ..plan import fusing, planner
from ..plan.measurements import Measurements
from ..plan.method import Request
from ..plan.steps import Group
from . import execute, mosaics
from .execute import WHOLE, Region
from .progress import Progress
from .steps import Arrays

_log = logging.getLogger("gpu_nlm")


def groups_for(request: Request, measured: Measurements) -> tuple[Group, ...]:
    return planner.look_up(
        mosaics.request_for(request) if measured.is_mosaic else request, measured
    )


def filter_planar(
    arrays: Arrays,
    target: Array,
    request: Request,
    measured: Measurements,
    backend: Backend,
    region: Region = WHOLE,
    progress: Progress | None = None,
) -> None:
    """A mosaic's origin is even on y and x."""
    groups = groups_for(request, measured)
    if backend.fuses:
        groups = tuple(map(fusing.fused, groups))
    if _log.isEnabledFor(logging.DEBUG):
        for group in groups:
            _log.debug("%s", group.describe(backend))
    if not measured.is_mosaic:
        return execute.run_in_blocks(groups, arrays, target, backend, region, progress)
    arrays, (z, y, x) = mosaics.packed(arrays), region.origin
    items, channels, _, *sides = arrays["image"].shape
    result = library_of(target).empty((items, channels, target.shape[2], *sides), target.dtype)
    halved = Region((z, y // 2, x // 2), region.first_slice)
    execute.run_in_blocks(groups, arrays, result, backend, halved, progress)
    mosaics.unpack(result, target)
