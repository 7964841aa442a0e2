"""Warns of calls that are valid, but most likely not what was meant. None of this reads a pixel."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from ..arrays.layout import Layout
from ..backends.interface import callers_level
from ..noise.model import KINDS

if TYPE_CHECKING:
    from .call import Call

GAUSSIAN, POISSON = map(KINDS.index, ("gaussian", "poisson"))

ROUNDING = 12**-0.5
"""The sigma of rounding to whole numbers. Integers have no less noise than that."""
NEAR_ONE = 2.0
"""Floats that are meant to run from 0 to 1 span no more than this, with their noise."""
FEW_COUNTS = 6
"""Under this mean, rounding a smooth result can shift the flux by several percent."""


def warn_of_list(image: object, layout: Layout) -> None:
    if layout.third_axis != "volume" or not isinstance(image, list | tuple):
        return
    if not isinstance(image[0], list | tuple):
        _warn(
            f"This list of {len(image)} pictures is taken as one volume, so they are mixed with "
            "each other. Pass batch_axis=0 for separate pictures, or time_axis=0 for a clip. "
            "If it is a volume, stack it into one array."
        )


def warn_of_sigma(call: "Call", noise: np.ndarray, spread: np.ndarray | None) -> None:
    """`spread` is the range of the image's values, where that had to be found anyway."""
    given, dtype = call.options.sigma, call.image.dtype
    if given is None or call.options.h is not None:
        return
    sigma = given if isinstance(given, float) else float(noise["sigma"].max())
    if dtype.kind != "f" and 0 < sigma < ROUNDING:
        white = call.data_range or np.iinfo(dtype).max
        _warn(
            f"sigma={sigma:.3g} is less than the rounding of {dtype.name} pixels, so next to "
            "nothing is removed. It is in the image's own units. If you meant it on a scale from "
            f"0 to 1, pass sigma={sigma * white:.4g}."
        )
    elif dtype.kind == "f" and sigma >= 1:
        span = call.data_range or (0 if spread is None else spread.max())
        if 0 < span <= min(NEAR_ONE, 1.3 * sigma):
            _warn(
                f"sigma={sigma:.3g} is as large as the image's whole range, {span:.3g}, so the "
                "picture is blurred away. It is in the image's own units. If you meant it on a "
                f"scale from 0 to 255, pass sigma={sigma / 255:.3g}."
            )


def warn_of_few_counts(call: "Call", noise: np.ndarray, middle: np.ndarray | None) -> None:
    """For photons, the variance is the gain times the mean."""
    options = call.options
    is_plain = options.sigma is not None and options.noise in (None, "gaussian")
    if is_plain or options.dtype or call.image.dtype.kind == "f":
        return
    variance, gain = noise["sigma"] ** 2, noise["gain"].mean(1)
    few = (noise["kind"] == POISSON) & (gain > 0.5) & (variance < FEW_COUNTS * gain)
    if middle is not None:
        like_counts = (noise["kind"] == GAUSSIAN) & (abs(variance - middle) < 0.3 * variance)
        # Where one channel has nearly all the noise, that is chance.
        like_counts &= noise["channel_sigma"].max(1) < 5 * np.median(noise["channel_sigma"], 1)
        few |= like_counts & (variance < FEW_COUNTS)
    if few[noise["sigma"] > 0].any():
        _warn(
            "These counts are so low that rounding the result to whole numbers loses flux. "
            'Pass dtype="float32" to keep it.'
        )


def warn_of_huge_integers(call: "Call", pedestal: np.ndarray) -> None:
    """Only those of NumPy are shifted first, as others would have to be waited for."""
    if (
        call.image.dtype.kind != "f"
        and call.image.dtype.itemsize == 8
        and abs(pedestal).max() > 2**53
    ):
        _warn(
            f"These {call.image.dtype.name} values are over 2**53, where floats cannot tell them "
            "apart, so noise may be left. Subtract their minimum first."
        )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=callers_level())
