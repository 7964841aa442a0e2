"""What the commands print."""

import math
import re
import unicodedata

import numpy as np

from ..backends.actions import WHOLE_IMAGE
from ..io import FileError
from ..noise.measurements import model_of
from ..noise.model import KINDS
from ..plan.method import method_for
from ..plan.options import NAMES_OF_OPTIONS, Options
from ..run.call import Call

NEXT_TO_NOTHING = 0.004
"""A change of less than this share of the range, one level in 255, cannot be seen."""

_NAME = "|".join([*NAMES_OF_OPTIONS, "guide", "mask"])
_SETTING = re.compile(rf"""(?<![\w-])({_NAME})=["']?([\w+-]+(?:\.\d+)?)["']?""")
_ARGUMENT = re.compile(
    rf"(?<![\w/.'-])(?:(?=[a-z]+_)|^|(?<=Leave out )|(?<=Unknown ))({_NAME})(?![\w/-])"
)
"""A name that is also a plain word counts only where a message uses it as an argument."""


def with_flags(message: object) -> str:
    """The library's messages name Python's arguments, where the command has flags."""

    def flag(found: re.Match[str]) -> str:
        words = [found[1].replace("_", "-"), *(value.lower() for value in found.groups()[1:])]
        return "--" + " ".join(words)

    return _ARGUMENT.sub(flag, _SETTING.sub(flag, str(message)))


def reason_for(error: BaseException) -> str:
    if isinstance(error, FileError | OSError):  # They hold paths, which must stay as they are.
        return str(error)
    return with_flags(error) or ("out of memory" if isinstance(error, MemoryError) else repr(error))


def printable(thing: object) -> str:
    """Escape control characters and undecodable bytes, so that a file's name stays text."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in ("Cc", "Cs") else letter
        for letter in str(thing)
    )


def describe(call: Call, measurements: np.ndarray, scale: tuple[float, float] = (1, 0)) -> str:
    """The noise and the method, in the file's real units. Of several images, the middle one's."""
    rows = measurements[np.argsort(measurements["sigma"], kind="stable")]
    method = method_for(call.request, rows[[len(rows) // 2]])
    rows = in_real_units(rows, *scale)
    middle = rows[[len(rows) // 2]]
    noise = str(model_of(middle[0]))
    least, most = rows["sigma"][[0, -1]]
    if least != most:
        noise = f"{len(rows)} images with sigma {least:.4g} to {most:.4g}; typically {noise}"
    if method.does_nothing and method.remove_outliers and method.strength:
        return f"{noise}, so only outliers were removed"
    if method.does_nothing and call.options.sigma is None and not most:
        return "no noise found, so copied unchanged. If there is some, give its level with --sigma"
    if method.does_nothing:
        return f"{noise}, so copied unchanged"

    def size(radii: tuple[int, ...]) -> str:
        sides = radii if method.search_radius[0] else radii[1:]
        return "whole image" if WHOLE_IMAGE in radii else "x".join(str(2 * r + 1) for r in sides)

    unit = middle["sigma"][0] or scale[0]
    h, prune = (np.ravel(strength)[0] * unit for strength in (method.h, method.prune))
    parts = [
        noise,
        "cosine estimate" if method.shrinkage else "",
        method.aggregation,
        f"patch {size(method.patch_radius)}",
        f"{method.search} {size(method.search_radius)}",
        f"h {h:.3g}",
        f"prune {prune:.3g}" if prune < math.inf else "",
        f"strength {method.strength:g}" if method.strength != 1 else "",
        f"chroma strength {method.chroma_strength:g}" if method.chroma_strength != 1 else "",
        "outliers removed" if method.remove_outliers else "",
        f"center weight {method.center_weight}",
        f"{method.iterations} iterations" if method.iterations > 1 else "",
        f"adapting {method.adapt}" if method.adapt else "",
        "then refined" if method.refinement else "",
    ]
    return ", ".join(filter(None, parts))


def glance(image: np.ndarray) -> np.ndarray:
    """A few thousand of its values, evenly spread."""
    places = np.linspace(0, image.size - 1, min(image.size, 8191)).astype(np.int64)
    return image[np.unravel_index(places, image.shape)].astype(float)


def advice(before: np.ndarray, after: np.ndarray, options: Options) -> str:
    """From a glance at each: what to pass, if the filter has left the picture all but as it was."""
    finite = np.isfinite(before)
    if not finite.any() or options.strength < 1:
        return ""
    least, most = np.quantile(before[finite], (0.005, 0.995))
    if np.std(after[finite] - before[finite]) > NEXT_TO_NOTHING * (most - least):
        return ""
    cure = "give its level with --sigma" if options.sigma is None else "raise --sigma or --strength"
    return f". Almost nothing was removed. If noise is left, {cure}"


def in_real_units(rows: np.ndarray, slope: float, intercept: float) -> np.ndarray:
    rows = rows.copy()
    rows["sigma"] *= slope
    rows["channel_sigma"] *= slope
    photons = rows["kind"] == KINDS.index("poisson")
    rows["gain"][photons] *= slope
    rows["offset"][photons] = (rows["offset"] * slope**2 - rows["gain"] * intercept)[photons]
    rows["offset"][rows["kind"] == KINDS.index("speckle")] *= slope
    return rows
