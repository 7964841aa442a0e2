"""Grows cluster trees (Brox, Kleinschmidt and Cremers 2008, section II), in float64 NumPy.

One patch on the other side of a cut changes all the tree below it. In float64, the order of a sum
almost never decides that, so every back end finds the same leaves.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..actions import Filter
from ..interface import Leaves

FEWEST = 30
"""The paper's N_min."""

# The paper has no limits like these. They keep depth, time and memory in bounds on flat images,
# exact repeats and wide overlaps.
MOST_CANDIDATES = 512
GUESTS_PER_OWNER = 8
LEAST_SHARE = 1 / 16
FUTILE_SHARE = 0.9
"""Where both children would hold more of a node, a split only doubles the work."""
FITTED = 256
"""2-means is fitted to at most this many of a node's patches."""
HELD_FLOATS = 2**20
"""No more floats of patches than this are copied out at once."""


def grow(nlm: Filter, strength: np.void, guide: np.ndarray, blocks: np.ndarray) -> Leaves:
    patches, owners, candidates = _Patches(guide, nlm, strength["locality"]), [], []
    for top, bottom, left, right in blocks:
        pixels = np.add.outer(np.arange(top, bottom) * patches.width, np.arange(left, right))
        for owned, members in _grow(
            patches, pixels.astype(np.int32).ravel(), *squared_widths(strength)
        ):
            owners.append(owned)
            candidates.append(members)
    homes = np.repeat(np.arange(len(owners), dtype=np.int32), list(map(len, owners)))
    starts = np.cumsum([0, *map(len, candidates)], dtype=np.int64)
    return Leaves(np.concatenate(owners), homes, starts, np.concatenate(candidates))


def squared_widths(strength: np.void) -> tuple[float, float]:
    """Of a leaf and the overlap. The paper's weight is exp(-d^2 / 2h^2): its h^2 is half ours."""
    return float(strength["h"] ** 2 / 2), float(strength["overlap"] ** 2)


def extended(guide: np.ndarray, nlm: Filter) -> np.ndarray:
    return np.pad(
        guide, [(0, 0), *((radius, radius) for radius in nlm.patch_radius[1:])], "reflect"
    )


def roots(nlm: Filter, channels: int) -> np.ndarray:
    """With a patch's samples multiplied by these, plain distances are the filter's."""
    return np.sqrt([np.outer(*nlm.taps()[1:]) / channels] * channels)


class _Patches:
    """Copies out patches as rows, with their places where those count."""

    def __init__(self, guide: np.ndarray, nlm: Filter, locality: float) -> None:
        self.roots = roots(nlm, len(guide))
        self.windows = sliding_window_view(extended(guide, nlm), self.roots.shape)[0]
        self.width, self.reach = guide.shape[2], locality**0.5
        self.held = max(HELD_FLOATS // self.roots.size, FITTED)

    def __getitem__(self, pixels: np.ndarray) -> np.ndarray:
        places = divmod(pixels, self.width)
        rows = (self.windows[places] * self.roots).reshape(len(pixels), -1)
        return np.column_stack([rows, *(self.reach * p for p in places)]) if self.reach else rows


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
        futile = len(members) <= MOST_CANDIDATES and all(
            len(s) > FUTILE_SHARE * len(members) for s, _ in sides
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
    second = (sample @ (2 * (other - seed)) > other @ other - seed @ seed).astype(float)
    if 0 < (count := float(second.sum())) < len(sample):
        summed = second @ sample
        seed, other = summed / (count - len(sample)), summed / count  # The sample sums to 0.
    direction, cut = 2 * (other - seed), other @ other - seed @ seed
    # Row by row, so that equal patches get equal margins.
    margins = (np.einsum("ij,j", chunk - mean, direction) for chunk in chunks(len(members)))
    return (np.concatenate(list(margins)) - cut).astype(np.float32)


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
        near = beyond < np.float64(overlap2)
        near[owned] = False
        guests = np.flatnonzero(near)
        # Large nodes take few guests, or the levels of the tree would multiply the work.
        room = min(GUESTS_PER_OWNER * len(owned), MOST_CANDIDATES + len(owned) // 2)
        if len(guests) > room:
            guests = guests[np.argsort(beyond[guests], kind="stable")[:room]]
        yield np.concatenate([owned, guests]), len(owned)
