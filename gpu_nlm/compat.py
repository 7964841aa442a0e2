"""Drop-in replacements for scikit-image's and OpenCV's functions. docs/migration.md compares them.

They take those libraries' arguments, return their dtypes and scaling, and accept device arrays.
"""

import functools
import math
from typing import Any

import numpy as np

from . import backends
from .arrays import borrowing, layout
from .arrays.foreign import outside_graphs
from .arrays.memory import is_lazy, library_of
from .backends import actions
from .backends.actions import LARGEST, MAX_PATCH_RADIUS, MAX_SEARCH_RADIUS, Filter
from .backends.interface import Array, Backend
from .plan.draft import Draft
from .plan.options import checked, integer, number
from .plan.steps import Buffer, Group
from .run import execute

__all__ = ["denoise_nl_means", "fastNlMeansDenoising"]


@outside_graphs
def denoise_nl_means(
    image: Any,
    patch_size: int = 7,
    patch_distance: int = 11,
    h: float = 0.1,
    fast_mode: bool = True,
    sigma: float = 0.0,
    *,
    preserve_range: bool = False,
    channel_axis: int | None = None,
) -> Any:
    """As `skimage.restoration.denoise_nl_means`, for 2D and 3D images."""
    radius = integer("patch_size", patch_size, 1, 2 * MAX_PATCH_RADIUS + 1) // 2
    distance = integer("patch_distance", patch_distance, 0, MAX_SEARCH_RADIUS)
    h, sigma = number("h", h), number("sigma", sigma)
    with borrowing.callers_stream(image):
        array = _eager(image, "image", "biuf")
        backend = backends.select("auto", device=borrowing.device_of(array))
        axes = layout.of_image(array.shape, *checked(channel_axis=channel_axis).axes)
        narrow = array.dtype.kind == "f" and array.dtype.itemsize <= 4
        values = array.astype(np.float32 if narrow else np.float64, copy=False)
        if array.dtype.kind in "iu" and not preserve_range:
            values /= np.iinfo(array.dtype).max
            library_of(values).fmax(values, -1.0, out=values)

        volume = axes.third_axis is not None
        if fast_mode:
            # Its patch is a sample short on each axis, but its divisor is not.
            share = (2 * radius / (2 * radius + 1)) ** (3 if volume else 2)
            h = h / math.sqrt(share or 1)
        nlm = Filter(
            (radius if volume else 0, radius, radius),
            (distance if volume else 0, distance, distance),
            center_is_max=False,
            patch_sigma=math.inf if fast_mode else radius / 2 or 1.0,
            cutoff=math.exp(-5),
            even_patch=bool(fast_mode),
        )
        # A patch of no samples is at no distance from any other.
        bias = LARGEST**2 if fast_mode and not radius else 2 * (sigma / (h or 1.0)) ** 2
        return _filtered(
            backend, image, values, axes, _plan(nlm, h, bias, axes.sizes(array.shape)[1])
        )


@outside_graphs
def fastNlMeansDenoising(
    src: Any, dst: Any = None, h: Any = 3, templateWindowSize: int = 7, searchWindowSize: int = 21
) -> Any:
    """As `cv2.fastNlMeansDenoising`, for uint8 images of 1 to 4 channels."""
    radius = integer("templateWindowSize", templateWindowSize, 0, 2 * MAX_PATCH_RADIUS + 1) // 2
    distance = integer("searchWindowSize", searchWindowSize, 0, 2 * MAX_SEARCH_RADIUS + 1) // 2
    strengths = {number("h", value) for value in np.ravel(h)}
    if len(strengths) != 1:
        raise ValueError(f"h must be one number, not {h}. gpu_nlm.denoise takes a sigma a channel.")
    h = strengths.pop()
    with borrowing.callers_stream(src):
        array = _eager(src, "src", "iuf")
        if array.dtype != np.uint8 or array.ndim not in (2, 3) or array.shape[2:] > (4,):
            raise ValueError(
                f"src must be uint8 with 1 to 4 channels, not {array.dtype} {array.shape}. "
                "gpu_nlm.denoise takes any other."
            )
        if array.shape[2:] == (1,):
            array = array[..., 0]
        axes = layout.of_image(array.shape)
        # OpenCV rounds the patch's sum down to a multiple of a power of two: on average by half.
        samples = (2 * radius + 1) ** 2
        lost = (2 ** math.ceil(math.log2(samples)) - 1) / 2 / samples / axes.sizes(array.shape)[1]
        nlm = Filter(
            (0, radius, radius), (0, distance, distance), center_is_max=False, cutoff=0.001
        )
        group = _plan(nlm, h, lost / (h or 1.0) ** 2, axes.sizes(array.shape)[1])
        backend = backends.select("auto", device=borrowing.device_of(array))
        result = _filtered(backend, src, array, axes, group)
        # As in OpenCV, a dst of another shape or type is passed over.
        if dst is not None and (tuple(dst.shape), dst.dtype) == (array.shape, src.dtype):
            target = borrowing.borrow_output(dst, src, array)
            target[...] = borrowing.borrow(result, "dst")
            return borrowing.finish_output(dst, target, src)
        return result


def _eager(foreign: Any, name: str, kinds: str) -> Array:
    return borrowing.borrow(np.asarray(foreign) if is_lazy(foreign) else foreign, name, kinds)


def _filtered(backend: Backend, like: Any, array: Array, axes: layout.Layout, group: Group) -> Any:
    """With the array's shape and type, in the library of `like`."""
    result, tensor = borrowing.new_result(like, array, array.dtype)
    execute.run([group], {"image": axes.planar(array)}, axes.planar(result), backend)
    borrowing.done_with(like, array)
    return borrowing.hand_over(result, like) if tensor is None else tensor


@functools.lru_cache(32)
def _plan(nlm: Filter, h: float, bias: float, channels: int) -> Group:
    """`bias` is in units of h squared."""
    draft, image = Draft(rows=1), Buffer("image", channels)
    if not h:
        unscaled = actions.channel_strengths(1, channels)
        return draft.finish(
            actions.Store(actions.Conversion(())), unscaled, image, None, None, None
        )
    conversion = actions.Conversion(tuple(range(channels)))
    in_units_of_h = actions.channel_strengths(1, channels, unit=max(h, 2.0**-1000))
    noisy = draft.add("noisy", channels, actions.Load(conversion), in_units_of_h, image, None)
    weighting = actions.weighting(1.0, bias=bias, center=1.0)
    change = draft.add("change", channels, nlm, weighting, noisy, noisy, None)
    return draft.finish(actions.Store(conversion), in_units_of_h, image, change, None, None)
