"""The steps that average a clip's frames along the motion, before each is filtered."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..backends.actions import Blur, MotionCompensate
from ..backends.statistics import GRID
from ..noise.bands import LEAST, SHARES
from .presets import Method
from .stages import Stages
from .steps import Buffer

BRIEF = {4: (2.0, 3.2), 8: (1.8, 2.8)}
"""For the radius of a blur, from and to how many of its standard deviations the other frames' pull
is taken for something that they do not show. Averaging is undone there."""

MOST_STILL = 0.95
"""Of the noise's variance. The rest is what frames are compared by."""


def motion_compensated(
    stages: Stages,
    method: Method,
    noisy: Buffer,
    filtered: Callable[[Stages, Method, Buffer], Buffer],
) -> Buffer:
    """Frames are averaged, and then each is `filtered` for the noise that is left.

    So where no other frame matches, the result is that of the frame alone.
    """
    builder, parameters = stages.builder, np.zeros((stages.builder.rows, 3))
    still = (stages.still_spectra.mean(1) @ SHARES).clip(0, MOST_STILL)
    fresh = (stages.spectra - stages.still_spectra).clip(LEAST)
    # Patches are judged by their means too, and under correlated noise those scatter more.
    parameters[:, 0] = stages.sigma * np.sqrt(1 - still)
    parameters[:, 1] = method.tolerance * np.sqrt(coarseness(fresh))
    reads = noisy, noisy, stages.valid, stages.scale
    compensated = builder.add(
        "compensated", noisy.channels + 1, MotionCompensate(method.frames), parameters, *reads
    )
    compensated = _with_brief_things(stages, compensated, parameters[:, 0] ** 2 * coarseness(fresh))
    if not any(method.search_radius):
        return builder.mix("change", (0, noisy), (1, compensated))

    averaged = builder.mix("averaged", (1, noisy), (1, compensated))
    if stages.guide is None:  # A guide's own noise is as it was.
        scale = builder.apply("scale", 1, "rescale", compensated, stages.scale, k=(still,))
        # What stands still is all left, so its bands weigh more than they did.
        left = stages.still_spectra + fresh / (method.frames / 2 + 1)
        stages = replace(stages, scale=scale, spectra=left / (left.mean(1) @ SHARES)[:, None, None])
    return builder.mix("both", (1, filtered(stages, method, averaged)), (1, compensated))


def _with_brief_things(stages: Stages, compensated: Buffer, variance: np.ndarray) -> Buffer:
    """Something small, faint or brief passes for noise pixel by pixel, but not in their mean."""
    restored = compensated
    for radius, deviations in BRIEF.items():
        blurred = stages.builder.blur("blurred", compensated, (0, radius, radius))
        # The pull is a difference of two noisy values, so it has about twice their variance.
        chance = 2.2 * variance * (Blur(1, radius).taps() ** 2).sum() ** 2
        limits = (*(chance * count**2 for count in deviations), 0.01)
        reads = restored, blurred, stages.scale
        restored = stages.builder.apply(
            "restored", compensated.channels, "restore", *reads, k=limits
        )
    return restored


def coarseness(spectra: np.ndarray) -> np.ndarray:
    """By row, how many times white noise's variance a mean over some pixels has. At least 1."""
    mean = spectra.mean(1)
    return np.asarray((mean[:, GRID + 1] / (mean @ SHARES)).clip(1))
