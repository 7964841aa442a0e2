"""The drop-in for scikit-image."""

import math

import numpy as np

from ..arrays import borrowing, layout
from ..arrays.kinds import Foreign
from ..arrays.memory import library_of
from ..arrays.tensors import outside_graphs
from ..backends.actions import LARGEST, MAX_PATCH_RADIUS, MAX_SEARCH_RADIUS, Filter
from ..backends.interface import Array
from ..plan.options import checked, integer, number
from .plans import eager, filtered, plan


@outside_graphs
def denoise_nl_means(
    image: Foreign,
    patch_size: int = 7,
    patch_distance: int = 11,
    h: float = 0.1,
    fast_mode: bool = True,
    sigma: float = 0.0,
    *,
    preserve_range: bool = False,
    channel_axis: int | None = None,
) -> Foreign:
    """As `skimage.restoration.denoise_nl_means`, for 2D and 3D images."""
    radius = integer("patch_size", patch_size, 1, 2 * MAX_PATCH_RADIUS + 1) // 2
    distance = integer("patch_distance", patch_distance, 0, MAX_SEARCH_RADIUS)
    h, sigma = number("h", h), number("sigma", sigma)
    with borrowing.callers_stream(image):
        array = eager(image, "image", "biuf")
        axes = layout.of_image(array.shape, *checked({"channel_axis": channel_axis}).axes)
        narrow = array.dtype.kind == "f" and array.dtype.itemsize <= 4
        values: Array = array.astype(np.float32 if narrow else np.float64, copy=False)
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
        group = plan(nlm, (h, bias), axes.sizes(array.shape)[1])
        return filtered(image, values, axes.planar(values), axes, [group])
