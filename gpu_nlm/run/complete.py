"""The way of one call, once its arrays are borrowed: measure, look up, run, hand back."""

import functools
import logging
from typing import Any, NamedTuple

import numpy as np

from ..arrays import borrowing
from ..arrays.memory import library_of
from ..backends.actions import Radii
from ..backends.interface import Array, Backend
from ..plan import planner
from ..plan.method import Request
from ..plan.steps import Group
from . import execute, mosaics
from .call import Call
from .measure import measure
from .progress import Progress
from .steps import Arrays

_log = logging.getLogger("gpu_nlm")


class Outcome(NamedTuple):
    result: Any
    """In the caller's library."""
    measurements: np.ndarray


def complete(call: Call, backend: Backend, out: Any = None) -> Outcome:
    """This belongs within `callers_stream(call.original)`."""
    like, dtype = call.original, call.options.dtype
    if out is None:
        target, tensor = borrowing.new_result(like, call.image, call.dtype)
    else:
        target = borrowing.borrow_output(out, like, call.image, dtype)
    measurements = measure(call, backend)
    write(call, measurements, backend, target, may_overlap=out is not None)
    borrowing.done_with(like, call.arrays)
    if out is not None:
        return Outcome(borrowing.finish_output(out, target, like), measurements)
    result = target if tensor is None else tensor
    return Outcome(borrowing.hand_back(result, like, dtype), measurements)


def write(
    call: Call, measurements: np.ndarray, backend: Backend, result: Array, may_overlap: bool = False
) -> None:
    """Into an array with the image's axes."""
    target, arrays, in_place = call.layout.planar(result), call.arrays, False
    if may_overlap:
        arrays, in_place = execute.apart_from(target, arrays)
    fill(target, arrays, call.request, measurements, backend, in_place, progress=call.progress)


def groups_for(request: Request, measurements: np.ndarray) -> tuple[Group, ...]:
    is_mosaic = measurements["mosaic"][0]
    return planner.look_up(mosaics.request_for(request) if is_mosaic else request, measurements)


def fill(
    target: Array,
    arrays: Arrays,
    request: Request,
    measurements: np.ndarray,
    backend: Backend,
    in_place: bool = False,
    origin: Radii = (0, 0, 0),
    first: int = 0,
    progress: Progress | None = None,
) -> None:
    """The arguments are as for `execute.run`. A mosaic's `origin` is even on y and x."""
    groups = groups_for(request, measurements)
    if _log.isEnabledFor(logging.DEBUG):
        for group in groups:
            _log.debug("%s", group.describe(backend))
    run = functools.partial(execute.run, groups, backend=backend, first=first, progress=progress)
    if not measurements["mosaic"][0]:
        return run(arrays, target, in_place=in_place, origin=origin)
    arrays = mosaics.packed(arrays)
    items, channels, _, *sides = arrays["image"].shape
    result = library_of(target).empty((items, channels, target.shape[2], *sides), target.dtype)
    run(arrays, result, origin=(origin[0], origin[1] // 2, origin[2] // 2))
    mosaics.unpack(result, target)
