"""Works on a GPU as another library's array needs: on its stream, and in its memory.

PyTorch and JAX each take memory that is freed to be ready for their own stream at once, and cannot
protect memory that they did not allocate. So a result always lies in its own library's memory.
"""

import contextlib
import functools
import math
import sys
from collections import deque
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import numpy as np

from ..backends.cuda import context
from ..backends.cuda.arguments import memory_order
from ..backends.interface import Array, DeviceArray
from .kinds import Foreign

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_in_use: deque[tuple[Any, Any]] = deque()
"""Arrays of libraries with other streams, each with the event after which we are done with it."""


def torch_of(foreign: object) -> ModuleType | None:
    """The torch module if this is one of its tensors. It is never imported here."""
    torch = sys.modules.get("torch")
    return torch if torch is not None and isinstance(foreign, torch.Tensor) else None


@contextlib.contextmanager
def as_torch_would(cupy: ModuleType, torch: ModuleType, device: int) -> Iterator[None]:
    """On PyTorch's current stream, with scratch memory from its allocator."""

    def allocate(size: int) -> object:
        with _as_memory_error(torch):
            bytes_ = torch.empty(size, dtype=torch.uint8, device=device)
        return cupy.cuda.MemoryPointer(
            cupy.cuda.UnownedMemory(bytes_.data_ptr(), size, bytes_, device), 0
        )

    def spare() -> int:
        return torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)

    pointer = torch.cuda.current_stream(device).cuda_stream
    with cupy.cuda.Device(device):
        if hasattr(cupy.cuda.Stream, "from_external"):
            stream = cupy.cuda.Stream.from_external(_ForeignStream(pointer))
        else:  # CuPy 13, whose arrays the CPU can still filter.
            stream = cupy.cuda.ExternalStream(pointer, device)
        with context.on_stream(cupy, stream), context.memory_from(cupy, allocate, spare):
            yield


def torch_result(torch: ModuleType, image: DeviceArray, dtype: np.dtype) -> Foreign:
    """A tensor that PyTorch itself has allocated, as `record_stream` works only on those."""
    with _as_memory_error(torch):
        order = memory_order(image)
        shape = [image.shape[axis] for axis in order]
        tensor = torch.empty(shape, dtype=getattr(torch, dtype.name), device=image.device.id)
    return tensor.permute(np.argsort(order).tolist())


def result_in_memory_of(cupy: ModuleType, like: Foreign, image: Array, dtype: np.dtype) -> Array:
    """A CuPy array in the image's memory order, on bytes from the library that `like` is from."""
    library, order = like.__array_namespace__(), memory_order(image)
    shape = [image.shape[axis] for axis in order]
    bytes_ = library.empty(
        (math.prod(shape) * dtype.itemsize,), dtype=library.uint8, device=like.device
    )
    return cupy.from_dlpack(bytes_).view(dtype).reshape(shape).transpose(np.argsort(order).tolist())


def hold_until_read(cupy: ModuleType, arrays: object) -> None:
    """Keep them alive until the current stream is past what it has been given so far."""
    (event := cupy.cuda.Event(disable_timing=True)).record()
    with contextlib.suppress(IndexError):  # Another thread may have taken the last.
        for _ in range(len(_in_use)):
            if not (oldest := _in_use.popleft())[0].done:
                _in_use.append(oldest)
    _in_use.append((event, arrays))


def outside_graphs(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Has `torch.compile` run the function as it is, and not trace into NumPy and Numba."""
    untraced: list[Callable[Arguments, Result]] = []

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        dynamo = _dynamo()
        if dynamo is None:
            return function(*args, **kwargs)
        if not untraced:
            untraced.append(dynamo.disable(function))
        return untraced[0](*args, **kwargs)

    return call


def _dynamo() -> ModuleType | None:
    return sys.modules.get("torch._dynamo")


# The mark that `torch.compiler.disable` leaves. Tracing a look at sys.modules would crash.
_dynamo._torchdynamo_disable = True  # type: ignore[attr-defined]


@contextlib.contextmanager
def _as_memory_error(torch: ModuleType) -> Iterator[None]:
    try:
        yield
    except torch.cuda.OutOfMemoryError as error:
        raise MemoryError(str(error)) from None


class _ForeignStream:
    """The CUDA stream protocol, which PyTorch's own streams speak only in recent versions."""

    def __init__(self, pointer: int) -> None:
        self.pointer = pointer

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.pointer
