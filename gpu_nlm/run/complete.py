"""The way of one call, once its arrays are borrowed: measure, look up, run, hand back."""

import logging
from typing import Any, NamedTuple

import numpy as np

from ..arrays import borrowing
from ..arrays.memory import library_of
from ..backends.interface import Array, Backend
from ..plan import planner
from . import execute
from .call import Call
from .measure import measure

_log = logging.getLogger("gpu_nlm")


class Outcome(NamedTuple):
    result: Any
    """In the caller's library."""
    measurements: np.ndarray


def complete(call: Call, backend: Backend, out: Any = None) -> Outcome:
    """This belongs within `callers_stream(call.original)`."""
    target = None if out is None else borrowing.borrow_output(out, call.original, call.image)
    measurements = measure(call)
    result = denoised(call, measurements, backend, target)
    if out is None:
        return Outcome(borrowing.hand_back(result, call.original), measurements)
    return Outcome(borrowing.finish_output(out, result, call.original), measurements)


def denoised(
    call: Call, measurements: np.ndarray, backend: Backend, out: Array | None = None
) -> Array:
    """Into `out`, or into a new array with the image's library and memory order."""
    groups = planner.look_up(call.request, measurements)
    if _log.isEnabledFor(logging.DEBUG):
        for group in groups:
            _log.debug("%s", group.describe(backend))

    result = library_of(call.image).empty_like(call.image) if out is None else out
    target, arrays, in_place = call.layout.planar(result), call.arrays, False
    if out is not None:
        arrays, in_place = execute.apart_from(target, arrays)
    execute.run(groups, arrays, target, backend, in_place=in_place, progress=call.progress)
    return result
