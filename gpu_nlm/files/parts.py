"""Turns what a file says about its axes and values into an array and options, and back."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import layout
from ..io.picture import Part
from ..plan.options import Options
from ..run.recoding import Recoding, recoding_for
from .units import in_stored_units
from .values import as_type, move_off, pieces, real


@dataclass(frozen=True)
class Arranged:
    """The samples of a part that are to be denoised, in a shape that `options` describes."""

    part: Part
    array: np.ndarray
    options: Options
    order: list[int]
    """The part's axes, in the order that `array` has them before any were merged."""
    valid: np.ndarray | None = None
    """Where the file has data. It broadcasts to `array`."""
    scale: tuple[float, float] = (1, 0)
    """From `array` to real values."""
    dtype: str | None = None
    """What the real values are to be written as. With None they are stored as they were."""
    is_straightened: bool = False
    """`array` is premultiplied colour over its alpha, so that soft edges do not count as detail."""
    recoding: Recoding | None = None

    def within(self, mask: np.ndarray | None) -> np.ndarray | None:
        """Where both the file and the user's mask let pixels take part."""
        if self.recoding:
            mask = self.recoding.beside(mask)
        if mask is None or self.valid is None:
            return self.valid if mask is None else mask
        axes = layout.of_image(self.array.shape, *self.options.axes)
        both = np.broadcast_to(self.valid, self.array.shape).copy()
        with axes.planar_target(both) as planar:
            planar &= layout.spread_over("mask", mask != 0, both.shape, axes)
        return both

    @property
    def expendable(self) -> bool:
        """Whether the result fits `array`, and `restored` can do without what that held."""
        fits = self.array.flags.writeable and self.options.dtype in (None, self.array.dtype)
        return fits and not (self.part.nodata or self.is_straightened)

    def changes(self, result: np.ndarray) -> bool:
        if self.part.bilevel:
            return False
        return any(not np.array_equal(a, b) for a, b in pieces(result, self.array))

    def restored(self, result: np.ndarray) -> Part:
        """`result` is used up. Where the type stays, the part's own pixels are written over."""
        part = self.part
        is_in_place = result is self.array and np.may_share_memory(result, part.pixels)
        if part.bilevel or (is_in_place and not (self.dtype or part.bits)):
            return part
        old = _colour(part)
        if self.recoding:
            result = self.recoding.restored(result, None)
        result = result.reshape(old.transpose(self.order).shape).transpose(np.argsort(self.order))
        if self.is_straightened:  # Only the change is multiplied, so what has none stays exact.
            opacity = _opacity(part)
            result = old + (result - old / opacity) * opacity
        if part.premultiplied and old.dtype.kind != "f":  # No colour is brighter than its alpha.
            result = np.minimum(result, np.maximum(_alpha(part), old).astype(result.dtype))
        done = self._target(result)
        for new, filtered, stored in pieces(_colour(done), result, old):
            values = self._converted(filtered, done)
            if part.nodata and done.nodata:
                values = _apart_from_nodata(values, stored, part, done)
            new[...] = values
        return done

    def _target(self, result: np.ndarray) -> Part:
        part = self.part
        if self.dtype is None:
            return part if part.pixels.flags.writeable else replace(part, pixels=part.pixels.copy())
        if result.dtype == self.dtype and not part.alpha:
            pixels = result
        else:
            pixels = (
                part.pixels.astype(self.dtype) if part.alpha else np.empty_like(result, self.dtype)
            )
        done = replace(part, pixels=pixels, bits=None, scale=(1, 0), nodata=None)
        if part.nodata:
            ends = as_type(real(np.array(part.nodata), part.scale), pixels.dtype)
            done = replace(done, nodata=(ends.min().item(), ends.max().item()))
        return done

    def _converted(self, filtered: np.ndarray, done: Part) -> np.ndarray:
        if self.scale != done.scale:
            filtered = (real(filtered, self.scale) - done.scale[1]) / done.scale[0]
        values = as_type(filtered, done.pixels.dtype)
        return np.minimum(values, 2**done.bits - 1) if done.bits else values


def arrange(
    part: Part, options: Options, dtype: str | None = None, in_real_units: bool = False
) -> Arranged:
    """A scaled part is filtered as it is stored, which saves memory, unless asked otherwise."""
    if part.bilevel:  # There is nothing to do, but it keeps its place in the queue.
        return Arranged(part, np.zeros((1, 1)), Options(sigma=0), [])
    pixels, scale, valid = _colour(part), part.scale, _valid(part)
    if straightens := part.premultiplied and scale == (1, 0) and (_opacity(part) != 1).any():
        white = 255 if pixels.dtype == np.uint8 else None
        options = replace(options, dtype=None, data_range=options.data_range or white)
        pixels = pixels / _opacity(part)
    if scale != (1, 0):
        if in_real_units or scale[0] <= 0:
            pixels, scale = real(pixels, scale, np.result_type(pixels.dtype, np.float32)), (1, 0)
        wide = np.result_type(pixels.dtype, np.float32).name
        whole = dtype and np.dtype(dtype).kind != "f" and scale[0] == 1 and scale[1] % 1 == 0
        options = in_stored_units(options, *scale)
        options = replace(options, dtype=wide if dtype and not whole else None)
    if part.bits and options.data_range is None:
        options = replace(options, data_range=2**part.bits - 1)
    if part.mosaic and options.mosaic == "auto":
        options = replace(options, mosaic=True)

    order, shape, options = _axes(part.axes, pixels.shape, options)
    if valid is not None:
        valid = np.broadcast_to(valid, pixels.shape).transpose(order).reshape(shape)
    array = pixels.transpose(order).reshape(shape)
    if recoding := recoding_for(array, options):
        array, valid, options = recoding.recoded(array), recoding.beside(valid), recoding.options
    return Arranged(part, array, options, order, valid, scale, dtype, bool(straightens), recoding)


def companion(part: Part, options: Options, scale: tuple[float, float] = (1, 0)) -> np.ndarray:
    """A guide's or a mask's samples, as an image with the same axes and that scale has them."""
    slope, intercept = part.scale[0] / scale[0], (part.scale[1] - scale[1]) / scale[0]
    part = replace(part, bilevel=False, scale=(slope, intercept))
    return arrange(part, replace(options, dtype=None), in_real_units=True).array


def part_beside(part: Part, array: np.ndarray) -> Part:
    """An array that a caller gave for a part: it has the part's axes, or only the innermost."""
    if part.axes is None or array.ndim > len(part.axes):
        return Part(array, None)
    axes = part.axes if array.ndim == len(part.axes) else part.axes.replace("S", "")
    return Part(array, axes[len(axes) - array.ndim :])


def _axes(
    axes: str | None, shape: tuple[int, ...], options: Options
) -> tuple[list[int], tuple[int, ...], Options]:
    """An order of the axes, the shape once the outer ones are merged, and options that fit."""
    if axes is None or options.names_axes:
        if axes and "S" in axes and options.channel_axis == "auto":
            options = replace(options, channel_axis=axes.index("S"))
        return list(range(len(shape))), shape, options

    # The samples of a pixel are filtered together. Pages and a microscope's channels are not.
    sizes = dict(zip(axes, shape, strict=True))
    third = next((letter for letter in "ZT" if sizes.get(letter, 1) > 1), "")
    inner = [axes.index(letter) for letter in third + "YXS" if letter in axes]
    order = [axis for axis in range(len(axes)) if axis not in inner] + inner
    options = replace(options, batch_axis=0, channel_axis=-1 if "S" in axes else None)
    merged = (-1, *(shape[axis] for axis in inner))
    return order, merged, replace(options, time_axis=1 if third == "T" else None)


def _colour(part: Part) -> np.ndarray:
    if not (part.alpha and part.axes):
        return part.pixels
    return np.split(part.pixels, [-part.alpha], part.axes.index("S"))[0]


def _valid(part: Part) -> np.ndarray | None:
    """Where the file has data, and that is not wholly transparent."""
    found = [flags for flags in (part.valid, _visible(part)) if flags is not None]
    if part.nodata:
        pixels = _colour(part)
        found.append(measured := np.empty_like(pixels, bool))
        for flags, values in pieces(measured, pixels):
            flags[...] = ~_is_nodata(values, part)
    valid = functools.reduce(np.logical_and, found) if found else None
    return None if valid is None or valid.all() else valid


def _visible(part: Part) -> np.ndarray | None:
    """An alpha that is 0 throughout was never filled in."""
    if not (part.alpha and part.axes):
        return None
    visible = _alpha(part) > 0
    return visible if visible.any() else None


def _alpha(part: Part) -> np.ndarray:
    samples = (part.axes or "").index("S")
    return np.split(part.pixels, [-part.alpha], samples)[1].take([0], samples)


def _is_nodata(values: np.ndarray, part: Part) -> np.ndarray:
    least, most = part.nodata or (1, 0)
    return (values >= least) & (values <= most)


def _white(part: Part) -> float:
    """The alpha of what is opaque."""
    return 1 if part.pixels.dtype.kind == "f" else 2 ** (part.bits or 8 * part.pixels.itemsize) - 1


def _opacity(part: Part) -> np.ndarray:
    """Where nothing shows it is 1, as those pixels stay as they are."""
    alpha = _alpha(part).astype(np.result_type(part.pixels.dtype, np.float32))
    return np.where(alpha > 0, alpha / _white(part), 1)


def with_straight_alpha(part: Part) -> Part:
    """For a format that cannot say that colours are premultiplied. Its pixels are written over."""
    straight = _colour(part) / _opacity(part)
    if part.pixels.dtype.kind != "f":
        straight = straight.clip(0, _white(part))
    _colour(part)[...] = as_type(straight, part.pixels.dtype)
    return replace(part, premultiplied=False)


def _apart_from_nodata(values: np.ndarray, stored: np.ndarray, old: Part, new: Part) -> np.ndarray:
    """A measurement that lands on nodata moves just off it, on the side that it came from."""
    landed = _is_nodata(values, new) & ~_is_nodata(stored, old)
    if new.nodata and landed.any():
        above = real(stored[landed], old.scale) > real(np.array(new.nodata[:1]), new.scale)
        move_off(values, new.nodata, landed, above == (new.scale[0] > 0))
    return values
