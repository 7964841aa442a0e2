"""Chooses where an image is looked at, and has a back end survey those tiles."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays.memory import is_lazy, to_host
from ..backends.interface import Array, Backend
from ..backends.statistics import SIDE, TILE, Survey
from .differences import without_what_stays

MOST_TILES = {1: 1500, 2: 160, 4: 160}
"""In all channels of a flat image, for each step between a tile's pixels. Grain is white at the
wider steps."""
MOST_IN_GRAY = 1024
STACK = 4
"""A volume or a clip gets this many times as many."""
FEWEST_IN_A_FRAME = 24
MOST_BYTES = 2**27
"""Of statistics, in one survey."""

SITES = tuple(itertools.product((0, 1), (0, 1)))
"""Of a 2 x 2 colour filter, in the order of the channels that they become."""


class Subject(NamedTuple):
    """What the caller knows of the pixels."""

    in_time: bool = False
    mosaic: bool = False
    pooled: bool = False
    """The items are to get one model."""
    last_frame: bool = False
    """Only that is to be measured, with the help of the one before."""


class Grid(NamedTuple):
    """A tile in the middle of each of the equal cells that the image is cut into."""

    step: int
    starts: tuple[tuple[int, ...], ...]
    """On z, y and x."""

    def at_site(self, row: int, column: int) -> "Grid":
        """The same tiles of one site, where this grid is for the mosaic's 2 x 2 squares."""
        slices, tops, lefts = self.starts
        moved = tuple(2 * y + row for y in tops), tuple(2 * x + column for x in lefts)
        return Grid(2 * self.step, (slices, *moved))

    def in_next_frames(self) -> "Grid":
        """The same tiles a frame earlier, or for the first a frame later."""
        slices, tops, lefts = self.starts
        return Grid(self.step, (tuple(abs(z - 1) for z in slices), tops, lefts))

    def of_all_sites(self) -> "Grid":
        """Tiles of adjacent pixels, within those."""
        return self.at_site(0, 0)._replace(step=1)


class Sample(NamedTuple):
    survey: Survey
    tiles: list[np.ndarray]
    """For each step that fits, TILEs with axes (item, z, y, x, column).

    A mosaic has two: its sites as the columns, and then its pixels as they lie.
    """
    channels: int
    subject: Subject
    mapped: bool = False
    """Whether the cells lie over each item as its pixels do."""
    finite: bool | None = None
    """Whether all pixels are, where that was asked and could be found on the way."""


def take(
    backend: Backend, pixels: Array, mask: Array | None, subject: Subject, finite: bool = False
) -> Sample:
    """The same tiles for every image of a shape."""
    arrays: list[Any] = [pixels, mask]
    mapped = True
    if subject.pooled and len(pixels) > 1:
        step = math.ceil(len(pixels) / 64)
        arrays, mapped = [a if a is None else a[step // 2 :: step] for a in arrays], False
    if min(pixels.shape[3:]) == 1 and not subject.mosaic:
        arrays, mapped = [a if a is None else _folded(a) for a in arrays], False
    items, channels, *sides = arrays[0].shape
    sharing = channels * (items if subject.pooled else 1)
    survey, grids, places, apart = _layout(tuple(sides), sharing, subject)
    sites = len(SITES) if subject.mosaic else 1
    if not grids:
        return Sample(survey, [], channels * sites, subject)

    if not (owned := backend.owns(pixels)):  # Only the tiles are read, copied or converted.
        others = [] if apart is None else [grid.in_next_frames() for grid in grids]
        arrays = [a if a is None else _gathered(a, survey, grids + others) for a in arrays]
        places = _places([Grid(1, (tuple(range(len(places))), (0,), (0,)))])
        apart = apart if apart is None else np.full(len(places), len(places), np.int32)
    if apart is not None:
        places = np.concatenate([places, np.column_stack([places[:, :4], apart])])
    finite = finite and owned and mapped
    table, all_finite = _surveyed(backend, survey, places, arrays[0], arrays[1], finite)
    if apart is not None:
        table = without_what_stays(*np.split(table, 2, 1))

    shapes = [tuple(map(len, grid.starts)) for grid in grids]
    parts = np.split(table, np.cumsum(list(map(math.prod, shapes)))[:-1], 1)
    tiles = [part.reshape(items, *shape, -1) for shape, part in zip(shapes, parts, strict=True)]
    if subject.mosaic:
        tiles = [np.concatenate(tiles[:sites], 4), tiles[sites]]
    if subject.pooled:
        tiles = [part.reshape(1, -1, *part.shape[2:]) for part in tiles]
    return Sample(survey, tiles, channels * sites, subject, mapped, all_finite if finite else None)


def _surveyed(
    backend: Backend,
    survey: Survey,
    places: np.ndarray,
    pixels: Array,
    mask: Array | None,
    finite: bool,
) -> tuple[np.ndarray, bool]:
    most = max(MOST_BYTES // (len(places) * survey.columns(pixels.shape[1]) * TILE.itemsize), 1)
    found = []
    with backend.active():
        for start in range(0, len(pixels), most):
            held = (
                a if a is None else backend.fetch(a[start : start + most]) for a in (pixels, mask)
            )
            found.append(backend.survey(survey, places, next(held), next(held), finite))
    tables, finites = zip(*found, strict=True)
    return tables[0] if len(tables) == 1 else np.concatenate(tables), all(finites)


def _folded(line: Array) -> Array:
    """A single row or column, cut into rows as wide as a tile."""
    line = line[:, :, :, 0] if line.shape[3] == 1 else line[..., 0]
    wide = min(line.shape[3], SIDE)
    rows = line.shape[3] // wide
    return line[..., : rows * wide].reshape((*line.shape[:3], rows, wide))


@functools.lru_cache(64)
def _layout(
    sides: tuple[int, ...], sharing: int, subject: Subject
) -> tuple[Survey, list[Grid], np.ndarray, np.ndarray | None]:
    """`sharing` is the number of planes that share the budget of tiles.

    After the places, in a clip, comes how far from each the frame is that it is compared with.
    """
    depth = sides[0]
    if subject.last_frame:
        sides = (1, *sides[1:])
    if subject.mosaic:
        sides, sharing = (sides[0], sides[1] // 2, sides[2] // 2), len(SITES) * sharing
    survey, grids = Survey(min(sides[1], SIDE), min(sides[2], SIDE)), []
    measurable = max(survey.tall - 1, 0) * (survey.wide - 1) * sides[0] >= SIDE
    for step, most in MOST_TILES.items() if measurable else ():
        spans = (1, step * survey.tall, step * survey.wide)
        most = min(max(most // survey.columns(sharing), 16), MOST_IN_GRAY)
        most *= STACK if sides[0] > 1 else 1
        fitting = [side // span for side, span in zip(sides, spans, strict=True)]
        if all(fitting):
            counts = _thinned(fitting, most, subject.in_time)
            slices, tops, lefts = map(_starts, sides, spans, counts)
            grids.append(Grid(step, ((depth - 1,) if subject.last_frame else slices, tops, lefts)))
    if subject.mosaic:
        grids = [
            *(grid.at_site(*site) for grid in grids[:1] for site in SITES),
            *map(Grid.of_all_sites, grids[:1]),
        ]
    places = _places(grids)
    if not (subject.in_time and depth > 1 and grids):
        return survey, grids, places, None
    others = _places([grid.in_next_frames() for grid in grids])
    return survey, grids, places, others[:, 0] - places[:, 0]


def _thinned(counts: list[int], most: int, in_time: bool) -> list[int]:
    """Fewer on the axis that has most. A clip keeps every frame for as long as it can."""
    while math.prod(counts) > most:
        keeps_frames = in_time and counts[1] * counts[2] > FEWEST_IN_A_FRAME
        axis = 0 if in_time and not keeps_frames and counts[0] > 1 else None
        if axis is None:
            axis = max(range(int(keeps_frames), 3), key=counts.__getitem__)
        counts[axis] = counts[axis] * 15 // 16
    return counts


def _starts(side: int, span: int, count: int) -> tuple[int, ...]:
    return tuple((side * (2 * cell + 1) // count - span + 1) // 2 for cell in range(count))


def _places(grids: list[Grid]) -> np.ndarray:
    rows = [row for grid in grids for row in itertools.product(*grid.starts, [grid.step], [0])]
    return np.array(rows, np.int32)


def _gathered(array: Array, survey: Survey, grids: list[Grid]) -> np.ndarray:
    """The tiles, on the host, as the slices of a planar array."""
    picked = []
    for step, (slices, tops, lefts) in grids:
        rows = np.add.outer(tops, step * np.arange(survey.tall)).ravel()
        columns = np.add.outer(lefts, step * np.arange(survey.wide)).ravel()
        if is_lazy(array):  # Dask takes a list on only one axis at a time.
            picked.append(array[:, :, list(slices)][..., rows, :][..., columns])
        else:
            picked.append(array[(..., *np.ix_(np.array(slices), rows, columns))])
    if is_lazy(array):
        import dask

        picked = dask.compute(*picked)
    parts = []
    for part in map(to_host, picked):
        cells = part.reshape(
            *part.shape[:2], -1, survey.tall, part.shape[4] // survey.wide, survey.wide
        )
        parts.append(cells.swapaxes(3, 4).reshape(*part.shape[:2], -1, survey.tall, survey.wide))
    return np.concatenate(parts, 2)
