"""Chooses a parameter region by region, by blending a few runs by their local SURE."""

import math
from dataclasses import replace

from ..backends.actions import MAX_PATCH_RADIUS, Radii
from .presets import Method
from .stages import Stages
from .steps import Buffer

# Chosen on the tuning images at sigma 20. benchmarks/papers.py reports what they give.
PROBE = 0.1
"""The size of the disturbance that measures a run's divergence, in sigmas."""
REGION = 12
"""The radius over which risks are averaged."""
TEMPERATURE = 0.05
"""A run whose risk is higher by this many sigma^2 gets 1/e of the weight."""


def adapted(stages: Stages, method: Method, noisy: Buffer) -> Buffer:
    builder, alternatives = stages.builder, _alternatives(method)
    if len(alternatives) == 1:
        return stages.change(alternatives[0], noisy)
    size = PROBE * stages.sigma
    probe = builder.apply("probe", noisy.channels, "probe", noisy, stages.scale, k=(size,))
    disturbed = builder.mix("disturbed", (1, noisy), (1, probe))
    pairs = []
    for alternative in alternatives:
        change, response = (stages.change(alternative, values) for values in (noisy, disturbed))
        risk = builder.apply("risk", 1, "risk", change, response, probe, k=(PROBE,))
        pairs += [change, builder.blur("risk", risk, (0, REGION, REGION))]
    return builder.apply("chosen", noisy.channels, "choose", *pairs, k=(TEMPERATURE,))


def _alternatives(method: Method) -> list[Method]:
    if method.adapt == "h":
        return [replace(method, h=method.h * factor) for factor in (0.6, 1.0, 1.7)]
    if method.adapt == "search":
        windows = [tuple(-(-r // by) for r in method.search_radius) for by in (5, 2, 1)]
        # A smaller window has fewer candidates, and needs a larger h.
        return [
            replace(
                method,
                search_radius=(z, y, x),
                h=method.h * _fewer(method.search_radius, (z, y, x)) ** 0.3,
            )
            for z, y, x in dict.fromkeys(windows)
        ]
    depth, *flat = method.patch_radius
    choices = []
    for more in (-1, 0, 2):
        y, x = (min(max(radius + more, 0), MAX_PATCH_RADIUS) for radius in flat)
        # A smaller patch gives less steady distances, and needs a larger h.
        h = method.h * _fewer(method.patch_radius, (depth, y, x)) ** 0.5
        choices.append(replace(method, patch_radius=(depth, y, x), h=h))
    return choices


def _fewer(usual: Radii, radii: Radii) -> float:
    """How many times fewer samples these radii span."""
    return math.prod((2 * a + 1) / (2 * b + 1) for a, b in zip(usual, radii, strict=True))
