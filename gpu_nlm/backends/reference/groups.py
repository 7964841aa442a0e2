"""The group step, in float64 NumPy. A row of reference patches is taken at a time."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..actions import ROUNDING
from ..groups import (
    CONDITION,
    IDLE_WEIGHT,
    MOST_COST,
    MOST_REMOVED,
    SOFT,
    USUAL_REMOVED,
    Groups,
)
from ..interface import Estimates, Place


def refine(groups: Groups, parameters: np.ndarray, place: Place, planes: Estimates) -> np.ndarray:
    items, _, depth, height, width = planes.values.shape
    tops, lefts = map(_starts, [groups] * 2, place.origin[1:], (height, width))
    result = np.empty_like(planes.values)
    for item, z in np.ndindex(items, depth):
        own = Estimates._make(array if array is None else array[item, :, z] for array in planes)
        result[item, :, z] = _slice(groups, parameters[item % len(parameters)], own, tops, lefts)
    return result


def _starts(groups: Groups, origin: int, length: int) -> np.ndarray:
    first, count = groups.grid(origin, length)
    return (first + groups.stride * np.arange(count)).clip(0, length - groups.size)


def _slice(
    groups: Groups, table: np.ndarray, planes: Estimates, tops: np.ndarray, lefts: np.ndarray
) -> np.ndarray:
    variance, ridge, in_guide, in_values, step, caution = table.T[..., None, None]
    guide = planes.guide + (1 - in_guide) * planes.pilot
    values = planes.values + (1 - in_values) * planes.change
    matched = (planes.guide + planes.pilot)[: groups.compared].sum(0)
    taper, within = np.outer(groups.taper(), groups.taper()), np.indices([groups.size] * 2)
    removed, weights = np.zeros((2, *values.shape))
    for top in tops:
        middle = 0, top + groups.size // 2, lefts + groups.size // 2
        precision = np.ones(len(lefts)) if planes.scale is None else planes.scale[middle] ** 4
        factor = precision / (groups.compared * variance.item(0))
        ys, xs, shares = _members(groups, matched, top, lefts, factor)
        # The axes are (channel, group, member, y, x).
        at: Any = slice(None), ys[..., None, None] + within[0], xs[..., None, None] + within[1]
        noise = variance[..., 0] / precision
        lost = (shares**2 * (planes.pilot[at] ** 2).mean((3, 4))).sum(2) / (shares**2).sum(1)
        lost = np.minimum(lost / noise, MOST_REMOVED) - USUAL_REMOVED
        ridges = groups.size**2 * noise * ridge[..., 0] * np.exp(-caution[..., 0] * lost)
        part, weight = _solved(guide[at], values[at], shares, ridges)
        np.add.at(removed, at, part.reshape(guide[at].shape) * taper)
        np.add.at(weights, at, weight[..., None, None] * taper)
    move = step * (removed + in_values * planes.change * weights) / (weights + IDLE_WEIGHT)
    change = planes.change - move
    return np.where(abs(change) < ROUNDING * abs(planes.values), 0, change)


def _members(
    groups: Groups, matched: np.ndarray, top: int, lefts: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By group and member: the patch's top, its left, and how far it belongs, from 0 to 1."""
    patches = sliding_window_view(matched, [groups.size] * 2)
    dy, dx = np.indices(groups.penalties().shape).reshape(2, -1) - groups.radius
    wanted = np.broadcast_arrays(top + dy, lefts[:, None] + dx)
    ys, xs = (starts.clip(0, n - 1) for starts, n in zip(wanted, patches.shape[:2], strict=True))
    distances = ((patches[ys, xs] - patches[top, lefts][:, None]) ** 2).mean((2, 3))
    costs = np.minimum(factor[:, None] * distances + groups.penalties().ravel(), MOST_COST)
    costs[(ys != wanted[0]) | (xs != wanted[1])] = MOST_COST
    costs[:, len(dy) // 2] = 0

    ordered = np.sort(np.pad(costs, [(0, 0), (0, groups.count)], constant_values=MOST_COST))
    limit = ordered[:, groups.count, None]  # The cost of the best candidate that is left out.
    shares = ((limit - costs) / (SOFT * limit)).clip(0, 1)
    chosen = np.arange(len(lefts))[:, None], costs.argsort()[:, : groups.count]
    return ys[chosen], xs[chosen], shares[chosen]


def _solved(
    guide: np.ndarray, values: np.ndarray, shares: np.ndarray, ridges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What is removed from each member's values, times its weight; and that weight."""
    squares, identity = shares**2, np.eye(shares.shape[1])

    def centred(patches: np.ndarray) -> np.ndarray:
        flat = patches.reshape(*patches.shape[:3], -1)
        mean = (squares / squares.sum(1, keepdims=True))[:, None] @ flat
        return shares[..., None] * (flat - mean)

    gram = centred(guide) @ centred(guide).swapaxes(2, 3)
    raised = ridges + np.trace(gram, axis1=2, axis2=3) / CONDITION
    inverse = np.linalg.inv(gram / raised[..., None, None] + identity)
    # A member's result is this mix of all members. The less noise that lets through, the better.
    mixes = identity - inverse + shares[..., None] * (shares / squares.sum(1)[:, None])[:, None]
    weight = (ridges / raised)[..., None] ** 4 * shares / ((mixes**2).sum(3) + 1 - squares)
    return weight[..., None] * (inverse @ centred(values)), weight * shares
