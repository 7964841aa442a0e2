"""Borrows arrays from other libraries without copying them, and returns results in kind."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from ..backends import cuda
from ..backends.cuda import capture, context
from ..backends.interface import Array
from . import tensors
from .foreign import (
    as_torch_would,
    borrow_tensor,
    hold_until_read,
    join,
    result_in_memory_of,
    torch_result,
    torch_stream,
)
from .kinds import Foreign
from .memory import is_dask, is_lazy, on_device
from .tensors import torch_of

if TYPE_CHECKING:
    import torch
    from cupy.cuda import Stream

# DLPack's device types.
HOST = (1, 3)
CUDA = (2, 13)


def device_of(foreign: Foreign) -> int | None:
    """The index of the CUDA device that holds the array, or None for host memory."""
    if isinstance(foreign, np.ndarray | np.generic) or not hasattr(foreign, "__dlpack_device__"):
        return None
    if _is_cupys(foreign):  # Asking it through DLPack would ask the driver.
        return foreign.device.id
    tensors.refuse_tracing(foreign)
    kind, index = foreign.__dlpack_device__()
    if kind not in HOST + CUDA:
        raise TypeError(
            f"The array is on a device of DLPack type {int(kind)}. Move it to CUDA or the host."
        )
    return index if kind in CUDA else None


def callers_stream(
    image: Foreign, *others: Foreign, may_capture: bool = False
) -> AbstractContextManager[object]:
    """Make the image's device current, and for a PyTorch tensor its stream and allocator too.

    DLPack alone would order the work, but each allocator assumes that memory was last used on the
    stream that it came from. On one stream, that is right. The call's `others` may be of any
    library, and each is ordered with its own library's stream, before the work and after it.
    """
    if (device := device_of(image)) is None:
        return contextlib.nullcontext()
    beside = [other for other in others if other is not None and device_of(other) == device]
    return _on_their_device(cuda.cupy_for_arrays(), device, [image, *beside], may_capture)


@contextlib.contextmanager
def _on_their_device(
    cupy: ModuleType, device: int, arrays: list[Foreign], may_capture: bool
) -> Iterator[None]:
    with context.on_device(cupy, device), contextlib.ExitStack() as stack:
        own, *theirs = (_stream_of(cupy, array, device) for array in arrays)
        if capture.is_under_way(cupy):
            stack.enter_context(_captured(cupy, own, arrays, may_capture))
        if torch := torch_of(arrays[0]):
            stack.enter_context(as_torch_would(cupy, torch, device))
        for stream in set(theirs):
            join(own, stream)
        try:
            yield
        finally:
            for stream in set(theirs):
                join(stream, own)
            for array in filter(_has_unknown_stream, arrays[1:]):
                to_library_of(cupy.from_dlpack(array), array)  # That makes its stream wait.
            done_with(*arrays)


def _stream_of(cupy: ModuleType, foreign: Foreign, device: int) -> Stream:
    """That of its library. Any but PyTorch's counts as CuPy's, as DLPack orders the two."""
    torch = torch_of(foreign)
    return torch_stream(cupy, torch, device) if torch else cupy.cuda.get_current_stream()


def _has_unknown_stream(foreign: Foreign) -> bool:
    return not (_is_cupys(foreign) or torch_of(foreign) or device_of(foreign) is None)


def _captured(
    cupy: ModuleType, stream: Stream, arrays: list[Foreign], may_capture: bool
) -> AbstractContextManager[None]:
    if not may_capture:
        capture.refuse(capture.ONLY_DENOISE)
    if any(map(_has_unknown_stream, arrays)):
        capture.refuse("its arrays must be CuPy's or PyTorch's")
    if not capture.is_capturing(stream):
        capture.refuse("the image is of another library than the one that is capturing")
    return capture.taking_part(by_cupy=stream == cupy.cuda.get_current_stream())


def borrow(foreign: Foreign, name: str, kinds: str = "iuf") -> Array:
    """The data as a NumPy or CuPy array of integers or floats. Only exotic floats are copied."""
    tensors.refuse_tracing(foreign)
    if torch := torch_of(foreign):
        foreign = foreign.detach().resolve_conj().resolve_neg()
        if foreign.dtype == torch.bfloat16:
            foreign = foreign.float()

    if "b" not in kinds and _has_palette(foreign):  # Its numbers are indices, and not colours.
        foreign = foreign.convert("RGBA" if foreign.has_transparency_data else "RGB")

    if is_dask(foreign) and is_masked(foreign):
        array = sys.modules["dask.array"].ma.getdata(foreign)
    elif _is_cupys(foreign) or is_lazy(foreign):
        array = foreign
    elif (device := device_of(foreign)) is not None:
        cupy = cuda.cupy_for_arrays()
        array = borrow_tensor(cupy, torch, foreign, device) if torch else cupy.from_dlpack(foreign)
    elif hasattr(foreign, "__dlpack__") and not isinstance(foreign, np.ndarray):
        array = np.from_dlpack(foreign)
    else:
        try:
            array = np.asarray(foreign)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array of numbers.") from error

    if array.dtype.kind not in kinds:
        advice = {
            "c": "Only an image that is an array, and its guide, may be complex.",
            "b": "A bilevel image has no noise that averaging removes.",
            "U": "To denoise a file, read it first or use the gpu-nlm command.",
        }.get(array.dtype.kind, "")
        kind = {"c": "complex", "b": "boolean"}.get(array.dtype.kind, "not numeric")
        message = f"{name} is {kind} (dtype {array.dtype}), but must hold integers or floats."
        raise TypeError(f"{message} {advice}".rstrip())
    if array.size != array.size:
        raise ValueError(f"{name} has chunks of unknown size. Call its compute_chunk_sizes().")
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}.")
    return array.astype(np.float64) if array.dtype.itemsize > 8 else array


def held_as(dtype: str) -> np.dtype:
    """A result in bfloat16 is float32 until PyTorch has it."""
    return np.dtype(np.float32 if dtype == "bfloat16" else dtype)


def new_result(like: Foreign, image: Array, dtype: np.dtype) -> tuple[Array, torch.Tensor | None]:
    """Where to write, in the image's memory order, and the tensor that this views, if any."""
    if not on_device(image):
        return np.empty_like(image, dtype), None
    cupy = cuda.cupy_for_arrays()
    if not _is_cupys(like):
        if torch := torch_of(like):
            tensor = torch_result(torch, image, dtype)
            return cupy.from_dlpack(tensor), tensor
        if hasattr(like, "__array_namespace__"):
            return result_in_memory_of(cupy, like, image, dtype), None
    if image.flags.c_contiguous:  # `empty_like` takes twice as long to find that out.
        return cupy.ndarray(image.shape, dtype), None
    return cupy.empty_like(image, dtype), None


def done_with(*given: Foreign) -> None:
    """To be called once all work on a caller's arrays is queued, as the caller may free them."""
    if held := list(filter(_has_unknown_stream, given)):
        hold_until_read(cuda.cupy_for_arrays(), held)


def convert_like(result: Array, like: Foreign, dtype: str | None = None) -> Foreign:
    """The result, with the library, device and dtype of the array that `borrow` was given.

    A `dtype` takes the place of that one.
    """
    if not dtype and isinstance(like, np.ndarray) and like.dtype.itemsize > 8:
        result = np.where(result == like.astype(np.float64), like, result).astype(like.dtype)
    if is_masked(like):
        fill_value = None if dtype else like.fill_value
        return np.ma.array(result, mask=like.mask.copy(), fill_value=fill_value)
    result = to_library_of(result, like)
    if torch := torch_of(like):
        tensors.warn_of_gradient(like)
        result = result.to(getattr(torch, dtype) if dtype else like.dtype)
        return tensors.in_class_of(result, like, torch)
    return result


def to_library_of(result: Array, like: Foreign) -> Foreign:
    """The result, in the library of `like`."""
    if type(like) is type(result) or isinstance(like, np.ndarray) or torch_of(result):
        return result
    if not hasattr(like, "__dlpack__"):
        return result
    if torch := torch_of(like):
        return torch.from_dlpack(result)
    if hasattr(like, "__array_namespace__"):
        return like.__array_namespace__().from_dlpack(result)
    library = sys.modules[type(like).__module__.partition(".")[0]]
    return library.from_dlpack(result) if hasattr(library, "from_dlpack") else result


def borrow_output(out: Foreign, image: Foreign, borrowed: Array, dtype: str | None = None) -> Array:
    """Where to write a result for `out`. Follow it with `finish_output`."""
    if not hasattr(out, "__dlpack__"):
        raise TypeError(f"out must be an array, not {type(out).__name__}.")
    array = borrow(out, "out")
    wanted = dtype or (image if hasattr(image, "dtype") else borrowed).dtype
    if dtype:
        same_type = str(out.dtype).removeprefix("torch.") == dtype or (
            dtype != "bfloat16" and array.dtype == dtype and out.dtype.itemsize == array.itemsize
        )
    else:
        same_type = array.dtype == borrowed.dtype and (
            type(out) is not type(image) or out.dtype == wanted
        )
    if array.shape != borrowed.shape or not same_type:
        raise ValueError(
            f"out has shape {array.shape} and dtype {out.dtype}, but must match the "
            f"{'result' if dtype else 'image'}'s {borrowed.shape} and {wanted}."
        )
    if device_of(out) != device_of(image):
        raise ValueError("out must be on the same device as the image.")
    if isinstance(array, np.ndarray) and not array.flags.writeable:
        raise ValueError("out is read-only.")
    return array


def finish_output(out: Foreign, written: Array, image: Foreign) -> Foreign:
    """Make what was written to the borrowed array visible in `out`."""
    torch = torch_of(out)
    if _is_copied(out, written):
        target = out.detach() if torch else out
        target[...] = to_library_of(written, out) if torch else convert_like(written, image)
    if torch:  # So that a backward pass which needs its old values fails, as it should.
        torch.autograd.graph.increment_version(out)
    return out


def _is_copied(foreign: Foreign, borrowed: Array) -> bool:
    """Whether `borrow` had to copy it, into another type or to apply PyTorch's lazy sign."""
    if torch_of(foreign) and foreign.is_neg():
        return True
    return getattr(foreign.dtype, "itemsize", borrowed.dtype.itemsize) != borrowed.dtype.itemsize


def is_masked(foreign: Foreign) -> bool:
    """Or is a Dask array of masked chunks."""
    chunk = foreign._meta if is_dask(foreign) else foreign
    return "numpy.ma" in sys.modules and isinstance(chunk, np.ma.MaskedArray)


def holes_of(masked: Foreign) -> Array:
    return (sys.modules["dask.array"] if is_dask(masked) else np).ma.getmaskarray(masked)


def _has_palette(foreign: Foreign) -> bool:
    pillow = sys.modules.get("PIL.Image")
    return pillow is not None and isinstance(foreign, pillow.Image) and foreign.mode in ("P", "PA")


def _is_cupys(foreign: object) -> bool:
    return isinstance(foreign, getattr(sys.modules.get("cupy"), "ndarray", ()))
