"""Has CuPy use another stream or another library's memory for a while, in this thread."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

_lender = threading.local()


@contextlib.contextmanager
def on_stream(cupy: Any, stream: Any) -> Iterator[None]:
    """`with stream` would not return to one that the caller chose by `.use()`."""
    before = cupy.cuda.get_current_stream()
    stream.use()
    try:
        yield
    finally:
        before.use()


@contextlib.contextmanager
def memory_from(
    cupy: Any, allocate: Callable[[int], Any], spare: Callable[[], int]
) -> Iterator[None]:
    """`spare` gives the bytes that the lender holds ready, which the driver counts as used."""
    before, _lender.spare = getattr(_lender, "spare", None), spare
    try:
        with cupy.cuda.using_allocator(allocate):
            yield
    finally:
        _lender.spare = before


def free_bytes(cupy: Any, device: int) -> int:
    unused = cupy.cuda.Device(device).mem_info[0]
    if spare := getattr(_lender, "spare", None):
        return unused + spare()
    pool = cupy.get_default_memory_pool()
    free = unused + pool.free_bytes()
    return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free
