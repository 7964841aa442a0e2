"""The `cpu` back end: hands tiles to threads that run Numba kernels."""

import functools
import math
from typing import Any

import numpy as np

from .. import motion
from ..actions import (
    OPPONENT,
    STABILISERS,
    Blur,
    Conversion,
    Despike,
    Filter,
    Formula,
    Level,
    Load,
    MotionCompensate,
    Store,
    Wiener,
    exponents,
)
from ..groups import Groups
from ..host import available_cores
from ..interface import Array, Backend, Estimates, Frames, Leaves, Place, Planes, Tick
from ..reference.survey import all_finite
from ..statistics import TILE, Survey, SurveyResult, tables
from . import compensation_layout, compiling, groups_layout, scratch, searching, wiener_layout
from .threads import TASK_PIXELS, Work, share_out


class Cpu(Backend):
    name = "cpu"

    def __init__(self, threads: int | None = None) -> None:
        compiling.load_numba()
        _keep_freed_planes()
        self.threads = threads or available_cores()

    def describe(self) -> str:
        return f"cpu ({self.threads} thread{'s' * (self.threads > 1)})"

    def owns(self, array: Array) -> bool:
        return isinstance(array, np.ndarray) and self.held_as(array.dtype) == array.dtype

    def held_as(self, dtype: np.dtype) -> np.dtype:
        """Numba knows neither float16 nor a foreign byte order, so NumPy converts those."""
        native = dtype.newbyteorder("=")
        return np.dtype(np.float32) if native == np.float16 else native

    def load(
        self, load: Load, parameters: np.ndarray, place: Place, pixels: Array, mask: Array | None
    ) -> np.ndarray:
        conversion, count = load.conversion, place.count(pixels)
        shape = (count, len(conversion.channels) + int(load.holes), *pixels.shape[2:])
        planes, table = np.empty(shape, np.float32), _for_each_item(parameters, count)
        self._run(
            Work("convert.load_rows", scratch.row_tiles(count, shape[2:]), _row_memory),
            scratch.view(planes),
            *_converting(conversion, table, place),
            OPPONENT[:, 0].copy() if conversion.opponent else None,
            scratch.view(pixels),
            scratch.view(mask) if load.holes else None,
        )
        return planes

    def store(
        self, store: Store, parameters: np.ndarray, place: Place, target: Array, *reads: Any
    ) -> None:
        part = (..., *(slice(start, None) for start in place.corner))
        cut: list[Any] = [array if array is None else array[part] for array in reads]
        pixels, change, loaded, valid = cut
        conversion, table = store.conversion, _for_each_item(parameters, place.count(pixels))
        factors = 1 / table["weight"][..., None]
        if conversion.opponent:
            factors = factors * OPPONENT.T[conversion.planes_of(pixels.shape[1])]
        self._run(
            Work(
                "convert.store_rows", scratch.row_tiles(len(table), target.shape[2:]), _row_memory
            ),
            *_converting(conversion, table, place),
            np.ascontiguousarray(factors),
            scratch.view(pixels),
            tuple(map(scratch.view, (change, loaded) if conversion.stabiliser else (change,))),
            None if valid is None else scratch.view(valid),
            scratch.view(target),
            scratch.limits(target.dtype),
            scratch.long_sign(pixels.dtype, target.dtype),
        )

    def filter(
        self, nlm: Filter, parameters: np.ndarray, place: Place, planes: Planes, tick: Tick
    ) -> np.ndarray:
        guide, values, scale = planes
        shared, scaled = values is guide, scale is not None
        tiles, layout = scratch.for_filter(nlm, guide.shape, values.shape[1], shared, scaled)
        # A box's taps are left out of the sums, and so go into the gain.
        samples = math.prod(2 * radius + 1 for radius in nlm.patch_radius) if nlm.is_box else 1
        change = np.empty_like(values)
        self._run(
            Work("tiles.filter_tiles", tiles, lambda: scratch.allocate(nlm, layout), TASK_PIXELS),
            (guide, values, scale if scaled else guide),
            change,
            _for_each_item(exponents(nlm, parameters, samples * guide.shape[1]), len(guide)),
            layout,
            scratch.switches(nlm),
            scratch.variant(nlm, scaled),
            *((True, None) if scratch.keeps_weights(nlm) else (None, True)),
            int(place.origin[1]),
            tick=tick,
        )
        return change

    grow = staticmethod(searching.grow)

    def filter_leaves(
        self, nlm: Filter, parameters: np.ndarray, planes: Planes, leaves: Leaves
    ) -> np.ndarray:
        guide, values, scale = planes
        patches, change = searching.for_leaves(guide[0, :, 0], nlm), np.empty_like(values)
        floats = searching.floats_for(leaves, len(patches[1]), values.shape[1])
        runs = scratch.runs(1, len(leaves.pixels))
        self._run(
            Work("leaves.filter_runs", runs, lambda: scratch.aligned(floats), 1),
            patches,
            values[0, :, 0],
            np.empty(0, np.float32) if scale is None else scale.ravel(),
            change,
            # The patches hold the whole patch kernel, so the gain does not.
            scratch.Weighting._make([*exponents(nlm, parameters, 1)[0], *scratch.switches(nlm)]),
            2 * nlm.patch_radius[2] + 1,
            nlm.prunes,
            (leaves.pixels, leaves.homes, leaves.starts, leaves.candidates),
            np.float32(parameters["locality"][0]),
        )
        return change

    def motion_compensate(
        self, action: MotionCompensate, parameters: np.ndarray, place: Place, clip: Frames
    ) -> np.ndarray:
        items, channels, _, *sides = clip.values.shape
        levels, origins = [clip.guide], [place.origin[1:]]
        while len(levels) < motion.LEVELS:
            levels.append(self._halved(levels[-1], origins[-1]))
            origins.append((origins[-1][0] // 2, origins[-1][1] // 2))
        arrays = [*levels, clip.values, clip.valid, clip.scale]
        result = np.empty((items, channels + 1, len(clip.wanted), *sides), np.float32)
        counts = list(map(motion.tile_count, origins[0], sides))
        rows = scratch.cut(items, (len(clip.wanted), *counts), (1, 1, counts[1]))
        self._run(
            Work(
                "compensation.compensate_tiles",
                rows,
                lambda: compensation_layout.allocate(channels),
                64,
            ),
            result,
            compensation_layout.describe(arrays, origins + origins[:1] * 3),
            _for_each_item(parameters.astype(np.float64), items),
            clip.wanted.start,
            action.frames,
        )
        return result

    def _halved(self, planes: np.ndarray, origin: tuple[int, int]) -> np.ndarray:
        sides = list(map(motion.halved, origin, planes.shape[3:]))
        half = np.empty((*planes.shape[:3], *sides), np.float32)
        frames = [array.reshape(-1, *array.shape[3:]) for array in (half, planes)]
        work = Work(
            "matching.halve_rows", scratch.runs(len(frames[0]), sides[0], 256), task_pixels=1024
        )
        self._run(work, *frames, *(int(start % 2) for start in origin))
        return half

    def shrink(
        self, wiener: Wiener, parameters: np.ndarray, place: Place, planes: Planes
    ) -> np.ndarray:
        guide, values, scale = planes
        change, scaled = np.empty_like(values), scale is not None
        arrays = (guide, values, guide if scale is None else scale, change)
        *read, written = (array.reshape(-1, *change.shape[2:]) for array in arrays)
        tiles, layout = wiener_layout.for_wiener(wiener, written.shape, values is guide, scaled)
        lengths = wiener.depth, wiener.size, wiener.sharpness, wiener.pooled
        allocate = functools.partial(wiener_layout.allocate, wiener, layout)
        self._run(
            Work("wiener.shrink_tiles", tiles, allocate, TASK_PIXELS),
            tuple(read),
            written,
            _for_each_item((1 / parameters).astype(np.float32), len(change)),
            change.shape[1],
            wiener.offsets(),
            tuple(map(int, place.origin)),
            layout,
            *((0,) * length for length in lengths),
        )
        return change

    def refine(
        self, groups: Groups, parameters: np.ndarray, place: Place, planes: Estimates
    ) -> np.ndarray:
        result, (items, _, *sides) = np.empty_like(planes.values), planes.values.shape
        tiles, layout = groups_layout.for_groups(groups, (items, *sides), self.threads)
        allocate = functools.partial(groups_layout.allocate, groups, layout)
        self._run(
            Work("groups.refine_tiles", tiles, allocate, TASK_PIXELS),
            (*planes[:4], planes.guide if planes.scale is None else planes.scale),
            result,
            _for_each_item(parameters.astype(np.float32), items),
            planes.scale is not None,
            tuple(map(groups.grid, map(int, place.origin[1:]), sides[1:])),
            layout,
        )
        return result

    def blur(self, blur: Blur, values: np.ndarray) -> np.ndarray:
        result, sides = np.empty_like(values), values.shape[2:]
        planes = [array.reshape(-1, *sides) for array in (result, values)]
        memory = functools.partial(np.empty, scratch.ROW_PIXELS, np.int64)
        work = Work("blur.blur_rows", scratch.row_tiles(len(planes[0]), sides), memory)
        self._run(work, *planes, blur.taps().astype(np.float32), blur.axis)
        return result

    def despike(
        self, despike: Despike, parameters: np.ndarray, values: np.ndarray, scale: np.ndarray | None
    ) -> np.ndarray:
        result, (items, channels, *sides) = np.empty_like(values), values.shape
        memory = functools.partial(scratch.aligned, 6 * scratch.ROW_PIXELS)
        self._run(
            Work("outliers.despike_rows", scratch.row_tiles(items, tuple(sides)), memory),
            result,
            values,
            values[:0] if scale is None else scale,
            _for_each_item(parameters.astype(np.float32), items),
            channels if despike.together else 1,
        )
        return result

    def apply(
        self, formula: Formula, parameters: np.ndarray, place: Place, *operands: Any
    ) -> np.ndarray:
        items, _, *sides = operands[0].shape
        result = np.empty((items, formula.channels, *sides), np.float32)
        absent = np.empty((items, 0, 0), np.float32)
        geometry = [np.array([*sides[1:], *place.origin])] if formula.name == "probe" else []
        self._run(
            Work(f"formulas.{formula.name}", scratch.runs(items, math.prod(sides))),
            _flat(result),
            _for_each_item(parameters.astype(np.float32), items),
            tuple(absent if operand is None else _flat(operand) for operand in operands),
            *geometry,
        )
        return result

    def level(
        self, level: Level, parameters: np.ndarray, place: Place, noisy: np.ndarray
    ) -> np.ndarray:
        items, _, *sides = noisy.shape
        result = np.empty((items, 1, *sides), np.float32)
        self._run(
            Work(
                "levels.level_rows",
                scratch.row_tiles(items, tuple(sides)),
                _row_memory,
                2 * TASK_PIXELS,
            ),
            result,
            noisy,
            _for_each_item(parameters.astype(np.float32), items),
            np.array([place.origin, level.extent]),
        )
        return result

    def survey(
        self, survey: Survey, places: np.ndarray, pixels: Array, mask: Array | None, finite: bool
    ) -> SurveyResult:
        tiles = np.empty((len(pixels), len(places), pixels.shape[1]), TILE)
        self._run(
            Work(
                "survey.survey_tiles",
                scratch.runs(1, len(pixels) * len(places), 64),
                scratch.allocate_survey,
                2048,
            ),
            tiles.view(np.float64),
            places.copy(),
            tables(survey).astype(np.float32),
            (survey.tall, survey.wide),
            scratch.view(pixels),
            None if mask is None else scratch.view(mask),
        )
        return SurveyResult(tiles, not finite or all_finite(pixels))

    def _run(self, work: Work, *arguments: object, tick: Tick = lambda _: None) -> None:
        share_out(self.threads, work, *arguments, tick=tick)


@functools.cache
def _keep_freed_planes() -> None:
    """glibc gives freed memory back until it has seen a larger block freed, of at most 32 MB.

    Each step's planes would then be faulted in anew, which takes longer than a light step does.
    """
    np.empty(2**25 - 2**16, np.uint8)


def _for_each_item(table: np.ndarray, items: int) -> np.ndarray:
    """A new array with a row for each, as a kernel is compiled for arrays that it may write."""
    return table.repeat(items // len(table), 0)


def _converting(conversion: Conversion, table: np.ndarray, place: Place) -> tuple[object, ...]:
    """The arguments that loading and storing share."""
    items = np.arange(len(table)) if place.items is None else place.items.astype(np.int64)
    planes_of = np.array(conversion.planes_of(table.shape[1]))
    stabiliser = STABILISERS.index(conversion.stabiliser) or None
    return items, planes_of, table.view(np.float64), stabiliser


def _flat(planes: np.ndarray) -> np.ndarray:
    return planes.reshape(*planes.shape[:2], -1)


def _row_memory() -> np.ndarray:
    return np.empty(2 * scratch.ROW_PIXELS)
