"""Tiles and scratch memory for the Wiener step."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from ..actions import Wiener, cosines
from .scratch import LINE, aligned, cut

FLAT_TILE, DEEP_TILE = (1, 256, 256), (32, 64, 64)
"""Patches overhang a tile, so larger ones waste less work, but fall out of the cache."""


class WienerLayout(NamedTuple):
    """Where each part lies in a thread's one array of floats."""

    phase: int
    """From one pixel of the first cell to the next."""
    # Tables. The basis has each number in every lane.
    basis: int
    taper: int
    places: int
    # The coefficients of one vector of patches. Where the values are the guide, they are too.
    work: int
    guide_work: int
    energies: int
    line: int
    """One row of the tile, as the image has it."""
    # The tile. `scale` is 0 where there is none.
    values: int
    guide: int
    scale: int
    removed: int
    weights: int
    size: int


def for_wiener(
    wiener: Wiener, shape: tuple[int, ...], shared: bool, scaled: bool
) -> tuple[np.ndarray, WienerLayout]:
    """`shape` is the planes, and their depth, height and width."""
    planes, *sides = shape
    largest = DEEP_TILE if wiener.solid else FLAT_TILE
    steps, cells = [], 1
    for side, most, patch in zip(sides, largest, wiener.shape, strict=True):
        even_share = math.ceil(side / math.ceil(side / most))
        steps.append(patch * math.ceil(even_share / patch))
        cells *= steps[-1] // patch + 3 if patch > 1 else 1
    # A vector may run past the last cell. An odd number of lines spreads over the cache's sets.
    phase = LINE * ((cells // LINE + 3) | 1)

    pixels = math.prod(wiener.shape)
    sizes = [wiener.size**2 * LINE, *[pixels * LINE] * 4]
    sizes.append((pixels + (wiener.depth + 1) * wiener.size) * LINE)
    sizes.append(LINE * (steps[2] // LINE + 2 * wiener.size))
    sizes += [count * pixels * phase for count in (1, int(not shared), int(scaled), 1, 1)]
    layout = WienerLayout(phase, *itertools.accumulate(sizes, initial=0))
    if shared:
        layout = layout._replace(guide=layout.values, guide_work=layout.work)
    return cut(planes, tuple(sides), tuple(steps)), layout if scaled else layout._replace(scale=0)


def allocate(wiener: Wiener, layout: WienerLayout) -> np.ndarray:
    from .vector import LANES

    memory = aligned(layout.size)
    taper = functools.reduce(np.multiply.outer, map(wiener.taper, wiener.shape))
    for start, table in [
        (layout.basis, cosines(wiener.size).repeat(LANES)),
        (layout.taper, taper.ravel()),
    ]:
        memory[start : start + len(table)] = table
    return memory
