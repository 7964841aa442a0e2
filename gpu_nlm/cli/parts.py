"""Turns what a file says about its axes into an array and options, and the result back."""

from dataclasses import dataclass, replace

import numpy as np

from ..io.picture import Part
from ..plan.options import Options


@dataclass(frozen=True)
class Arranged:
    """The samples of a part that are to be denoised, in a shape that `options` describes."""

    part: Part
    array: np.ndarray
    options: Options
    order: list[int]
    """The part's axes, in the order that `array` has them before any were merged."""

    def restored(self, result: np.ndarray) -> Part:
        if self.part.bilevel:
            return self.part
        colour = _colour(self.part)
        result = result.reshape(colour.transpose(self.order).shape).transpose(
            np.argsort(self.order)
        )
        bits = None if self.options.dtype else self.part.bits
        if bits:
            result = np.minimum(result, 2**bits - 1)
        if not (self.part.alpha and self.part.axes):
            return replace(self.part, pixels=result, bits=bits)
        samples = self.part.axes.index("S")
        alpha = np.split(self.part.pixels, [-self.part.alpha], samples)[1]
        if self.part.premultiplied:
            result = np.minimum(
                result, np.maximum(alpha.take([0], samples), colour).astype(result.dtype)
            )
        pixels = np.concatenate([result, alpha], samples, dtype=result.dtype, casting="unsafe")
        return replace(self.part, pixels=pixels, bits=bits)


def arrange(part: Part, options: Options) -> Arranged:
    if part.bilevel:  # There is nothing to do, but it keeps its place in the queue.
        return Arranged(part, np.zeros((1, 1)), Options(sigma=0), [])
    pixels, axes = _colour(part), part.axes
    if part.bits and options.data_range is None:
        options = replace(options, data_range=2**part.bits - 1)
    if part.mosaic and options.mosaic == "auto":
        options = replace(options, mosaic=True)
    if axes is None or options.names_axes:
        if axes and "S" in axes and options.channel_axis == "auto":
            options = replace(options, channel_axis=axes.index("S"))
        return Arranged(part, pixels, options, list(range(pixels.ndim)))

    # The samples of a pixel are filtered together. Pages and a microscope's channels are not.
    sizes = dict(zip(axes, pixels.shape, strict=True))
    third = next((letter for letter in "ZT" if sizes.get(letter, 1) > 1), "")
    inner = [axes.index(letter) for letter in third + "YXS" if letter in axes]
    order = [axis for axis in range(len(axes)) if axis not in inner] + inner
    array = pixels.transpose(order).reshape(-1, *(pixels.shape[axis] for axis in inner))
    options = replace(options, batch_axis=0, channel_axis=-1 if "S" in axes else None)
    return Arranged(part, array, replace(options, time_axis=1 if third == "T" else None), order)


def _colour(part: Part) -> np.ndarray:
    if not (part.alpha and part.axes):
        return part.pixels
    return np.split(part.pixels, [-part.alpha], part.axes.index("S"))[0]


def companion(part: Part, options: Options) -> np.ndarray:
    """A guide's or a mask's samples, arranged as an image with the same axes would be."""
    return arrange(replace(part, bilevel=False), options).array
