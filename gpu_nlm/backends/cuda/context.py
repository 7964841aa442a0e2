"""Has CuPy use another device, stream or library's memory for a while, in this thread."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import sys
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cupy.cuda import Stream

_allocator = threading.local()

spare_streams: defaultdict[int, list[Stream]] = defaultdict(list)
"""By device. CuPy's pool keeps what a stream has freed for that stream alone, even once it is gone.
So no stream is ever dropped, and the next owner finds its memory ready."""


def streams_for(owner: object, cupy: ModuleType, device: int, count: int) -> list[Stream]:
    """They are the owner's alone for as long as it lives. The device must be current."""
    spare, streams = spare_streams[device], []
    for _ in range(count):
        try:
            streams.append(spare.pop())
        except IndexError:
            streams.append(cupy.cuda.Stream(non_blocking=True))
    weakref.finalize(owner, spare.extend, streams[::-1])
    return streams


@contextlib.contextmanager
def on_device(cupy: ModuleType, device: int) -> Iterator[None]:
    """Making a GPU current opens a context there. So one that has none is not returned to."""
    runtime = cupy.cuda.runtime
    if (before := runtime.getDevice()) != device:
        runtime.setDevice(device)
    try:
        yield
    finally:
        if before != device and _has_context(before):
            runtime.setDevice(before)


def _has_context(device: int) -> bool:
    """CuPy has no word for this. Where the driver cannot be asked, the answer is yes."""
    flags, active = ctypes.c_uint(), ctypes.c_int(1)
    with contextlib.suppress(OSError):
        driver().cuDevicePrimaryCtxGetState(device, ctypes.pointer(flags), ctypes.pointer(active))
    return bool(active.value)


@functools.cache
def driver() -> ctypes.CDLL:
    return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")


@contextlib.contextmanager
def on_stream(cupy: ModuleType, stream: Stream) -> Iterator[None]:
    """`with stream` would not return to one that the caller chose by `.use()`."""
    before = cupy.cuda.get_current_stream()
    stream.use()
    try:
        yield
    finally:
        before.use()


@contextlib.contextmanager
def memory_from(
    cupy: ModuleType, allocate: Callable[[int], object], spare: Callable[[], int]
) -> Iterator[None]:
    """`spare` gives the bytes that that library holds ready, which the driver counts as used."""
    before, _allocator.spare = getattr(_allocator, "spare", None), spare
    try:
        with cupy.cuda.using_allocator(allocate):
            yield
    finally:
        _allocator.spare = before


def free_bytes(cupy: ModuleType, device: int) -> int:
    unused = cupy.cuda.Device(device).mem_info[0]
    if spare := getattr(_allocator, "spare", None):
        return unused + spare()
    pool = cupy.get_default_memory_pool()
    free = unused + pool.free_bytes()
    return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free
