"""What the commands print."""

import math
import unicodedata

import numpy as np

from ..backends.actions import WHOLE_IMAGE
from ..noise.measurements import model_of
from ..plan.method import method_for
from ..run.call import Call


def printable(thing: object) -> str:
    """Escape control characters and undecodable bytes, so that a file's name stays text."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in ("Cc", "Cs") else letter
        for letter in str(thing)
    )


def describe(call: Call, measurements: np.ndarray) -> str:
    """The noise and the method, in the file's units. Of several images, the middle one's."""
    rows = measurements[np.argsort(measurements["sigma"], kind="stable")]
    middle = rows[[len(rows) // 2]]
    noise, method = str(model_of(middle[0])), method_for(call.request, middle)
    least, most = rows["sigma"][[0, -1]]
    if least != most:
        noise = f"{len(rows)} images with sigma {least:.4g} to {most:.4g}; typically {noise}"
    if method.does_nothing and call.options.sigma is None and not most:
        return "no noise found, so copied unchanged. If there is some, give its level with --sigma"
    if method.does_nothing:
        return f"{noise}, so copied unchanged"

    def size(radii: tuple[int, ...]) -> str:
        sides = radii if method.search_radius[0] else radii[1:]
        return "whole image" if WHOLE_IMAGE in radii else "x".join(str(2 * r + 1) for r in sides)

    unit = middle["sigma"][0] or 1.0
    h, prune = (np.ravel(strength)[0] * unit for strength in (method.h, method.prune))
    parts = [
        noise,
        method.aggregation,
        f"patch {size(method.patch_radius)}",
        f"{method.search} {size(method.search_radius)}",
        f"h {h:.3g}",
        f"prune {prune:.3g}" if prune < math.inf else "",
        f"strength {method.strength:g}" if method.strength != 1 else "",
        f"center weight {method.center_weight}",
        f"{method.iterations} iterations" if method.iterations > 1 else "",
        f"adapting {method.adapt}" if method.adapt else "",
        "then refined" if method.refinement else "",
    ]
    return ", ".join(filter(None, parts))
