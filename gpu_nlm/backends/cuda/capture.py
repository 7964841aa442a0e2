"""Tells whether a CUDA graph is being captured, and keeps the running call within its rules.

A graph replays launches on the addresses that they had. So the call may not wait or upload, and its
scratch memory must belong to the graph. PyTorch's allocator sees to that by itself.
"""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager
from types import ModuleType
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    from cupy.cuda import Stream

LEGACY_STREAM = 1
"""cudaStreamLegacy. Like the null stream, it cannot be captured."""

ONLY_DENOISE = "only a call of denoise or a Denoiser on a device array can be"


class _State(threading.local):
    is_on = by_cupy = False


_state = _State()


def is_on() -> bool:
    """Whether this thread's call is being captured."""
    return _state.is_on


def refuse(reason: str) -> NoReturn:
    raise RuntimeError(f"This call of gpu-nlm cannot be captured in a CUDA graph: {reason}.")


def is_capturing(stream: Stream) -> bool:
    return stream.ptr > LEGACY_STREAM and bool(stream.is_capturing())


def is_under_way(cupy: ModuleType) -> bool:
    """Whether CuPy or PyTorch is capturing its current stream."""
    if is_capturing(cupy.cuda.get_current_stream()):
        return True
    cuda = getattr(sys.modules.get("torch"), "cuda", None)
    return bool(cuda and cuda.is_initialized() and cuda.is_current_stream_capturing())


@contextlib.contextmanager
def taking_part(by_cupy: bool) -> Iterator[None]:
    _state.is_on, _state.by_cupy = True, by_cupy
    try:
        yield
    finally:
        _state.is_on = _state.by_cupy = False


def scratch_memory() -> AbstractContextManager[object]:
    """CuPy's pool would hand a graph's scratch out again. Memory in stream order is the graph's."""
    if not _state.by_cupy:
        return contextlib.nullcontext()
    cuda = sys.modules["cupy"].cuda
    return cuda.using_allocator(cuda.malloc_async)
