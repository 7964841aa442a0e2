"""Works on a GPU as another library's array needs: on its stream, and in its memory.

PyTorch and JAX each take memory that is freed to be ready for their own stream at once, and cannot
protect memory that they did not allocate. So a result always lies in its own library's memory.
"""

import contextlib
import math
from collections import deque
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from ..backends.cuda import capture, context
from ..backends.cuda.arguments import memory_order
from ..backends.interface import Array, DeviceArray
from .kinds import Foreign

if TYPE_CHECKING:
    from cupy.cuda import Stream

_in_use: deque[tuple[Any, Any]] = deque()
"""Arrays of libraries with other streams, each with the event after which we are done with it."""


def torch_stream(cupy: ModuleType, torch: ModuleType, device: int) -> "Stream":
    """Its current one. The default is named, as CuPy may take 0 for a stream of each thread."""
    pointer = torch.cuda.current_stream(device).cuda_stream or capture.LEGACY_STREAM
    if hasattr(cupy.cuda.Stream, "from_external"):
        return cupy.cuda.Stream.from_external(_ForeignStream(pointer))
    return cupy.cuda.ExternalStream(pointer, device)  # CuPy 13, whose arrays the CPU can filter.


def join(stream: "Stream", other: "Stream") -> None:
    """Make `stream` wait for all that `other` has been given so far."""
    if stream != other and not capture.is_on():  # A graph's arrays are ordered by its launch.
        stream.wait_event(other.record())


def borrow_tensor(cupy: ModuleType, torch: ModuleType, tensor: Foreign, device: int) -> DeviceArray:
    """Ready on the current stream. PyTorch's DLPack refuses some, so it is given its own."""
    with context.on_device(cupy, device):
        with context.on_stream(cupy, own := torch_stream(cupy, torch, device)):
            array = cupy.from_dlpack(tensor)
        join(cupy.cuda.get_current_stream(), own)
    return array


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

    stream = torch_stream(cupy, torch, device)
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
