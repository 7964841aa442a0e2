"""The drop-ins' plans, which they write themselves, and how those are run."""

import functools

import numpy as np

from .. import backends
from ..arrays import borrowing, tensors
from ..arrays.kinds import Foreign
from ..arrays.layout import Layout
from ..arrays.memory import is_lazy, library_of
from ..backends import actions
from ..backends.actions import Filter
from ..backends.interface import Array
from ..plan.builder import PlanBuilder
from ..plan.steps import Buffer, Group
from ..run import execute

Weighting = tuple[float, float]
"""h, and the bias in its units."""


def eager(foreign: Foreign, name: str, kinds: str) -> Array:
    return borrowing.borrow(np.asarray(foreign) if is_lazy(foreign) else foreign, name, kinds)


def filtered(
    like: Foreign, array: Array, planes: Array, axes: Layout, groups: list[Group]
) -> Foreign:
    """With the array's shape and type, in the library of `like`.

    `planes` is that array, planar, perhaps with as many frames before it as after it. There is
    one group for all channels, or one for each.
    """
    backend = backends.select("auto", device=borrowing.device_of(array))
    result, tensor = borrowing.new_result(like, array, array.dtype)
    target = axes.planar(result)
    region = execute.Region(first_slice=(planes.shape[2] - target.shape[2]) // 2)
    execute.run_in_blocks(groups[:1], {"image": planes}, target, backend, region)
    for channel, group in enumerate(groups):
        if group is groups[0]:
            continue
        if group is not groups[channel - 1]:
            other = library_of(target).empty(target.shape, target.dtype)
            execute.run_in_blocks([group], {"image": planes}, other, backend, region)
        target[:, channel] = other[:, channel]
    tensors.warn_of_gradient(like)
    return borrowing.to_library_of(result, like) if tensor is None else tensor


@functools.lru_cache(32)
def plan(nlm: Filter, strength: Weighting, channels: int) -> Group:
    builder, image, (h, bias) = PlanBuilder(rows=1), Buffer("image", channels), strength
    if not h:
        unscaled = actions.channel_parameters(1, channels)
        return builder.finish(
            actions.Store(actions.Conversion(())), unscaled, image, None, None, None
        )
    conversion = actions.Conversion(tuple(range(channels)))
    in_units_of_h = actions.channel_parameters(1, channels, unit=max(h, 2.0**-1000))
    noisy = builder.add("noisy", channels, actions.Load(conversion), in_units_of_h, image, None)
    weighting = actions.weighting(1.0, bias=bias, center=1.0)
    change = builder.add("change", channels, nlm, weighting, noisy, noisy, None)
    return builder.finish(actions.Store(conversion), in_units_of_h, image, change, None, None)


@functools.lru_cache(32)
def plan_in_lab(
    nlm: Filter, of_lightness: Weighting, of_colours: Weighting, channels: int
) -> Group:
    builder, image = PlanBuilder(rows=1), Buffer("image", channels)
    conversion = actions.Conversion(tuple(range(channels)))
    unscaled = actions.channel_parameters(1, channels)
    bgr = builder.add("bgr", channels, actions.Load(conversion), unscaled, image, None)
    parts: list[Buffer] = []
    for index, (h, bias) in enumerate((of_lightness, of_colours)):
        part = builder.apply("lab", 1 + index, "to_lab", bgr, k=(index,))
        h = max(h, 1e-3)  # Only equal patches have any weight then.
        weighting = actions.weighting(h, bias=bias * h * h, center=1.0)
        parts += part, builder.add("change", 1 + index, nlm, weighting, part, part, None)
    change = builder.apply("change", channels, "from_lab", bgr, *parts)
    return builder.finish(actions.Store(conversion), unscaled, image, change, None, None)
