"""Maps the axes of a user's array to the five that all inner code uses."""

from dataclasses import dataclass

from .backends.interface import Array
from .options import Options

MAX_CHANNELS = 1024


@dataclass(frozen=True)
class Layout:
    """Which of the array's axes are batch, channel, z, y and x. None where it has no such axis."""

    axes: tuple[int | None, ...]

    def planar(self, array: Array) -> Array:
        """A view with axes (batch, channel, z, y, x)."""
        ordered = array.transpose([axis for axis in self.axes if axis is not None])
        return ordered[tuple(None if axis is None else slice(None) for axis in self.axes)]

    def sizes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(1 if axis is None else shape[axis] for axis in self.axes)


def of_image(shape: tuple[int, ...], options: Options) -> Layout:
    named: dict[str, int] = {}
    for name in ("batch_axis", "channel_axis"):
        axis = getattr(options, name)
        if not isinstance(axis, int):
            continue
        if not -len(shape) <= axis < len(shape):
            raise ValueError(f"{name}={axis} is out of range for an image of shape {shape}.")
        for other, taken in named.items():
            if taken == axis % len(shape):
                raise ValueError(f"{other} and {name} both name axis {taken}.")
        named[name] = axis % len(shape)
    spatial = [axis for axis in range(len(shape)) if axis not in named.values()]

    if options.channel_axis == "auto" and len(spatial) >= 3:
        if shape[spatial[-1]] <= 4:
            named["channel_axis"] = spatial.pop()
        elif shape[spatial[0]] <= 4:
            raise ValueError(
                f"Axis {spatial[0]} of an image of shape {shape} could be colour or slices. Pass "
                f"channel_axis={spatial[0]} for colour, or channel_axis=None for slices."
            )
    if len(spatial) != 2:
        raise ValueError(
            f"An image needs 2 spatial axes, but shape {shape} leaves {len(spatial)}. "
            "Name any others with channel_axis and batch_axis."
        )
    layout = Layout((named.get("batch_axis"), named.get("channel_axis"), None, *spatial))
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


def _check_channels(name: str, shape: tuple[int, ...], layout: Layout) -> None:
    if (channels := layout.sizes(shape)[1]) > MAX_CHANNELS:
        raise ValueError(
            f"The {name} has {channels} channels and the limit is {MAX_CHANNELS}. "
            "Check channel_axis."
        )
