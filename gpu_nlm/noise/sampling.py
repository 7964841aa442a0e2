"""Chooses where an image is looked at, and has a back end survey those tiles."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays.memory import is_dask, is_lazy, to_host
from ..arrays.stored import StoredArray
from ..backends.interface import Array, Backend
from ..backends.statistics import GRID, PERIODS, SIDE, TILE, Survey
from .bands import BAND_X, BAND_Y

MOST_TILES = 1024
"""In all channels of a flat image."""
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
    period: int = 1
    """Of the colour filter over them: one of PERIODS, or 1 for none."""
    pooled: bool = False
    """The items are to get one model."""
    last_frame: bool = False
    """Only that is to be measured, with the help of the one before."""

    @property
    def mosaic(self) -> bool:
        """Whether the four sites of a 2 x 2 colour filter are the channels."""
        return self.period == PERIODS[0]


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

    def subtracted(self, subject: Subject) -> "Grid":
        """The same tiles a period on, or else a frame earlier, or for the first a frame later."""
        slices, tops, lefts = self.starts
        if subject.period == PERIODS[1]:
            return Grid(self.step, (slices, tops, tuple(x + subject.period for x in lefts)))
        return Grid(self.step, (tuple(abs(z - 1) for z in slices), tops, lefts))

    def of_all_sites(self) -> "Grid":
        """Tiles of adjacent pixels, within those."""
        return self.at_site(0, 0)._replace(step=1)


class Sample(NamedTuple):
    survey: Survey
    tiles: np.ndarray | None
    """TILEs with axes (item, z, y, x, channel). None where the image is too small."""
    channels: int
    subject: Subject
    unpacked: np.ndarray | None = None
    """Of a mosaic, whose sites are the channels of `tiles`: its pixels as they lie."""
    differences: np.ndarray | None = None
    """From the next frame in a clip, or from the next period under a wide colour filter."""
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
    if is_line := min(pixels.shape[3:]) == 1 and not subject.mosaic:
        arrays, mapped = [a if a is None else _folded(a) for a in arrays], False
    items, channels, *sides = arrays[0].shape
    sharing = channels * (items if subject.pooled else 1)
    survey, grids, others, places = _layout(tuple(sides), sharing, subject)
    sites = len(SITES) if subject.mosaic else 1
    if not grids:
        return Sample(survey, None, channels * sites, subject)

    if not (owned := backend.owns(pixels)):  # Only the tiles are read, copied or converted.
        arrays = [a if a is None else _gathered(a, survey, grids + others) for a in arrays]
        count = len(_places(grids))
        stacked = [Grid(1, (tuple(range(at, at + count)), (0,), (0,))) for at in (0, count)]
        places = _places(stacked[:1], stacked[1:] if others else ())
    finite = finite and owned and mapped
    table, all_finite = _surveyed(backend, survey, places, arrays[0], arrays[1], finite)

    if is_line:  # Only what varies quickly along it is free of the picture.
        table["power"] = table["power"][..., BAND_Y * GRID + np.maximum(BAND_Y, BAND_X)]
    cells = tuple(map(len, grids[0].starts))
    table = table.reshape(items, -1, len(grids), *cells, channels)
    if subject.pooled:
        table = np.moveaxis(table, 0, 2).reshape(1, *table.shape[1:3], -1, *table.shape[4:])
    tiles = table[:, :, 0]
    if subject.mosaic:
        tiles = np.moveaxis(table[:, :, :sites, ..., 0], 2, -1)
    return Sample(
        survey,
        tiles[:, 0],
        channels * sites,
        subject,
        unpacked=table[:, 0, sites] if subject.mosaic else None,
        differences=tiles[:, 1] if others else None,
        mapped=mapped,
        finite=all_finite if finite else None,
    )


def _surveyed(
    backend: Backend,
    survey: Survey,
    places: np.ndarray,
    pixels: Array,
    mask: Array | None,
    finite: bool,
) -> tuple[np.ndarray, bool]:
    most = max(MOST_BYTES // (len(places) * pixels.shape[1] * TILE.itemsize), 1)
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
    line = line.compute() if isinstance(line, StoredArray) else line
    line = line[:, :, :, 0] if line.shape[3] == 1 else line[..., 0]
    wide = min(line.shape[3], SIDE)
    rows = line.shape[3] // wide
    return line[..., : rows * wide].reshape((*line.shape[:3], rows, wide))


@functools.lru_cache(64)
def _layout(
    sides: tuple[int, ...], sharing: int, subject: Subject
) -> tuple[Survey, list[Grid], list[Grid], np.ndarray]:
    """The tiles, any that are subtracted from them, and the places of both.

    `sharing` is the number of planes that share the budget of tiles.
    """
    depth, height, width = sides
    frames = 1 if subject.last_frame else depth
    if subject.mosaic:
        height, width, sharing = height // 2, width // 2, len(SITES) * sharing
    elif subject.period > 1:
        width -= subject.period
    survey = Survey(min(height, SIDE), min(width, SIDE))
    if max(survey.tall - 1, 0) * (survey.wide - 1) * frames < SIDE:
        return survey, [], [], _places([])

    sizes, spans = (frames, height, width), (1, survey.tall, survey.wide)
    most = max(MOST_TILES // sharing, 16) * (STACK if frames > 1 else 1)
    fitting = [size // span for size, span in zip(sizes, spans, strict=True)]
    slices, tops, lefts = map(_starts, sizes, spans, _thinned(fitting, most, subject.in_time))
    grids = [Grid(1, ((depth - 1,) if subject.last_frame else slices, tops, lefts))]
    if subject.mosaic:
        grids = [*(grids[0].at_site(*site) for site in SITES), grids[0].of_all_sites()]
    compared = (subject.in_time and depth > 1) or subject.period == PERIODS[1]
    others = [grid.subtracted(subject) for grid in grids] if compared else []
    return survey, grids, others, _places(grids, others)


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


def _places(grids: Sequence[Grid], subtracted: Sequence[Grid] = ()) -> np.ndarray:
    """Those of the tiles, and then those of their differences from the others."""
    rows = [row for grid in grids for row in itertools.product(*grid.starts, [grid.step], [0], [0])]
    places = np.array(rows, np.int32)
    if not subtracted:
        return places
    apart = (_places(subtracted) - places)[:, [0, 2]]
    return np.concatenate([places, np.column_stack([places[:, :4], apart])])


def _gathered(array: Array, survey: Survey, grids: list[Grid]) -> np.ndarray:
    """The tiles, on the host, as the slices of a planar array."""
    picked = []
    for step, (slices, tops, lefts) in grids:
        rows = np.add.outer(tops, step * np.arange(survey.tall)).ravel()
        columns = np.add.outer(lefts, step * np.arange(survey.wide)).ravel()
        if is_lazy(array):  # Dask takes a list on only one axis at a time.
            picked.append(array[:, :, list(slices)][..., rows, :][..., columns])
        else:
            picked.append(array[:, :, np.array(slices)[:, None, None], rows[:, None], columns])
    if is_dask(array):
        import dask

        picked = dask.compute(*picked)
    parts = []
    for part in map(to_host, picked):
        cells = part.reshape(
            *part.shape[:2], -1, survey.tall, part.shape[4] // survey.wide, survey.wide
        )
        parts.append(cells.swapaxes(3, 4).reshape(*part.shape[:2], -1, survey.tall, survey.wide))
    return np.concatenate(parts, 2)
