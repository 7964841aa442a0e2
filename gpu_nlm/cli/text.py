"""What the commands print."""

import math
import unicodedata

from ..job import Job
from ..methods.presets import WHOLE_IMAGE


def printable(thing: object) -> str:
    """Escape control characters and undecodable bytes, so that a file's name stays text."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in ("Cc", "Cs") else letter
        for letter in str(thing)
    )


def describe(jobs: list[Job]) -> str:
    """The noise and the settings, in the file's units. Of several jobs, the middle one's."""
    sigmas = sorted(job.noise.sigma for job in jobs)
    job = sorted(jobs, key=lambda job: job.noise.sigma)[len(jobs) // 2]
    noise, settings, unit = str(job.noise), job.settings, job.noise.sigma or 1.0
    if sigmas[0] != sigmas[-1]:
        noise = (
            f"{len(jobs)} images with sigma {sigmas[0]:.4g} to {sigmas[-1]:.4g}; typically {noise}"
        )
    if not job.methods:
        return f"{noise}, so copied unchanged"

    def size(radii: tuple[int, ...]) -> str:
        sides = radii if settings.search_radius[0] else radii[1:]
        return "whole image" if WHOLE_IMAGE in radii else "x".join(str(2 * r + 1) for r in sides)

    parts = [
        noise, settings.aggregation, f"patch {size(settings.patch_radius)}",
        f"{settings.search} {size(settings.search_radius)}", f"h {settings.h * unit:.3g}",
        f"prune {settings.prune * unit:.3g}" if settings.prune < math.inf else "",
        f"center weight {settings.center_weight}",
        f"{settings.iterations} iterations" if settings.iterations > 1 else "",
        f"adapting {settings.adapt}" if settings.adapt else "",
        "then refined" if settings.refinement else "",
    ]  # fmt: skip
    return ", ".join(filter(None, parts))
