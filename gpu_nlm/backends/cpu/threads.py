"""Hands a kernel's tiles out to Python threads. The kernels release the GIL.

Numba's own thread pools are avoided: each is unsafe either across threads or across a fork.
"""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import NamedTuple

import numpy as np

from ..interface import Tick
from . import compiling
from .scratch import Variant

TASK_PIXELS = 2**15
"""Small tiles are handed out several at a time, up to about this many pixels."""

LIGHT_TASK_PIXELS = 2**20
"""The same where a pixel takes a nanosecond or two, so that starting a thread can pay."""


class Work(NamedTuple):
    kernel: str
    """As "module.function"."""
    tiles: np.ndarray
    """Rows of an item, a tile's starts and its sizes."""
    allocate: Callable[[], np.ndarray] = lambda: np.empty(0)
    """Makes a thread's scratch memory."""
    task_pixels: int = LIGHT_TASK_PIXELS


def share_out(threads: int, work: Work, *arguments: object, tick: Tick = lambda _: None) -> None:
    """Call kernel(some tiles, a thread's scratch memory, *arguments) until all are done."""
    tiles, mine = work.tiles, threading.local()
    variant = tuple(map(_variant, arguments))
    kernel = compiling.kernel(work.kernel, variant, lambda: (tiles, work.allocate(), *arguments))
    each = max(work.task_pixels // int(tiles[0, 1 + tiles.shape[1] // 2 :].prod()), 1)
    tasks = [tiles[start : start + each] for start in range(0, len(tiles), each)]

    def run(task: np.ndarray) -> None:
        if not hasattr(mine, "memory"):
            mine.memory = work.allocate()
        kernel(task, mine.memory, *arguments)

    if min(threads, len(tasks)) == 1:
        for done, task in enumerate(tasks, 1):
            run(task)
            tick(done / len(tasks))
        return
    pool = ThreadPoolExecutor(threads, "gpu-nlm")
    try:
        for done, future in enumerate(as_completed(pool.submit(run, t) for t in tasks), 1):
            future.result()
            tick(done / len(tasks))
    finally:
        pool.shutdown(cancel_futures=True)


def _variant(argument: object) -> Hashable:
    """What can differ in an argument's type from one call to the next."""
    if isinstance(argument, Variant):
        return argument
    return len(argument) if type(argument) is tuple else argument is None
