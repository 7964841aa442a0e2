"""Borrows arrays from other libraries without copying them, and returns results in kind."""

from __future__ import annotations

import contextlib
import sys
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import numpy as np

from ..backends import cuda
from ..backends.interface import Array
from .foreign import as_torch_would, hold_until_read, result_in_memory_of, torch_of, torch_result
from .kinds import Foreign
from .memory import is_lazy, on_device

if TYPE_CHECKING:
    import torch

# DLPack's device types.
HOST = (1, 3)
CUDA = (2, 13)


def device_of(foreign: Foreign) -> int | None:
    """The index of the CUDA device that holds the array, or None for host memory."""
    if isinstance(foreign, np.ndarray | np.generic) or not hasattr(foreign, "__dlpack_device__"):
        return None
    if _is_cupys(foreign):  # Asking it through DLPack would ask the driver.
        return foreign.device.id
    kind, index = foreign.__dlpack_device__()
    if kind not in HOST + CUDA:
        raise TypeError(
            f"The array is on a device of DLPack type {int(kind)}. Move it to CUDA or the host."
        )
    return index if kind in CUDA else None


def callers_stream(foreign: Foreign) -> AbstractContextManager[object]:
    """Make the array's device current, and for a PyTorch tensor its stream and allocator too.

    DLPack alone would order the work, but each allocator assumes that memory was last used on the
    stream that it came from. On one stream, that is right.
    """
    if (device := device_of(foreign)) is None:
        return contextlib.nullcontext()
    if torch := torch_of(foreign):
        return as_torch_would(cuda.cupy_for_arrays(), torch, device)
    return cuda.cupy_for_arrays().cuda.Device(device)


def borrow(foreign: Foreign, name: str, kinds: str = "iuf") -> Array:
    """The data as a NumPy or CuPy array of integers or floats. Only exotic floats are copied."""
    if torch := torch_of(foreign):
        foreign = foreign.detach().resolve_conj().resolve_neg()
        if foreign.dtype == torch.bfloat16:
            foreign = foreign.float()

    if "b" not in kinds and _has_palette(foreign):  # Its numbers are indices, and not colours.
        foreign = foreign.convert("RGBA" if foreign.has_transparency_data else "RGB")

    if _is_cupys(foreign) or is_lazy(foreign):
        array = foreign
    elif device_of(foreign) is not None:
        array = cuda.cupy_for_arrays().from_dlpack(foreign)
    elif hasattr(foreign, "__dlpack__") and not isinstance(foreign, np.ndarray):
        array = np.from_dlpack(foreign)
    else:
        try:
            array = np.asarray(foreign)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array of numbers.") from error

    if array.dtype.kind not in kinds:
        advice = {
            "c": "Denoise its magnitude, or its real and imaginary parts as two channels.",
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


def done_with(like: Foreign, arrays: object) -> None:
    """To be called once all work on borrowed arrays is queued."""
    if not (_is_cupys(like) or torch_of(like) or device_of(like) is None):
        hold_until_read(cuda.cupy_for_arrays(), arrays)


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
        return result.to(getattr(torch, dtype) if dtype else like.dtype)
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
    """Make what was written to the borrowed array visible in `out`, and on its library's stream."""
    if _is_copied(out, written):
        target = out.detach() if torch_of(out) else out
        target[...] = convert_like(written, image)
    else:
        to_library_of(written, out)  # Taking it through DLPack makes the library's stream wait.
    return out


def _is_copied(foreign: Foreign, borrowed: Array) -> bool:
    """Whether `borrow` had to copy it, into another type or to apply PyTorch's lazy sign."""
    if torch_of(foreign) and foreign.is_neg():
        return True
    return getattr(foreign.dtype, "itemsize", borrowed.dtype.itemsize) != borrowed.dtype.itemsize


def is_masked(foreign: object) -> bool:
    return "numpy.ma" in sys.modules and isinstance(foreign, np.ma.MaskedArray)


def _has_palette(foreign: Foreign) -> bool:
    pillow = sys.modules.get("PIL.Image")
    return pillow is not None and isinstance(foreign, pillow.Image) and foreign.mode in ("P", "PA")


def _is_cupys(foreign: object) -> bool:
    return isinstance(foreign, getattr(sys.modules.get("cupy"), "ndarray", ()))
