"""Drop-in replacements for scikit-image's and OpenCV's functions. docs/migration.md compares them.

They take those libraries' arguments, return their dtypes and scaling, and accept device arrays.
"""

import math
from typing import Any

import numpy as np

from . import backends, interop, layout
from .backends.interface import LARGEST, MAX_PATCH_RADIUS, MAX_SEARCH_RADIUS, Array, Filter
from .job import Job
from .methods.passes import Pass
from .methods.presets import Settings
from .noise.model import NoiseModel
from .options import Options, integer, number
from .runner import run
from .sampling import is_lazy
from .task import Task

__all__ = ["denoise_nl_means", "fastNlMeansDenoising"]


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
    with interop.callers_stream(image):
        array = _eager(image, "image", "biuf")
        axes = layout.of_image(array.shape, Options(channel_axis=channel_axis))
        narrow = array.dtype.kind == "f" and array.dtype.itemsize <= 4
        values = array.astype(np.float32 if narrow else np.float64, copy=False)
        if array.dtype.kind in "iu" and not preserve_range:
            values /= np.iinfo(array.dtype).max
            interop.library_of(values).fmax(values, -1.0, out=values)

        volume = axes.third_axis is not None
        if fast_mode:
            # Its patch is a sample short on each axis, but its divisor is not.
            share = (2 * radius / (2 * radius + 1)) ** (2 + volume)
            h = h / math.sqrt(share or 1)
        unit = h or 1.0
        nlm = Filter(
            (radius * volume, radius, radius), (distance * volume, distance, distance),
            h=LARGEST if fast_mode and not radius else 1.0, bias=2 * (sigma / unit) ** 2,
            patch_sigma=math.inf if fast_mode else radius / 2 or 1.0,
            center=1.0, cutoff=math.exp(-5), even_patch=bool(fast_mode),
        )  # fmt: skip
        return interop.hand_over(_filter(values, axes, nlm, h), image)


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
    with interop.callers_stream(src):
        array = _eager(src, "src", "iuf")
        if array.dtype != np.uint8 or array.ndim not in (2, 3) or array.shape[2:] > (4,):
            raise ValueError(
                f"src must be uint8 with 1 to 4 channels, not {array.dtype} {array.shape}. "
                "gpu_nlm.denoise takes any other."
            )
        if array.shape[2:] == (1,):
            array = array[..., 0]
        axes = layout.of_image(array.shape, Options())
        # OpenCV rounds the patch's sum down to a multiple of a power of two: on average by half.
        samples = (2 * radius + 1) ** 2
        lost = (2 ** math.ceil(math.log2(samples)) - 1) / 2 / samples / axes.sizes(array.shape)[1]
        nlm = Filter(
            (0, radius, radius), (0, distance, distance), 1.0,
            bias=lost / (h or 1.0) ** 2, center=1.0, cutoff=0.001,
        )  # fmt: skip
        result = _filter(array, axes, nlm, h)
        # As in OpenCV, a dst of another shape or type is passed over.
        if dst is not None and (tuple(dst.shape), dst.dtype) == (result.shape, src.dtype):
            target = interop.borrow_output(dst, src, result)
            target[...] = result
            return interop.finish_output(dst, target, src)
        return interop.hand_over(result, src)


def _eager(foreign: Any, name: str, kinds: str) -> Array:
    return interop.borrow(np.asarray(foreign) if is_lazy(foreign) else foreign, name, kinds)


def _filter(array: Array, axes: layout.Layout, nlm: Filter, h: float) -> Array:
    """`nlm` is in units of h."""
    settings = Settings(nlm.patch_radius, nlm.search_radius, h)
    job = Job(range(1), NoiseModel("gaussian", 0.0), settings, h, (Pass(nlm),) if h else ())
    backend = backends.select("auto", device=interop.device_of(array))
    return run(Task(array, axes, (None, None, None), [job]), backend)
