"""The `cpu` back end: hands tiles to threads that run Numba kernels."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import numpy as np

from ..interface import Backend, Filter, Leaves, Tick, Wiener
from ..reference.patches import mirror
from . import compiling, plan

TASK_PIXELS = 2**15
"""Small tiles are handed out several at a time, up to about this many pixels."""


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

    def change(self, nlm: Filter, guide: np.ndarray, values: np.ndarray, tick: Tick) -> np.ndarray:
        tiles, scratch = plan.plan(nlm, guide.shape, values.shape[1], values is guide)
        weighting = plan.weighting(nlm, guide.shape[1])
        change = np.empty_like(values)
        self._share_out(
            "tiles.filter_tiles", tiles, int(tiles[0, 4:].prod()),
            lambda: plan.allocate(nlm, scratch),
            (guide, values, change, scratch, weighting), tick,
        )  # fmt: skip
        return change

    def change_in_leaves(
        self, nlm: Filter, guide: np.ndarray, values: np.ndarray, leaves: Leaves
    ) -> np.ndarray:
        _, taps_y, taps_x = nlm.taps()
        roots = np.sqrt(np.outer(taps_y, taps_x) / guide.shape[1]).astype(np.float32)
        extended = np.ascontiguousarray(mirror(guide, nlm.patch_radius)[0, :, 0])
        change = np.empty_like(values)
        starts = np.arange(0, len(leaves.pixels), 256)
        runs = np.column_stack([starts, np.minimum(starts + 256, len(leaves.pixels))])
        floats = (int(np.diff(leaves.starts).max()) + 1) * (roots.size * guide.shape[1] + 2)
        # `roots` holds the whole patch kernel, so the gain must not.
        weighting = plan.weighting(nlm, 1)._replace(gain=np.float32(nlm.exponent()[0]))
        self._share_out(
            "leaves.filter_runs", runs, 2048, lambda: np.empty(floats, np.float32),
            (extended, *(a.reshape(a.shape[1], -1) for a in (values, change)), roots, weighting,
             leaves.pixels, leaves.homes, leaves.starts, leaves.candidates, leaves.locality),
            lambda _: None,
        )  # fmt: skip
        return change

    def shrink(self, wiener: Wiener, guide: np.ndarray, values: np.ndarray) -> np.ndarray:
        change = np.empty_like(values)
        planes = [array.reshape(-1, *array.shape[-2:]) for array in (guide, values, change)]
        tiles = plan.wiener_tiles(wiener, planes[0].shape)
        self._share_out(
            "wiener.shrink_tiles", tiles, int(tiles[0, 3:].prod()),
            lambda: plan.allocate_wiener(wiener),
            (*planes, wiener.size, wiener.sharpness), lambda _: None,
        )  # fmt: skip
        return change

    def _share_out(
        self, name: str, tiles: np.ndarray, pixels_each: int, allocate: Callable[[], np.ndarray],
        arguments: tuple[Any, ...], tick: Tick,
    ) -> None:  # fmt: skip
        """Call kernel(some tiles, a thread's scratch memory, *arguments) until all are done."""
        kernel = compiling.kernel(name, (tiles, np.empty(1, np.float32), *arguments))
        each = max(TASK_PIXELS // pixels_each, 1)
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


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
