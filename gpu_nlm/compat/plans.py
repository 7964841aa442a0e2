"""The drop-ins' plans, which they write themselves, and how those are run."""

import functools
from typing import Any

import numpy as np

from .. import backends
from ..arrays import borrowing
from ..arrays.layout import Layout
from ..arrays.memory import is_lazy, library_of
from ..backends import actions
from ..backends.actions import Filter
from ..backends.interface import Array
from ..plan.draft import Draft
from ..plan.steps import Buffer, Group
from ..run import execute

Strength = tuple[float, float]
"""h, and the bias in its units."""


def eager(foreign: Any, name: str, kinds: str) -> Array:
    return borrowing.borrow(np.asarray(foreign) if is_lazy(foreign) else foreign, name, kinds)


def filtered(like: Any, array: Array, planes: Array, axes: Layout, groups: list[Group]) -> Any:
    """With the array's shape and type, in the library of `like`.

    `planes` is that array, planar, perhaps with as many frames before it as after it. There is
    one group for all channels, or one for each.
    """
    backend = backends.select("auto", device=borrowing.device_of(array))
    result, tensor = borrowing.new_result(like, array, array.dtype)
    target = axes.planar(result)
    first = (planes.shape[2] - target.shape[2]) // 2
    execute.run(groups[:1], {"image": planes}, target, backend, first=first)
    for channel, group in enumerate(groups):
        if group is groups[0]:
            continue
        if group is not groups[channel - 1]:
            other = library_of(target).empty(target.shape, target.dtype)
            execute.run([group], {"image": planes}, other, backend, first=first)
        target[:, channel] = other[:, channel]
    borrowing.done_with(like, array)
    return borrowing.hand_over(result, like) if tensor is None else tensor


@functools.lru_cache(32)
def plan(nlm: Filter, strength: Strength, channels: int) -> Group:
    draft, image, (h, bias) = Draft(rows=1), Buffer("image", channels), strength
    if not h:
        unscaled = actions.channel_strengths(1, channels)
        return draft.finish(
            actions.Store(actions.Conversion(())), unscaled, image, None, None, None
        )
    conversion = actions.Conversion(tuple(range(channels)))
    in_units_of_h = actions.channel_strengths(1, channels, unit=max(h, 2.0**-1000))
    noisy = draft.add("noisy", channels, actions.Load(conversion), in_units_of_h, image, None)
    weighting = actions.weighting(1.0, bias=bias, center=1.0)
    change = draft.add("change", channels, nlm, weighting, noisy, noisy, None)
    return draft.finish(actions.Store(conversion), in_units_of_h, image, change, None, None)


@functools.lru_cache(32)
def plan_in_lab(nlm: Filter, of_lightness: Strength, of_colours: Strength, channels: int) -> Group:
    draft, image = Draft(rows=1), Buffer("image", channels)
    conversion = actions.Conversion(tuple(range(channels)))
    unscaled = actions.channel_strengths(1, channels)
    bgr = draft.add("bgr", channels, actions.Load(conversion), unscaled, image, None)
    parts: list[Buffer] = []
    for index, (h, bias) in enumerate((of_lightness, of_colours)):
        part = draft.apply("lab", 1 + index, "to_lab", bgr, k=(index,))
        h = max(h, 1e-3)  # Only equal patches have any weight then.
        weighting = actions.weighting(h, bias=bias * h * h, center=1.0)
        parts += part, draft.add("change", 1 + index, nlm, weighting, part, part, None)
    change = draft.apply("change", channels, "from_lab", bgr, *parts)
    return draft.finish(actions.Store(conversion), unscaled, image, change, None, None)
