"""The `cpu` back end: compiles the tile kernel once, and hands tiles to threads."""

import functools
import os
import threading
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import numpy as np

from ..interface import Backend, BackendError, Filter, Tick
from . import plan

TASK_PIXELS = 2**15
"""Small tiles are handed out several at a time, up to about this many pixels."""

# A child forked in the middle of a compilation would inherit Numba's own lock, held for ever.
_compiling = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


class Cpu(Backend):
    """Uses Python threads on a kernel that releases the GIL.

    Numba's own thread pools are avoided: each is unsafe either across threads or across a fork.
    """

    name = "cpu"

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or available_cores()
        with _compiling:
            self.kernel = _compile()

    def change(self, nlm: Filter, guide: np.ndarray, values: np.ndarray, tick: Tick) -> np.ndarray:
        tiles, scratch = plan.plan(nlm, guide.shape, values.shape[1], values is guide)
        weighting = plan.weighting(nlm, guide.shape[1])
        change = np.empty_like(values)
        each = max(TASK_PIXELS // int(tiles[0, 4:].prod()), 1)
        tasks = [tiles[start : start + each] for start in range(0, len(tiles), each)]
        mine = threading.local()

        def run(task: np.ndarray) -> None:
            if not hasattr(mine, "memory"):
                mine.memory = plan.allocate(nlm, scratch)
            self.kernel(guide, values, change, task, mine.memory, scratch, weighting)

        if min(self.threads, len(tasks)) == 1:
            for done, task in enumerate(tasks, 1):
                run(task)
                tick(done / len(tasks))
            return change
        pool = ThreadPoolExecutor(self.threads, "gpu-nlm")
        try:
            for done, future in enumerate(as_completed(pool.submit(run, t) for t in tasks), 1):
                future.result()
                tick(done / len(tasks))
        finally:
            pool.shutdown(cancel_futures=True)
        return change


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _compile() -> Callable[..., None]:
    try:
        import numba
    except (ImportError, OSError) as error:
        message = f"Numba cannot be imported ({error}). Run: pip install --upgrade numba"
        raise BackendError(message) from error
    if numba.config.DISABLE_JIT:
        raise BackendError("Numba's compiler is switched off. Unset NUMBA_DISABLE_JIT.")
    from .tiles import filter_tiles

    # Numba's cache watches only the file of the function itself, and names its entries after it.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    filter_tiles.__qualname__ = f"filter_tiles_{zlib.crc32(sources):08x}"
    sample = Filter((0, 0, 0), (0, 0, 0), 1.0)
    signature = numba.void(
        *[numba.float32[:, :, :, :, ::1]] * 3,
        numba.int64[:, ::1],
        numba.float32[::1],
        numba.typeof(plan.plan(sample, (1,) * 5, 1, True)[1]),
        numba.typeof(plan.weighting(sample, 1)),
    )
    build = functools.partial(numba.njit, signature, nogil=True, error_model="numpy")
    try:
        return build(cache=True)(filter_tiles)
    except (RuntimeError, OSError):  # No folder will take the cache.
        return build()(filter_tiles)
