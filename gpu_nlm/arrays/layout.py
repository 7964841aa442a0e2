"""Maps the axes of a user's array to the five that all inner code uses."""

import contextlib
import functools
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple, TypeAlias

from ..backends.actions import Radii
from ..backends.interface import Array
from . import memory

MAX_CHANNELS = 1024

Axes: TypeAlias = tuple[int, ...]
Shape: TypeAlias = tuple[int, ...]


class Layout(NamedTuple):
    """Which of the array's axes make up batch, channel, z, y and x. Only a batch has several."""

    groups: tuple[Axes, ...]
    third_axis: str | None = None
    """What z is: "volume" or "time"."""

    @property
    def batch_axes(self) -> Axes:
        return self.groups[0]

    def planar(self, array: Array) -> Array:
        """With axes (batch, channel, z, y, x). It is a view, unless batch axes cannot be merged."""
        order, index = _to_planar(self.groups)
        if len(self.batch_axes) > 1:
            return array.transpose(order).reshape(self.sizes(array.shape))
        return array.transpose(order)[index]

    def unplanar(self, planes: Array, shape: Shape) -> Array:
        """`shape` is the user's."""
        order, _ = _to_planar(self.groups)
        if len(self.batch_axes) > 1:
            kept = planes.reshape([shape[axis] for axis in order])
        else:
            kept = planes[tuple(slice(None) if axes else 0 for axes in self.groups)]
        return kept.transpose([order.index(axis) for axis in range(len(order))])

    def planar_target(self, array: Array) -> AbstractContextManager[Array]:
        """To write into. The array has what was written when the block ends."""
        target = self.planar(array)
        if len(self.batch_axes) > 1 and not memory.overlap(target, array):
            return self._copying_back(target, array)
        return contextlib.nullcontext(target)

    @contextlib.contextmanager
    def _copying_back(self, target: Array, array: Array) -> Iterator[Array]:
        yield target
        array[...] = self.unplanar(target, array.shape)

    def radii(self, name: str, given: int | Axes, third_axis: str | None, in_time: int) -> Radii:
        """Radii for z, y and x, from one for all or one for each axis in the array's order."""
        if not isinstance(given, tuple):
            z = {"volume": given, "time": int(in_time), None: 0}[third_axis]
            return z, given, given
        present = sorted(axis for axes in self.groups[2:] for axis in axes)
        if self.third_axis == "time" and len(given) == 2:
            return int(in_time) * bool(third_axis), given[0], given[1]
        if len(given) != len(present):
            raise ValueError(
                f"{name} has {len(given)} radii, but the image has {len(present)} such axes."
            )
        z, y, x = (given[present.index(axes[0])] if axes else 0 for axes in self.groups[2:])
        return z * bool(third_axis), y, x

    def sizes(self, shape: Shape) -> Shape:
        return tuple(math.prod(shape[axis] for axis in axes) for axes in self.groups)


@functools.cache
def _to_planar(groups: tuple[Axes, ...]) -> tuple[list[int], tuple[slice | None, ...]]:
    order = [axis for axes in groups for axis in axes]
    return order, tuple(slice(None) if axes else None for axes in groups)


@functools.lru_cache(256)
def of_image(
    shape: Shape,
    channel_axis: int | str | None = "auto",
    batch_axis: int | Axes | None = None,
    time_axis: int | None = None,
) -> Layout:
    named = _named(shape, batch_axis=batch_axis, time_axis=time_axis, channel_axis=channel_axis)
    spatial = [axis for axis in range(len(shape)) if axis not in named]
    if channel_axis == "auto" and len(spatial) >= 3:
        if shape[spatial[-1]] <= 4:
            named[spatial.pop()] = "channel_axis"
        elif shape[spatial[0]] <= 4:
            raise ValueError(
                f"Axis {spatial[0]} of an image of shape {shape} could be colour or slices. Pass "
                f"channel_axis={spatial[0]} for colour, or channel_axis=None for slices."
            )
    batch, channel, time = (
        tuple(axis for axis in sorted(named) if named[axis] == name)
        for name in ("batch_axis", "channel_axis", "time_axis")
    )
    if len(spatial) not in ((2,) if time else (2, 3)):
        raise ValueError(
            f"An image needs 2 spatial axes and a volume 3, or 2 with time_axis, but shape {shape} "
            f"leaves {len(spatial)}. Name any others with channel_axis and batch_axis."
        )
    third_axis = "time" if time else "volume" if len(spatial) == 3 else None
    *depth, y, x = spatial
    layout = Layout((batch, channel, time or tuple(depth), (y,), (x,)), third_axis)
    _check_channels("image", shape, layout)
    return layout


def _named(shape: Shape, **given: int | Axes | str | None) -> dict[int, str]:
    """The argument that names each axis."""
    named: dict[int, str] = {}
    for name, axes in given.items():
        for axis in axes if isinstance(axes, tuple) else [axes] if isinstance(axes, int) else []:
            if not -len(shape) <= axis < len(shape):
                raise ValueError(f"{name}={axis} is out of range for an image of shape {shape}.")
            axis %= len(shape)
            if named.get(axis) == name:
                raise ValueError(f"{name} names axis {axis} twice.")
            if axis in named:
                raise ValueError(f"{named[axis]} and {name} both name axis {axis}.")
            named[axis] = name
    return named


def of_companion(name: str, shape: Shape, image_shape: Shape, image: Layout) -> Layout:
    """The layout of an array that has the image's pixels, but maybe other channels or none."""
    batch, channel, *spatial = image.groups
    layout = image
    if not channel and len(shape) == len(image_shape) + 1:
        layout = Layout((batch, (len(image_shape),), *spatial))
    elif channel and len(shape) == len(image_shape) - 1:
        batch, *spatial = (
            tuple(axis if axis < channel[0] else axis - 1 for axis in axes)
            for axes in (batch, *spatial)
        )
        layout = Layout((batch, (), *spatial))

    fits = len(shape) == sum(map(len, layout.groups))
    if not fits or _pixels(shape, layout) != _pixels(image_shape, image):
        raise ValueError(
            f"{name} has shape {shape} and the image {image_shape}. "
            "They may differ only in their channels."
        )
    _check_channels(name, shape, layout)
    return layout


def spread_over(name: str, array: Array, image_shape: Shape, image: Layout) -> Array:
    """The planar form of an array that broadcasts to the image's pixels, or else to the image."""
    for shape in (_pixels(image_shape, image), image_shape):
        padded = (1,) * (len(shape) - array.ndim) + array.shape
        if len(padded) == len(shape) and all(
            a in (1, b) for a, b in zip(padded, shape, strict=True)
        ):
            layout, array = of_companion(name, shape, image_shape, image), array.reshape(padded)
            if len(layout.batch_axes) > 1 and layout.sizes(padded)[0] > 1:
                # Axes that are merged cannot be broadcast one by one afterwards.
                whole = [
                    (shape if a in layout.batch_axes else padded)[a] for a in range(len(shape))
                ]
                array = memory.library_of(array).broadcast_to(array, whole)
            return layout.planar(array)
    raise ValueError(
        f"{name} has shape {array.shape}, which does not fit an image of {image_shape}."
    )


def _pixels(shape: Shape, layout: Layout) -> Shape:
    """The shape without its channels."""
    return tuple(size for axis, size in enumerate(shape) if axis not in layout.groups[1])


def _check_channels(name: str, shape: Shape, layout: Layout) -> None:
    if (channels := layout.sizes(shape)[1]) > MAX_CHANNELS:
        raise ValueError(
            f"The {name} has {channels} channels and the limit is {MAX_CHANNELS}. "
            "Check channel_axis."
        )
