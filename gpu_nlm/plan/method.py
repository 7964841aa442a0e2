"""A method is a preset with the caller's settings written over it."""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..backends.actions import WHOLE_IMAGE
from ..noise.table import correlated, varies
from . import presets
from .measurements import Measurements
from .presets import Method

FEWEST_SLICES, LEAST_SIDE = 5, 16

STEERING = frozenset({"strength", "chroma_strength", "remove_outliers"})
"""The settings that hold for any method. The others are those of the filter on noisy patches."""


class Request(NamedTuple):
    """All that a plan depends on, but for the measurements. It holds no array."""

    preset: str
    settings: tuple[tuple[str, Any], ...]
    """The fields of Method that the caller gave, in the image's units. Radii are for z, y and x."""
    third_axis: str | None
    """None, "volume" or "time"."""
    channels: int
    # Those of the call's other arrays, or 0 for none.
    guide_channels: int = 0
    mask_channels: int = 0
    sigma_channels: int = 0
    thin: bool = False
    """Whether a volume has so few slices that a cube would be mostly their mirror images."""
    tiny: bool = False
    """Whether an image is smaller than a patch of the cosine estimate."""

    @property
    def compensates_motion(self) -> bool:
        """Whether frames are searched along the motion, and not in a window that stands still."""
        if self.third_axis != "time" or self.preset not in presets.AVERAGED_FRAMES:
            return False
        given = dict(self.settings)
        defined = "h" in given and "search_radius" in given
        return not defined and not given.get("patch_radius", (0,))[0]

    @property
    def is_ours(self) -> bool:
        """Whether the stages are the preset's to choose.

        A caller who gives a guide, or any setting of the filter, gets it on the noisy image.
        """
        untouched = not self.guide_channels and STEERING.issuperset(dict(self.settings))
        return untouched and not self.tiny

    @property
    def stack(self) -> str | None:
        """What the presets take the third axis for."""
        if self.compensates_motion:
            return None
        return "slab" if self.thin and self.preset in presets.TABLES else self.third_axis


def filtered_channels(noise: np.ndarray) -> np.ndarray:
    """By item and channel. One with no noise is left alone, unless none has any."""
    return (noise["channel_sigma"] > 0) | (noise["sigma"] == 0)[:, None]


def decorrelated_channels(noise: np.ndarray) -> np.ndarray:
    """By item with over three. Bands are much alike, but the last of four may be an alpha."""
    count = filtered_channels(noise).sum(1)
    count = np.select([count < 4, (count == 4) & (noise["mosaic"] == 0)], [0, 3], count)
    return count * ~correlated(noise)  # Noise that channels share would gather in one plane.


def estimates_first(request: Request, measured: Measurements) -> tuple[np.ndarray, np.ndarray]:
    """By item, whether there is a cosine estimate, and whether it starts the preset's chain."""
    shrunk = presets.shrinks(request.preset, measured, bool(request.sigma_channels))
    chained = presets.uses_chain(request.preset, measured, shrunk)
    chained &= request.stack is None
    return (shrunk | chained) & request.is_ours, chained & request.is_ours


def structures(request: Request, measured: Measurements) -> np.ndarray:
    """A row of integers for each item. Those with equal rows can share a plan."""
    filtered = filtered_channels(measured.noise)
    gray = np.broadcast_to(request.guide_channels or filtered.sum(1), len(measured)) == 1
    radii = presets.radii(request.preset, measured, gray, request.stack)
    given = dict(request.settings)
    shrinking, chained = estimates_first(request, measured)
    chosen = [np.where(shrinking, -1, radii[name]) for name in radii if name not in given]
    switches = (
        measured.noise["kind"],
        measured.noise["outliers"],
        measured.noise["is_padded"],
        measured.noise["sigma"] > 0,
        varies(measured.noise),
        chained,
        decorrelated_channels(measured.noise),
    )
    return np.column_stack([*switches, filtered, *chosen])


@functools.lru_cache(8)  # The command asks again, to say what it has done.
def method_for(request: Request, measured: Measurements) -> Method:
    """For items that share a structure."""
    compared = request.guide_channels or int(filtered_channels(measured.noise)[0].sum())
    shrinking, chained = estimates_first(request, measured)
    if chained[0]:
        preset = presets.with_chain(request.preset, measured, compared)
    elif shrinking[0]:
        preset = presets.with_shrinkage(request.preset, measured, request.stack)
    else:
        preset = presets.look_up(request.preset, measured, compared, request.stack)
        if request.preset == "best" and request.is_ours:
            preset = replace(preset, last_groups=presets.last_groups(measured))
    given, sigma = dict(request.settings), measured.noise["sigma"]
    if not sigma[0]:
        preset, sigma = (
            replace(preset, h=0.0, prune=math.inf, refinement=None),
            np.ones(len(measured)),
        )

    for name, power in (("h", 1), ("prune", 1), ("overlap", 1), ("locality", 2)):
        if name in given:
            given[name] = given[name] / sigma / sigma ** (power - 1)
    if "h" in given and "search_radius" in given:
        # With both, the caller has defined the weights, so they are the formula's and no more.
        given["falloff"] = math.inf
    if "h" in given or "center_weight" in given:
        given["least_center"] = 0.0
    if "h" in given and (later := preset.refinement):
        given["refinement"] = later.harder(np.minimum(given["h"] / preset.h, 1e6))
    iterates_anew = given.get("iterations", 1) > 1 and preset.iterations == 1
    if iterates_anew and "h" not in given and np.all(preset.h):
        # An estimate has little noise left, so the strength that suits one pass would blur it.
        fades = np.all(preset.falloff < math.inf)
        h = presets.SPARSE_ITERATED_H if fades else presets.ITERATED_H
        preset = replace(preset, h=h, subtract_noise=False)
    method = _with_a_search(replace(preset, **given), given, request.third_axis)
    if not request.compensates_motion:
        return method
    each_way, radius_y, radius_x = method.search_radius
    if not measured.noise["sigma"][0]:  # Without the noise's level, no match can be judged.
        depth = each_way if "search_radius" in given else presets.FRAMES
        return replace(method, search_radius=(depth, radius_y, radius_x))
    frames = 2 * each_way if "search_radius" in given else presets.AVERAGED_FRAMES[request.preset]
    tolerance = np.clip(method.h / preset.h, 1e-3, 1e3) * (1 + measured.noise["doubt"])
    return replace(
        method, search_radius=(0, radius_y, radius_x), frames=frames, tolerance=tolerance
    )


def _with_a_search(method: Method, given: dict[str, Any], third_axis: str | None) -> Method:
    """Refuses what a tree or a window cannot do, unless only the preset asked for it."""
    if method.search == "tree":
        if third_axis:
            raise ValueError(
                'search="tree" is for flat images. Pass batch_axis to take each by itself.'
            )
        if given.get("aggregation") == "patchwise":
            raise ValueError('search="tree" is pixelwise. Leave out aggregation.')
        return replace(method, aggregation="pixelwise", falloff=math.inf)
    for name in ("overlap", "locality"):
        if np.any(given.get(name, 0)):
            raise ValueError(f'{name} is for search="tree".')
    if max(method.search_radius) < WHOLE_IMAGE:
        return method
    if "search_radius" in given:
        raise ValueError('search_radius=inf needs search="tree".')
    if third_axis == "volume":
        return replace(method, search_radius=(4, 4, 4))
    return replace(method, search_radius=(presets.FRAMES if third_axis else 0, 10, 10))
