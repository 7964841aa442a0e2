"""The `cpu` back end: hands tiles to threads that run Numba kernels."""

import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import numpy as np

from ..actions import (
    OPPONENT,
    STABILISERS,
    Blur,
    Conversion,
    Filter,
    Formula,
    Level,
    Load,
    Store,
    Wiener,
    exponents,
)
from ..interface import Array, Backend, Leaves, Place, Planes, Tick
from ..reference.patches import mirror
from ..reference.survey import all_finite
from ..statistics import TILE, Survey, Surveyed, tables
from . import compiling, scratch

TASK_PIXELS = 2**15
"""Small tiles are handed out several at a time, up to about this many pixels."""

LIGHT_TASK_PIXELS = 2**20
"""The same where a pixel takes a nanosecond or two, so that starting a thread can pay."""


class Cpu(Backend):
    """Uses Python threads on kernels that release the GIL.

    Numba's own thread pools are avoided: each is unsafe either across threads or across a fork.
    """

    name = "cpu"

    def __init__(self, threads: int | None = None) -> None:
        compiling.load_numba()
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
        self, load: Load, strengths: np.ndarray, place: Place, pixels: Array, mask: Array | None
    ) -> np.ndarray:
        conversion, count = load.conversion, place.count(pixels)
        shape = (count, len(conversion.channels) + int(load.holes), *pixels.shape[2:])
        planes, table = np.empty(shape, np.float32), _for_each_item(strengths, count)
        colours = None
        if conversion.opponent:
            colours = np.ascontiguousarray(table["colour"][:, conversion.channels] * OPPONENT[:, 0])
        self._share_out(
            "convert.load_rows",
            scratch.row_tiles(count, shape[2:]),
            _row_memory,
            scratch.view(planes),
            *_converting(conversion, table, place),
            colours,
            scratch.view(pixels),
            scratch.view(mask) if load.holes else None,
        )
        return planes

    def store(
        self, store: Store, strengths: np.ndarray, place: Place, target: Array, *reads: Any
    ) -> None:
        part = (..., *(slice(start, None) for start in place.corner))
        cut: list[Any] = [array if array is None else array[part] for array in reads]
        pixels, change, loaded, valid = cut
        conversion, table = store.conversion, _for_each_item(strengths, place.count(pixels))
        factors = 1 / table["weight"][..., None]
        if conversion.opponent:
            inverse = OPPONENT.T[conversion.planes_of(pixels.shape[1])]
            factors = factors * inverse / table["colour"][:, None, conversion.channels]
        self._share_out(
            "convert.store_rows",
            scratch.row_tiles(len(table), target.shape[2:]),
            _row_memory,
            *_converting(conversion, table, place),
            np.ascontiguousarray(factors),
            scratch.view(pixels),
            tuple(map(scratch.view, (change, loaded) if conversion.stabiliser else (change,))),
            None if valid is None else scratch.view(valid),
            scratch.view(target),
            scratch.limits(target.dtype),
            scratch.long_sign(pixels.dtype, target.dtype),
        )

    def filter(self, nlm: Filter, strengths: np.ndarray, planes: Planes, tick: Tick) -> np.ndarray:
        guide, values, scale = planes
        shared, scaled = values is guide, scale is not None
        tiles, layout = scratch.for_filter(nlm, guide.shape, values.shape[1], shared, scaled)
        # A box's taps are left out of the sums, and so go into the gain.
        samples = math.prod(2 * radius + 1 for radius in nlm.patch_radius) if nlm.is_box else 1
        change = np.empty_like(values)
        self._share_out(
            "tiles.filter_tiles",
            tiles,
            lambda: scratch.allocate(nlm, layout),
            (guide, values, scale if scaled else guide),
            change,
            _for_each_item(exponents(nlm, strengths, samples * guide.shape[1]), len(guide)),
            layout,
            scratch.switches(nlm, scaled),
            *scratch.unrolled(nlm),
            task_pixels=TASK_PIXELS,
            tick=tick,
        )
        return change

    def filter_leaves(
        self, nlm: Filter, strengths: np.ndarray, planes: Planes, leaves: Leaves
    ) -> np.ndarray:
        guide, values, scale = planes
        _, taps_y, taps_x = nlm.taps()
        # `roots` holds the whole patch kernel, so the gain does not.
        roots = np.sqrt(np.outer(taps_y, taps_x) / guide.shape[1]).astype(np.float32)
        switches = scratch.switches(nlm, scale is not None)
        extended = np.ascontiguousarray(mirror(guide, nlm.patch_radius)[0, :, 0])
        change = np.empty_like(values)
        floats = (int(np.diff(leaves.starts).max()) + 1) * (roots.size * guide.shape[1] + 2)
        self._share_out(
            "leaves.filter_runs",
            scratch.runs(1, len(leaves.pixels)),
            lambda: np.empty(floats, np.float32),
            (extended, _flat(values)[0], (guide if scale is None else scale).ravel()),
            _flat(change)[0],
            roots,
            scratch.Weighting._make([*exponents(nlm, strengths, 1)[0], *switches]),
            (leaves.pixels, leaves.homes, leaves.starts, leaves.candidates),
            float(strengths["locality"][0]),
            task_pixels=1,
        )
        return change

    def shrink(self, wiener: Wiener, strengths: np.ndarray, planes: Planes) -> np.ndarray:
        change = np.empty_like(planes.values)
        items, _, depth, *sides = change.shape
        arrays = (*planes[:2], change[:0] if planes.scale is None else planes.scale, change)
        guide, values, scale, slices = (array.reshape(-1, *sides) for array in arrays)
        self._share_out(
            "wiener.shrink_tiles",
            scratch.wiener_tiles(wiener, slices.shape),
            lambda: scratch.allocate_wiener(wiener),
            (guide, values, scale),
            slices,
            _for_each_item((1 / strengths).astype(np.float32), items),
            depth,
            wiener.sharpness,
            task_pixels=TASK_PIXELS,
        )
        return change

    def blur(self, blur: Blur, values: np.ndarray) -> np.ndarray:
        result, sides = np.empty_like(values), values.shape[2 + blur.axis :]
        lines = [array.reshape(-1, math.prod(sides)) for array in (result, values)]
        runs, taps = scratch.runs(*lines[0].shape), blur.taps().astype(np.float32)
        self._share_out("formulas.blur", runs, _no_memory, *lines, taps, math.prod(sides[1:]))
        return result

    def apply(
        self, formula: Formula, strengths: np.ndarray, place: Place, *operands: Any
    ) -> np.ndarray:
        items, _, *sides = operands[0].shape
        result = np.empty((items, formula.channels, *sides), np.float32)
        absent = np.empty((items, 0, 0), np.float32)
        geometry = [np.array([*sides[1:], *place.origin])] if formula.name == "probe" else []
        self._share_out(
            f"formulas.{formula.name}",
            scratch.runs(items, math.prod(sides)),
            _no_memory,
            _flat(result),
            _for_each_item(strengths.astype(np.float32), items),
            tuple(absent if operand is None else _flat(operand) for operand in operands),
            *geometry,
        )
        return result

    def level(
        self, level: Level, strengths: np.ndarray, place: Place, noisy: np.ndarray
    ) -> np.ndarray:
        items, _, *sides = noisy.shape
        result = np.empty((items, 1, *sides), np.float32)
        self._share_out(
            "levels.level_rows",
            scratch.row_tiles(items, tuple(sides)),
            _row_memory,
            result,
            noisy,
            _for_each_item(strengths.astype(np.float32), items),
            np.array([place.origin, level.extent]),
            task_pixels=2 * TASK_PIXELS,
        )
        return result

    def survey(
        self, survey: Survey, places: np.ndarray, pixels: Array, mask: Array | None, finite: bool
    ) -> Surveyed:
        tiles = np.empty((len(pixels), len(places), survey.columns(pixels.shape[1])), TILE)
        self._share_out(
            "survey.survey_tiles",
            scratch.runs(1, len(pixels) * len(places), 64),
            scratch.allocate_survey,
            tiles.view(np.float64),
            places.copy(),
            tables(survey).astype(np.float32),
            (survey.tall, survey.wide),
            scratch.view(pixels),
            None if mask is None else scratch.view(mask),
            task_pixels=2048,
        )
        return Surveyed(tiles, not finite or all_finite(pixels))

    def _share_out(
        self,
        name: str,
        tiles: np.ndarray,
        allocate: Callable[[], np.ndarray],
        *arguments: Any,
        task_pixels: int = LIGHT_TASK_PIXELS,
        tick: Tick = lambda _: None,
    ) -> None:
        """Call kernel(some tiles, a thread's scratch memory, *arguments) until all are done."""
        variant = tuple(len(a) if type(a) is tuple else a is None for a in arguments)
        kernel = compiling.kernel(name, variant, lambda: (tiles, allocate(), *arguments))
        sizes = tiles[0, 1 + tiles.shape[1] // 2 :]
        each = max(task_pixels // int(sizes.prod()), 1)
        tasks = [tiles[start : start + each] for start in range(0, len(tiles), each)]
        mine = threading.local()

        def run(task: np.ndarray) -> None:
            if not hasattr(mine, "memory"):
                mine.memory = allocate()
            kernel(task, mine.memory, *arguments)

        if min(self.threads, len(tasks)) == 1:
            for done, task in enumerate(tasks, 1):
                run(task)
                tick(done / len(tasks))
            return
        pool = ThreadPoolExecutor(self.threads, "gpu-nlm")
        try:
            for done, future in enumerate(as_completed(pool.submit(run, t) for t in tasks), 1):
                future.result()
                tick(done / len(tasks))
        finally:
            pool.shutdown(cancel_futures=True)


def _for_each_item(table: np.ndarray, items: int) -> np.ndarray:
    """A new array with a row for each, as a kernel is compiled for arrays that it may write."""
    return table.repeat(items // len(table), 0)


def _converting(conversion: Conversion, table: np.ndarray, place: Place) -> tuple[Any, ...]:
    """The arguments that loading and storing share."""
    items = np.arange(len(table)) if place.items is None else place.items.astype(np.int64)
    planes_of = np.array(conversion.planes_of(table.shape[1]))
    stabiliser = STABILISERS.index(conversion.stabiliser) or None
    return items, planes_of, table.view(np.float64), stabiliser


def _flat(planes: np.ndarray) -> np.ndarray:
    return planes.reshape(*planes.shape[:2], -1)


def _row_memory() -> np.ndarray:
    return np.empty(2 * scratch.ROW_PIXELS)


def _no_memory() -> np.ndarray:
    return np.empty(0)


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
