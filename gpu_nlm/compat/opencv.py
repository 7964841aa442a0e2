"""The drop-ins for OpenCV."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..arrays import borrowing, layout
from ..arrays.kinds import Foreign
from ..arrays.memory import library_of
from ..arrays.tensors import outside_graphs
from ..backends.actions import MAX_PATCH_RADIUS, MAX_SEARCH_RADIUS, Filter
from ..backends.interface import Array
from ..plan.options import integer, number
from ..plan.steps import Group
from .plans import Weighting, eager, filtered, plan, plan_in_lab

NORM_L1, NORM_L2 = 2, 4
"""As cv2 numbers them."""

Function = Callable[..., Any]


def _or_h_before_dst(place: int) -> Callable[[Function], Function]:
    """Adds OpenCV's second signature, in which a list of h stands at the place of dst.

    As there, a tuple or an array at that place is a dst, unless the other arguments rule that out.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def either(*args: Any, **named: Any) -> Foreign:
            before, after = args[:place], args[place + 2 :]
            first, second = (*args[place:], None, None)[:2]
            only_second = len(after) > 2 or "normType" in named or "dst" in named
            is_vector = isinstance(first, tuple) or getattr(first, "ndim", None) == 1
            if not (
                isinstance(first, list)
                or (is_vector and (only_second or getattr(second, "ndim", 0)))
            ):
                return function(*args, **named)
            return function(*before, named.pop("dst", second), first, *after, **named)

        return either

    return decorate


@outside_graphs
@_or_h_before_dst(1)
def fastNlMeansDenoising(
    src: Foreign,
    dst: Foreign = None,
    h: float | Sequence[float] = 3,
    templateWindowSize: int = 7,
    searchWindowSize: int = 21,
    normType: int = NORM_L2,
) -> Foreign:
    """As `cv2.fastNlMeansDenoising`, for 1 to 4 channels of uint8, or of uint16 with NORM_L1."""
    return _plain([src], dst, h, _filter(1, templateWindowSize, searchWindowSize, normType))


@outside_graphs
@_or_h_before_dst(3)
def fastNlMeansDenoisingMulti(
    srcImgs: Sequence[Foreign],
    imgToDenoiseIndex: int,
    temporalWindowSize: int,
    dst: Foreign = None,
    h: float | Sequence[float] = 3,
    templateWindowSize: int = 7,
    searchWindowSize: int = 21,
    normType: int = NORM_L2,
) -> Foreign:
    """As `cv2.fastNlMeansDenoisingMulti`: one frame, with candidates from those around it too."""
    frames = _around(srcImgs, imgToDenoiseIndex, temporalWindowSize)
    nlm = _filter(len(frames), templateWindowSize, searchWindowSize, normType)
    return _plain(frames, dst, h, nlm)


@outside_graphs
def fastNlMeansDenoisingColored(
    src: Foreign,
    dst: Foreign = None,
    h: float = 3,
    hColor: float = 3,
    templateWindowSize: int = 7,
    searchWindowSize: int = 21,
) -> Foreign:
    """As `cv2.fastNlMeansDenoisingColored`, for uint8 BGR. A fourth channel comes back as 255."""
    return _coloured([src], dst, h, hColor, _filter(1, templateWindowSize, searchWindowSize))


@outside_graphs
def fastNlMeansDenoisingColoredMulti(
    srcImgs: Sequence[Foreign],
    imgToDenoiseIndex: int,
    temporalWindowSize: int,
    dst: Foreign = None,
    h: float = 3,
    hColor: float = 3,
    templateWindowSize: int = 7,
    searchWindowSize: int = 21,
) -> Foreign:
    """As `cv2.fastNlMeansDenoisingColoredMulti`."""
    frames = _around(srcImgs, imgToDenoiseIndex, temporalWindowSize)
    nlm = _filter(len(frames), templateWindowSize, searchWindowSize)
    return _coloured(frames, dst, h, hColor, nlm)


def _filter(frames: int, template: int, window: int, norm: int = NORM_L2) -> Filter:
    radius = integer("templateWindowSize", template, 0, 2 * MAX_PATCH_RADIUS + 1) // 2
    distance = integer("searchWindowSize", window, 0, 2 * MAX_SEARCH_RADIUS + 1) // 2
    if norm not in (NORM_L1, NORM_L2):
        raise ValueError(f"normType must be cv2.NORM_L1 or cv2.NORM_L2, not {norm!r}.")
    return Filter(
        (0, radius, radius),
        (frames // 2, distance, distance),
        center_is_max=False,
        cutoff=0.001,
        absolute=norm == NORM_L1,
        middle_only=frames > 1,
    )


def _around(frames: Foreign, index: int, count: int) -> list[Foreign]:
    count = integer("temporalWindowSize", count, 1, 2 * MAX_SEARCH_RADIUS + 1)
    if count % 2 == 0 or count > len(frames):
        raise ValueError(
            f"temporalWindowSize must be odd and at most the {len(frames)} frames, not {count}."
        )
    reach = count // 2
    index = integer("imgToDenoiseIndex", index, reach, len(frames) - 1 - reach)
    return [frames[at] for at in range(index - reach, index + reach + 1)]


def _strength(name: str, h: float | Sequence[float], nlm: Filter, channels: int) -> Weighting:
    """OpenCV rounds a patch's sum down to a multiple of a power of two: on average by half."""
    h, samples = number(name, 3 if h is None else h), (2 * nlm.patch_radius[1] + 1) ** 2
    lost = (2 ** math.ceil(math.log2(samples)) - 1) / 2 / samples / channels
    if nlm.absolute:  # It squares the sum over the channels, and divides by their number once.
        h /= math.sqrt(channels)
        return h, lost / (h or 1.0)
    return h, lost / (h or 1.0) ** 2


def _plain(
    frames: Sequence[Foreign], dst: Foreign, h: float | Sequence[float], nlm: Filter
) -> Foreign:
    types = ("uint8", "uint16") if nlm.absolute else ("uint8",)
    like = frames[len(frames) // 2]
    with borrowing.callers_stream(like, *frames):
        array, planes = _borrowed(frames, types, range(1, 5))
        channels = planes.shape[1]
        parameters = [_strength("h", one, nlm, channels) for one in np.ravel(h)]
        if len(parameters) != channels and len(set(parameters)) != 1:
            raise ValueError(f"h must be one number, or one for each of {channels} channels: {h}.")
        # The channels share their distances, so each h has a run over them all.
        groups = [plan(nlm, strength, channels) for strength in parameters]
        return _into(dst, _run(like, array, planes, groups), like, array)


def _coloured(
    frames: Sequence[Foreign], dst: Foreign, h: float, of_colour: float, nlm: Filter
) -> Foreign:
    parameters = _strength("h", h, nlm, 1), _strength("hColor", of_colour, nlm, 2)
    like = frames[len(frames) // 2]
    with borrowing.callers_stream(like, *frames):
        array, planes = _borrowed(frames, ("uint8",), range(3, 5))
        result = _run(like, array, planes, [plan_in_lab(nlm, *parameters, planes.shape[1])])
        return _into(dst, result, like, array)


def _borrowed(
    frames: Sequence[Foreign], types: tuple[str, ...], channels: range
) -> tuple[Array, Array]:
    """The middle frame, and all of them as planes."""
    arrays = [eager(frame, "src", "iuf") for frame in frames]
    array = arrays[len(arrays) // 2]
    count = array.shape[2] if array.ndim == 3 else 1
    if array.dtype.name not in types or array.ndim not in (2, 3) or count not in channels:
        raise ValueError(
            f"src must be {' or '.join(types)} with {channels[0]} to 4 channels, not {array.dtype} "
            f"{array.shape}. uint16 needs normType=cv2.NORM_L1. gpu_nlm.denoise takes any other."
        )
    if any((other.shape, other.dtype) != (array.shape, array.dtype) for other in arrays):
        raise ValueError("The frames in srcImgs must all have one shape and one type.")
    axes = layout.of_image(array.shape)
    planes = axes.planar(array)
    if len(arrays) > 1:
        planes = library_of(array).empty((1, count, len(arrays), *array.shape[:2]), array.dtype)
        for index, other in enumerate(arrays):
            planes[:, :, index : index + 1] = axes.planar(other)
    return array[..., 0] if array.shape[2:] == (1,) else array, planes


def _run(like: Foreign, array: Array, planes: Array, groups: list[Group]) -> Foreign:
    return filtered(like, array, planes, layout.of_image(array.shape), groups)


def _into(dst: Foreign, result: Foreign, like: Foreign, array: Array) -> Foreign:
    """As in OpenCV, a dst that is no array of the right shape and type is passed over."""
    if (tuple(getattr(dst, "shape", ())), getattr(dst, "dtype", None)) != (array.shape, like.dtype):
        return result
    target = borrowing.borrow_output(dst, like, array)
    target[...] = borrowing.borrow(result, "dst")
    return borrowing.finish_output(dst, target, like)
