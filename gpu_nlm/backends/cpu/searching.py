"""The arguments and the memory of the two kernels for cluster trees."""

import numpy as np

from ..actions import Filter
from ..interface import Leaves
from ..reference import trees
from . import compiling
from .scratch import LINE, STRIP

DEEPEST = 320
"""No split is more uneven than 1 to 15, so no tree of 2^31 pixels is this deep."""


def _patches(guide: np.ndarray, nlm: Filter, run: int) -> tuple[np.ndarray, ...]:
    """The mirrored channels, the steps from a patch's corner to its samples, and their factors.

    A step is to `run` samples in a row. Those past the patch have a factor of 0.
    """
    extended, roots = trees.extended(guide, nlm), trees.roots(nlm, len(guide))
    spare = [(0, 0), (0, 0), (0, -roots.shape[2] % run)]
    extended, roots = (np.ascontiguousarray(np.pad(a, spare)) for a in (extended, roots))
    steps = np.ravel_multi_index(tuple(np.indices(roots.shape)), extended.shape)
    return extended, steps.ravel()[::run].astype(np.int64), roots.ravel()


def grow(nlm: Filter, strength: np.void, guide: np.ndarray, blocks: np.ndarray) -> Leaves:
    image, steps, roots = _patches(guide, nlm, 4)
    roots = np.append(roots, [strength["locality"] ** 0.5] * 2)
    count, largest = guide[0].size, int(np.diff(blocks.reshape(-1, 2, 2)).prod(1).max())
    members = largest + trees.MOST_CANDIDATES
    # The nodes that wait, and the one being split with its children, which may all have guests.
    stack = 3 * largest + trees.MOST_CANDIDATES * (DEEPEST + 3)
    listed = count * (1 + trees.GUESTS_PER_OWNER if strength["overlap"] else 1)
    pixels, homes, candidates = (np.empty(size, np.int32) for size in (count, count, listed))
    starts = np.zeros(count // trees.FEWEST + len(blocks) + 1, np.int64)
    arguments = (
        blocks,
        (image, steps, roots),
        guide.shape[2],
        trees.squared_widths(strength),
        (np.empty((trees.FITTED + 4) * len(roots)), np.empty(2 * members, np.float32)),
        tuple(np.empty(size, np.int32) for size in (4 * members + 256, stack, 2 * DEEPEST + 4)),
        (pixels, homes, candidates),
        starts,
    )
    leaves = compiling.kernel("trees.grow_trees", None, lambda: arguments)(*arguments)
    return Leaves(pixels, homes, starts[: leaves + 1], candidates[: starts[leaves]])


def for_leaves(guide: np.ndarray, nlm: Filter) -> tuple[np.ndarray, ...]:
    """With room for a vector to be read past the last sample."""
    image, steps, roots = _patches(guide, nlm, 1)
    roomy = np.pad(image.ravel(), (0, LINE))[: image.size].reshape(image.shape)
    return roomy, steps, np.pad(roots, (0, LINE)).astype(np.float32)


def floats_for(leaves: Leaves, samples: int, channels: int) -> int:
    """A record for each lane, the pulls, and a record for each candidate of the longest list."""
    records = 2 * LINE + int(np.diff(leaves.starts).max()) + 2 * STRIP
    return records * (4 + channels + samples) + LINE
