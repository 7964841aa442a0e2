"""Maps the axes of a user's array to the five that all inner code uses."""

import functools
from typing import Any, NamedTuple

from ..backends.actions import Radii
from ..backends.interface import Array

MAX_CHANNELS = 1024


class Layout(NamedTuple):
    """Which of the array's axes are batch, channel, z, y and x. None where it has no such axis."""

    axes: tuple[int | None, ...]
    third_axis: str | None = None
    """What z is: "volume" or "time"."""

    def planar(self, array: Array) -> Array:
        """A view with axes (batch, channel, z, y, x)."""
        order, index = _to_planar(self.axes)
        return array.transpose(order)[index]

    def unplanar(self, planes: Array) -> Array:
        kept = planes[tuple(0 if axis is None else slice(None) for axis in self.axes)]
        present = [axis for axis in self.axes if axis is not None]
        return kept.transpose([present.index(axis) for axis in range(len(present))])

    def radii(self, name: str, given: Any, third_axis: str | None, in_time: int) -> Radii:
        """Radii for z, y and x, from one for all or one for each axis in the array's order."""
        axes = self.axes[2:]
        if not isinstance(given, tuple):
            z = {"volume": given, "time": int(in_time), None: 0}[third_axis]
            return z, given, given
        present = sorted(axis for axis in axes if axis is not None)
        if self.third_axis == "time" and len(given) == 2:
            return int(in_time) * bool(third_axis), given[0], given[1]
        if len(given) != len(present):
            raise ValueError(
                f"{name} has {len(given)} radii, but the image has {len(present)} such axes."
            )
        z, y, x = (0 if axis is None else given[present.index(axis)] for axis in axes)
        return z * bool(third_axis), y, x

    def sizes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(1 if axis is None else shape[axis] for axis in self.axes)


@functools.cache
def _to_planar(axes: tuple[int | None, ...]) -> tuple[list[int], tuple[slice | None, ...]]:
    order = [axis for axis in axes if axis is not None]
    return order, tuple(None if axis is None else slice(None) for axis in axes)


@functools.lru_cache(256)
def of_image(
    shape: tuple[int, ...],
    channel_axis: int | str | None = "auto",
    batch_axis: int | None = None,
    time_axis: int | None = None,
) -> Layout:
    named: dict[str, int] = {}
    given = {"batch_axis": batch_axis, "time_axis": time_axis, "channel_axis": channel_axis}
    for name, axis in given.items():
        if not isinstance(axis, int):
            continue
        if not -len(shape) <= axis < len(shape):
            raise ValueError(f"{name}={axis} is out of range for an image of shape {shape}.")
        for other, taken in named.items():
            if taken == axis % len(shape):
                raise ValueError(f"{other} and {name} both name axis {taken}.")
        named[name] = axis % len(shape)
    spatial = [axis for axis in range(len(shape)) if axis not in named.values()]

    if channel_axis == "auto" and len(spatial) >= 3:
        if shape[spatial[-1]] <= 4:
            named["channel_axis"] = spatial.pop()
        elif shape[spatial[0]] <= 4:
            raise ValueError(
                f"Axis {spatial[0]} of an image of shape {shape} could be colour or slices. Pass "
                f"channel_axis={spatial[0]} for colour, or channel_axis=None for slices."
            )
    time = named.get("time_axis")
    if len(spatial) not in ((2, 3) if time is None else (2,)):
        raise ValueError(
            f"An image needs 2 spatial axes and a volume 3, or 2 with time_axis, but shape {shape} "
            f"leaves {len(spatial)}. Name any others with channel_axis and batch_axis."
        )
    third_axis = "time" if time is not None else "volume" if len(spatial) == 3 else None
    axes = (named.get("batch_axis"), named.get("channel_axis"), *[time, *spatial][-3:])
    layout = Layout(axes, third_axis)
    _check_channels("image", shape, layout)
    return layout


def of_companion(
    name: str, shape: tuple[int, ...], image_shape: tuple[int, ...], image: Layout
) -> Layout:
    """The layout of an array that has the image's pixels, but maybe other channels or none."""
    batch, channel, *spatial = image.axes
    layout = image
    if channel is None and len(shape) == len(image_shape) + 1:
        layout = Layout((batch, len(image_shape), *spatial))
    elif channel is not None and len(shape) == len(image_shape) - 1:
        shifted = [a if a is None or a < channel else a - 1 for a in (batch, *spatial)]
        layout = Layout((shifted[0], None, *shifted[1:]))

    def pixels(sizes: tuple[int, ...]) -> tuple[int, ...]:
        return sizes[:1] + sizes[2:]

    fits = len(shape) == sum(axis is not None for axis in layout.axes)
    if not fits or pixels(layout.sizes(shape)) != pixels(image.sizes(image_shape)):
        raise ValueError(
            f"{name} has shape {shape} and the image {image_shape}. "
            "They may differ only in their channels."
        )
    _check_channels(name, shape, layout)
    return layout


def spread_over(name: str, array: Array, image_shape: tuple[int, ...], image: Layout) -> Array:
    """A planar view of an array that broadcasts to the image's pixels, or else to the image."""
    channel = image.axes[1]
    pixels = tuple(size for axis, size in enumerate(image_shape) if axis != channel)
    for shape in (pixels, image_shape):
        padded = (1,) * (len(shape) - array.ndim) + array.shape
        if len(padded) == len(shape) and all(
            a in (1, b) for a, b in zip(padded, shape, strict=True)
        ):
            return of_companion(name, shape, image_shape, image).planar(array.reshape(padded))
    raise ValueError(
        f"{name} has shape {array.shape}, which does not fit an image of {image_shape}."
    )


def _check_channels(name: str, shape: tuple[int, ...], layout: Layout) -> None:
    if (channels := layout.sizes(shape)[1]) > MAX_CHANNELS:
        raise ValueError(
            f"The {name} has {channels} channels and the limit is {MAX_CHANNELS}. "
            "Check channel_axis."
        )
