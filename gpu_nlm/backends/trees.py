"""Cluster trees (Brox, Kleinschmidt and Cremers 2008, section II), built on the host."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .actions import Filter, Tree
from .interface import Array, Backend, Leaves, Planes, Tick

FEWEST = 30
"""The paper's N_min."""

# The paper has no limits like these. They keep depth, time and memory in bounds on flat images,
# exact repeats and wide overlaps.
MOST_CANDIDATES = 512
GUESTS_PER_OWNER = 8
LEAST_SHARE = 1 / 16
FITTED = 256
"""2-means is fitted to at most this many of a node's patches."""
HELD_FLOATS = 2**21
"""No more floats of patches than this are copied out at once."""


def search(
    backend: Backend, tree: Tree, strengths: np.ndarray, planes: Planes, tick: Tick
) -> Array:
    """Filter each item within blocks that overlap by half, and blend them (section II-C)."""
    guide = np.empty(planes.guide.shape, np.float32)
    backend.deliver(guide, planes.guide)
    change = np.zeros(planes.values.shape, backend.real)
    found = np.empty_like(change[:1])
    side = 2 * tree.radius + 1
    grids = list(itertools.product(*(_grids(size, side) for size in guide.shape[3:])))
    for item, s in enumerate(np.broadcast_to(strengths, len(guide))):
        patches = _Patches(guide[item, :, 0], tree.nlm, s["locality"])
        own = Planes(*(a if a is None else a[item : item + 1] for a in planes))
        for index, ((rows, down), (columns, across)) in enumerate(grids):
            leaves = _leaves(patches, s, rows, columns)
            backend.deliver(found, backend.filter_leaves(tree.nlm, np.array([s]), own, leaves))
            change[item] += found[0] * np.outer(down, across).astype(backend.real)
            tick((item + (index + 1) / len(grids)) / len(guide))
    return backend.fetch(change)


def _leaves(patches: "_Patches", strength: Any, rows: list[range], columns: list[range]) -> Leaves:
    # The paper's kernel is exp(-d^2 / 2h^2), so its h^2 is half of ours.
    radius2, overlap2 = float(strength["h"] ** 2 / 2), float(strength["overlap"] ** 2)
    owners, candidates = [], []
    for down, across in itertools.product(rows, columns):
        pixels = np.add.outer(np.array(down) * patches.width, across).astype(np.int32).ravel()
        for owned, members in _grow(patches, pixels, radius2, overlap2):
            owners.append(owned)
            candidates.append(members)
    homes = np.repeat(np.arange(len(owners), dtype=np.int32), list(map(len, owners)))
    starts = np.cumsum([0, *map(len, candidates)], dtype=np.int64)
    return Leaves(np.concatenate(owners), homes, starts, np.concatenate(candidates))


def _grids(size: int, side: int) -> list[tuple[list[range], np.ndarray]]:
    """Ways to cut an axis into blocks, each with every pixel's share in the blend."""
    if size <= side:
        return [([range(size)], np.ones(size))]
    shifts = (0, side // 2)
    bells = [np.exp(-2 * (((np.arange(size) + s) % side - side // 2) / side) ** 2) for s in shifts]
    return [
        (
            [range(max(at, 0), min(at + side, size)) for at in range(-shift, size, side)],
            bell / sum(bells),
        )
        for shift, bell in zip(shifts, bells, strict=True)
    ]


class _Patches:
    """Copies out patches as rows, scaled so that plain distances between them are the filter's."""

    def __init__(self, planes: np.ndarray, nlm: Filter, locality: float) -> None:
        _, taps_y, taps_x = nlm.taps()
        self.roots = np.sqrt(np.outer(taps_y, taps_x) / len(planes)).astype(np.float32)
        margins = [(0, 0), *((radius, radius) for radius in nlm.patch_radius[1:])]
        extended = np.pad(planes, margins, mode="reflect")
        self.windows = np.moveaxis(sliding_window_view(extended, self.roots.shape, (1, 2)), 0, 2)
        self.width, self.reach = planes.shape[2], np.float32(locality**0.5)
        self.held = max(HELD_FLOATS // self.windows[0, 0].size, FITTED)

    def __getitem__(self, pixels: np.ndarray) -> np.ndarray:
        places = divmod(pixels, self.width)
        rows = self.windows[places]
        rows *= self.roots
        rows = rows.reshape(len(pixels), -1)
        if self.reach:
            return np.column_stack([rows, *(self.reach * p.astype(np.float32) for p in places)])
        return rows


def _grow(
    patches: _Patches, pixels: np.ndarray, radius2: float, overlap2: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each leaf's own pixels and its candidates.

    A node lists its owners first, then its guests: patches that spilled over from a neighbour.
    """
    nodes: list[tuple[np.ndarray, int, np.ndarray | None]] = [(pixels, len(pixels), None)]
    while nodes:
        members, owners, rows = nodes.pop()
        if rows is None and len(members) <= patches.held:
            rows = patches[members]
        margins = (
            _margins(patches, members, owners, rows, radius2) if owners >= 2 * FEWEST else None
        )
        if margins is not None and len(members) <= MOST_CANDIDATES:
            # As in the paper, a node stays whole if a child would be too small. Large ones cannot.
            first = np.count_nonzero(margins[:owners] <= 0)
            margins = margins if FEWEST <= first <= owners - FEWEST else None
        sides = [] if margins is None else list(_sides(margins, owners, overlap2))
        # Where nearly all would spill both ways, a split only doubles the work.
        futile = len(members) <= MOST_CANDIDATES and all(
            len(s) > 0.9 * len(members) for s, _ in sides
        )
        if not sides or futile:
            yield members[:owners], members[:: -(-len(members) // MOST_CANDIDATES)]
            continue
        nodes += [
            (members[side], count, None if rows is None else rows[side]) for side, count in sides
        ]


def _margins(
    patches: _Patches, members: np.ndarray, owners: int, rows: np.ndarray | None, radius2: float
) -> np.ndarray | None:
    """d^2(x, c1) - d^2(x, c2) for each member. None if all owners are within h of their mean."""

    def chunks(count: int) -> Iterator[np.ndarray]:
        if rows is not None:
            return iter([rows[:count]])
        return (
            patches[members[at : min(at + patches.held, count)]]
            for at in range(0, count, patches.held)
        )

    picked = slice(0, owners, -(-owners // FITTED))
    sample = patches[members[picked]] if rows is None else rows[picked]
    mean = sample.mean(0)
    sample = sample - mean
    spread = np.einsum("ij,ij->i", sample, sample)
    if spread.max() < radius2 and all(
        ((c - mean) ** 2).sum(1).max() < radius2 for c in chunks(owners)
    ):
        return None

    # One of Lloyd's steps, from two arbitrary seeds. Further steps, or better seeds, fit the
    # noise: they cost time and about 0.2 dB.
    seed = sample[len(sample) // 4]
    other = sample[3 * len(sample) // 4]
    if np.array_equal(seed, other):
        other = sample[abs(sample - seed).sum(1).argmax()]
    second = (sample @ (2 * (other - seed)) > other @ other - seed @ seed).astype(np.float32)
    if 0 < (count := float(second.sum())) < len(sample):
        summed = second @ sample
        seed, other = summed / (count - len(sample)), summed / count  # The sample sums to 0.
    direction, cut = 2 * (other - seed), other @ other - seed @ seed
    return np.concatenate([(chunk - mean) @ direction - cut for chunk in chunks(len(members))])


def _sides(margins: np.ndarray, owners: int, overlap2: float) -> Iterator[tuple[np.ndarray, int]]:
    """For each child, its members' places in the parent and how many of them it owns."""
    order = np.argsort(margins[:owners], kind="stable")
    least = max(FEWEST, int(owners * LEAST_SHARE))
    natural = int(np.count_nonzero(margins[:owners] <= 0))
    cut = min(max(natural, least), owners - least)
    if cut != natural:
        margins = margins - margins[order[cut]]
    for owned, beyond in ((order[:cut], margins), (order[cut:], -margins)):
        owned = np.sort(owned)
        if not overlap2:
            yield owned, len(owned)
            continue
        near = beyond < overlap2
        near[owned] = False
        guests = np.flatnonzero(near)
        # Large nodes take few guests, or the levels of the tree would multiply the work.
        room = min(GUESTS_PER_OWNER * len(owned), MOST_CANDIDATES + len(owned) // 2)
        if len(guests) > room:
            guests = guests[np.argsort(beyond[guests], kind="stable")[:room]]
        yield np.concatenate([owned, guests]), len(owned)
