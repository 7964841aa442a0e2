"""Looks up the plans for a call, and makes them the first time."""

import functools

import numpy as np

from . import recipes
from .measurements import Measurements
from .method import Request, method_for, structures
from .steps import Group

CACHED_CALLS = 128
CACHED_BYTES = 2**18
"""Larger tables of noise, of some hundreds of items, are planned anew each time."""


def look_up(request: Request, measured: Measurements) -> tuple[Group, ...]:
    """Groups that cover the batch. This is a pure function, and safe across threads."""
    return (_planned if measured.noise.nbytes > CACHED_BYTES else _cached)(request, measured)


@np.errstate(over="ignore", under="ignore")
def _planned(request: Request, measured: Measurements) -> tuple[Group, ...]:
    if len(measured) == 1:
        return (recipes.build(request, method_for(request, measured), measured),)
    alike: dict[bytes, list[int]] = {}
    for item, structure in enumerate(structures(request, measured)):
        alike.setdefault(structure.tobytes(), []).append(item)
    groups = []
    for items in map(np.array, alike.values()):
        own = measured.of_items(items)
        groups.append(recipes.build(request, method_for(request, own), own)._replace(items=items))
    return tuple(groups)


_cached = functools.lru_cache(CACHED_CALLS)(_planned)
