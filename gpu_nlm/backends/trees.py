"""Searches with cluster trees (Brox, Kleinschmidt and Cremers 2008), which grow on the host."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from .actions import Tree

if TYPE_CHECKING:
    from .interface import Array, Backend, Planes, Tick


def search(
    backend: Backend, tree: Tree, parameters: np.ndarray, planes: Planes, tick: Tick
) -> Array:
    """Filter each item within blocks that overlap by half, and blend them (section II-C)."""
    guide = np.empty(planes.guide.shape, np.float32)
    backend.deliver(guide, planes.guide)
    change = np.zeros(planes.values.shape, backend.real)
    found = np.empty_like(change[:1])
    side = 2 * tree.radius + 1
    grids = list(itertools.product(*(_grids(size, side) for size in guide.shape[3:])))
    for item, s in enumerate(np.broadcast_to(parameters, len(guide))):
        own = planes.of_item(item)
        for index, ((rows, shares_y), (columns, shares_x)) in enumerate(grids):
            blocks = np.array([(*ys, *xs) for ys in rows for xs in columns], np.int64)
            leaves = backend.grow(tree.nlm, s, guide[item, :, 0], blocks)
            backend.deliver(found, backend.filter_leaves(tree.nlm, np.array([s]), own, leaves))
            change[item] += found[0] * np.outer(shares_y, shares_x).astype(backend.real)
            tick((item + (index + 1) / len(grids)) / len(guide))
    return backend.fetch(change)


def _grids(size: int, side: int) -> list[tuple[list[tuple[int, int]], np.ndarray]]:
    """Ways to cut an axis into blocks, each with every pixel's share in the blend."""
    if size <= side:
        return [([(0, size)], np.ones(size))]
    shifts = (0, side // 2)
    bells = [np.exp(-2 * (((np.arange(size) + s) % side - side // 2) / side) ** 2) for s in shifts]
    return [
        (
            [(max(at, 0), min(at + side, size)) for at in range(-shift, size, side)],
            bell / sum(bells),
        )
        for shift, bell in zip(shifts, bells, strict=True)
    ]
