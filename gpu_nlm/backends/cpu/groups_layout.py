"""Tiles and scratch memory for the group step."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..groups import MOST_COST, Groups
from .scratch import LINE, aligned, cut

SMALLEST_TILE, LARGEST_TILE = 128, 512
"""A group that reaches into several tiles is solved for each, so larger ones waste less work."""

WINDOW = 32
"""Rows and columns that hold the costs of the largest search."""


class GroupsLayout(NamedTuple):
    """The step's sizes, and where each part lies in a thread's one array of floats."""

    size: int
    most: int
    """Members in a group."""
    stride: int
    radius: int
    compared: int
    area: int
    """Of a patch, with zeros up to a whole cache line."""
    pitch: int
    """Of the tile's planes."""
    rows: int
    # Tables. A taper's row has zeros up to a whole cache line, and `inside` is 1 within a patch.
    penalties: int
    taper: int
    tapers: int
    inside: int
    # One group: a row for each member, or in `columns` a column.
    costs: int
    guides: int
    patches: int
    columns: int
    gram: int
    factor: int
    scaled: int
    pivots: int
    # For each group of the tile: its members' shares, and their places in the planes.
    shares: int
    places: int
    # The tile with its margins. `weights` has each member's at its top left corner.
    guide: int
    values: int
    pilot: int
    removed: int
    weights: int
    floats: int


def for_groups(
    groups: Groups, shape: tuple[int, ...], threads: int
) -> tuple[np.ndarray, GroupsLayout]:
    """`shape` is the items, depth, height and width."""
    side = min(max(math.isqrt(math.prod(shape) // threads), SMALLEST_TILE), LARGEST_TILE)
    tall, wide = (math.ceil(length / math.ceil(length / side)) for length in shape[2:])
    margin, area = groups.halo[1], LINE * math.ceil(groups.size**2 / LINE)
    # Vectors and blocks of rows run past the window. An odd number of lines spreads over the cache.
    rows, pitch = tall + 2 * margin + 4, LINE * ((wide + 2 * margin + WINDOW) // LINE + 1 | 1)
    references = math.prod((length + 2 * margin) // groups.stride + 3 for length in (tall, wide))

    patches, square = groups.count * area + LINE, groups.count**2
    sizes = [WINDOW**2, LINE, LINE**2, area, WINDOW**2, *[patches] * 3, *[square] * 3, WINDOW]
    sizes += [groups.count * references + LINE] * 2 + [rows * pitch] * 5
    numbers = groups.size, groups.count, groups.stride, groups.radius, groups.compared
    layout = GroupsLayout(*numbers, area, pitch, rows, *itertools.accumulate(sizes, initial=0))
    return cut(shape[0], shape[1:], (1, tall, wide)), layout


def allocate(groups: Groups, layout: GroupsLayout) -> np.ndarray:
    memory, taper = aligned(layout.floats), np.pad(groups.taper(), (0, LINE - groups.size))
    beyond = WINDOW - 2 * groups.radius - 1
    for start, table in [
        (layout.penalties, np.pad(groups.penalties(), (0, beyond), constant_values=MOST_COST)),
        (layout.taper, taper),
        (layout.tapers, np.outer(taper, taper)),
        (layout.inside, np.ones(groups.size**2)),
    ]:
        memory[start : start + table.size] = table.ravel()
    return memory
