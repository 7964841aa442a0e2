"""Arrays that are filtered in another form, and then turned back: complex, and huge integers."""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..arrays import layout
from ..arrays.borrowing import is_masked
from ..arrays.kinds import Foreign
from ..arrays.memory import is_dask
from ..arrays.tensors import torch_of
from ..plan.options import Options
from ..plan.tuned import TABLES

PARTS = {"complex64": "float32", "complex128": "float64"}
EXACT = 2**53
"""Floats hold every whole number up to here."""


@dataclass(frozen=True)
class ComplexParts:
    """Real and imaginary parts are channels that share their weights, so no phase is favoured."""

    options: Options
    shape: tuple[int, ...]
    channel: int | None
    """The image's axis, which becomes twice as long. Without one, a last axis is added."""

    def recoded(self, image: Foreign) -> Foreign:
        if is_masked(image):
            holes = np.ma.getmaskarray(image)[..., None].repeat(2, -1)
            return np.ma.array(self.recoded(image.data), mask=self._merged(holes))
        torch = torch_of(image)
        if torch:
            return self._merged(torch.view_as_real(image.resolve_conj()))
        return self._merged(image[..., None].view(image.real.dtype))

    def beside(self, array: Foreign) -> Foreign:
        """A guide, a mask or a map of sigma."""
        return (
            self.recoded(array) if is_complex(array) else _doubled(array, self.shape, self.channel)
        )

    def restored(self, result: Foreign, like: Foreign) -> Foreign:
        if is_masked(like):
            return np.ma.array(self.restored(np.ma.getdata(result), None), mask=like.mask.copy())
        if (axis := self.channel) is not None:
            shape = tuple(result.shape)
            result = result.reshape((*shape[:axis], shape[axis] // 2, 2, *shape[axis + 1 :]))
            result = _moved(result, axis + 1, len(shape))
        if torch := torch_of(result):
            return torch.view_as_complex(result.contiguous())
        is_packed = is_dask(result) or getattr(result, "strides", (0,))[-1] == result.dtype.itemsize
        dtype = np.dtype(f"c{2 * result.dtype.itemsize}").newbyteorder(result.dtype.byteorder)
        return (result if is_packed else result.copy()).view(dtype)[..., 0]

    def _merged(self, pairs: Foreign) -> Foreign:
        if (axis := self.channel) is None:
            return pairs
        shape = tuple(pairs.shape[:-1])
        merged = (*shape[:axis], 2 * shape[axis], *shape[axis + 1 :])
        return _moved(pairs, len(shape), axis + 1).reshape(merged)


@dataclass(frozen=True)
class Shifted:
    """Integers that floats would round are counted from their median."""

    options: Options
    median: np.integer

    def recoded(self, image: Foreign) -> Foreign:
        return (image - self.median).astype(np.int64, copy=False)

    def beside(self, array: Foreign) -> Foreign:
        is_alike = isinstance(array, np.ndarray) and array.dtype == self.median.dtype
        return self.recoded(array) if is_alike and abs(int(_median(array))) > EXACT else array

    def restored(self, result: np.ndarray, like: Foreign) -> np.ndarray:
        ends, median = np.iinfo(self.median.dtype), int(self.median)
        within = result.clip(max(ends.min - median, -2 * EXACT), min(ends.max - median, 2 * EXACT))
        return within.astype(self.median.dtype, copy=False) + self.median


Recoding: TypeAlias = ComplexParts | Shifted


def recoding_for(image: Foreign, options: Options, is_frame: bool = False) -> Recoding | None:
    """For a frame of a clip, options that name a time axis count that one too."""
    itemsize = getattr(getattr(image, "dtype", None), "itemsize", None)
    if not isinstance(itemsize, int) or itemsize < 8:  # A tracer's is no number.
        return None
    if is_complex(image):
        shape, time = tuple(image.shape), options.time_axis if is_frame else None
        if time is None:
            return complex_parts(shape, options)
        time %= len(shape) + 1
        parts = complex_parts((*shape[:time], 2, *shape[time:]), options)
        channel = None if parts.channel is None else parts.channel - (parts.channel > time)
        return ComplexParts(parts.options, shape, channel)
    if isinstance(image, np.ndarray) and image.dtype.kind in "iu" and image.size:
        median = _median(image)
        is_far = abs(int(median)) > EXACT and not options.dtype
        # Values that lie further apart would gain nothing, and might wrap round.
        if is_far and int(image.max()) - int(image.min()) <= EXACT:
            return Shifted(options, median)
    return None


def is_complex(array: Foreign) -> bool:
    dtype = getattr(array, "dtype", None)
    return getattr(dtype, "kind", "") == "c" or getattr(dtype, "is_complex", False)


def complex_parts(shape: tuple[int, ...], options: Options) -> ComplexParts:
    if isinstance(options.noise, str) and options.noise != "gaussian":
        raise ValueError(f"Complex data have Gaussian noise, so leave out noise={options.noise!r}.")
    if options.dtype not in (None, *PARTS):
        raise ValueError(
            f"dtype={options.dtype} would lose the phase. Name complex64 or complex128, "
            "and take the magnitude afterwards."
        )
    axes = layout.of_image(shape, *options.axes)
    (channel,), time = axes.groups[1] or [None], axes.groups[2] if axes.third_axis == "time" else ()
    items, channels = axes.sizes(shape)[:2]
    sigma = _doubled(options.sigma, shape, channel)
    if np.ndim(sigma) == 1 and len(sigma) in (channels, items):
        # With all the image's axes, it cannot be taken for one number for each part.
        own = axes.groups[0] if len(sigma) == items else axes.groups[1]
        sizes = [size if axis in own else 1 for axis, size in enumerate(shape)]
        shaped = sigma.reshape(sizes) if hasattr(sigma, "reshape") else np.reshape(sigma, sizes)
        sigma = _doubled(shaped, shape, channel)
    changed = replace(
        options,
        sigma=sigma,
        channel_axis=-1 if channel is None else channel,
        batch_axis=axes.batch_axes or None,
        time_axis=time[0] if time else None,
        noise=options.noise or "gaussian",
        dtype=PARTS.get(options.dtype or ""),
        # Cosine estimates, groups and pruning treat each channel by itself. With any setting of
        # the filter, a preset that has no later stages is just the filter.
        prune=math.inf if options.prune is None and options.preset in TABLES else options.prune,
        preset="balanced" if options.preset in ("high", "best") else options.preset,
    )
    return ComplexParts(changed, shape, channel)


def _doubled(array: Foreign, shape: tuple[int, ...], channel: int | None) -> Foreign:
    """An array with a value for each of the image's channels gets it for both parts."""
    own = tuple(getattr(array, "shape", ()))
    if channel is None or len(own) != len(shape) or own[channel] == 1:
        return array
    twice = [place // 2 for place in range(2 * own[channel])]
    return array[(slice(None),) * channel + (twice,)]


def _moved(array: Foreign, source: int, destination: int) -> Foreign:
    order = [axis for axis in range(array.ndim) if axis != source]
    order.insert(destination, source)
    return array.permute(order) if torch_of(array) else array.transpose(order)


def _median(image: np.ndarray) -> np.integer:
    """Of a sample."""
    sample = np.sort(np.ma.compressed(image.flat[:: max(image.size // 255, 1) | 1]))
    return sample[len(sample) // 2] if len(sample) else image.dtype.type(0)
