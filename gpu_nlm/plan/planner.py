"""Looks up the plans for a call, and makes them the first time."""

import functools

import numpy as np

from . import recipes
from .method import Request, method_for, structures
from .steps import Group

CACHED_CALLS = 128
CACHED_BYTES = 2**18
"""Larger tables of measurements, of some hundreds of items, are planned anew each time."""


def look_up(request: Request, measurements: np.ndarray) -> tuple[Group, ...]:
    """Groups that cover the batch. This is a pure function, and safe across threads."""
    if measurements.nbytes > CACHED_BYTES:
        return _planned(request, measurements)
    return _cached(request, measurements.tobytes(), measurements.dtype)


@functools.lru_cache(CACHED_CALLS)
def _cached(request: Request, measurements: bytes, row_type: np.dtype) -> tuple[Group, ...]:
    return _planned(request, np.frombuffer(measurements, row_type))


@np.errstate(over="ignore", under="ignore")
def _planned(request: Request, rows: np.ndarray) -> tuple[Group, ...]:
    if len(rows) == 1:
        return (recipes.write(request, method_for(request, rows), rows),)
    alike: dict[bytes, list[int]] = {}
    for item, structure in enumerate(structures(request, rows)):
        alike.setdefault(structure.tobytes(), []).append(item)
    groups = []
    for items in map(np.array, alike.values()):
        own = rows[items]
        groups.append(recipes.write(request, method_for(request, own), own)._replace(items=items))
    return tuple(groups)
