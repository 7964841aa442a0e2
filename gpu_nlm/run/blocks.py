"""Cuts a batch into blocks that fit in memory. With its halo, each filters as the whole."""

import itertools
import math
from typing import NamedTuple

from ..backends.actions import Radii

MOST_PIXELS = 2**30
"""So that a block's axes, the number of its tiles and the step between its rows fit 32 bits."""


class Block(NamedTuple):
    """Ranges of items, z, y and x."""

    ranges: tuple[range, ...]

    @property
    def pixels(self) -> int:
        return math.prod(map(len, self.ranges))

    def slices(self, origin: "Block | None" = None) -> tuple[slice, ...]:
        """The index of this block in a planar array that holds all pixels, or just `origin`."""
        starts = [span.start for span in origin.ranges] if origin else [0] * 4
        pairs = zip(self.ranges, starts, strict=True)
        items, *spatial = (slice(span.start - start, span.stop - start) for span, start in pairs)
        return (items, slice(None), *spatial)

    def grown(self, halo: Radii, shape: tuple[int, ...]) -> "Block":
        """With its halo, as far as a planar array of this shape goes."""
        axes = zip(self.ranges[1:], halo, shape[2:], strict=True)
        spatial = [range(max(r.start - h, 0), min(r.stop + h, size)) for r, h, size in axes]
        return Block((self.ranges[0], *spatial))

    def meets(self, other: "Block") -> bool:
        pairs = zip(self.ranges, other.ranges, strict=True)
        return all(a.start < b.stop and b.start < a.stop for a, b in pairs)


def split(block: Block, halo: Radii, shape: tuple[int, ...], most_pixels: int) -> list[Block]:
    """Blocks of at most `most_pixels` with their halos, unless they would be nearly all halo.

    Items are cut apart first, as that costs no halo; then the longest side.
    """
    most_pixels = min(most_pixels, MOST_PIXELS)
    if shape[0] * math.prod(shape[2:]) <= most_pixels:
        return [block]
    items, *sides = map(len, block.ranges)

    def with_halo() -> int:
        return math.prod(min(s + 2 * h, n) for s, h, n in zip(sides, halo, shape[2:], strict=True))

    items = max(min(items, most_pixels // with_halo()), 1)
    while with_halo() > most_pixels:
        axes = [axis for axis in range(3) if sides[axis] > max(halo[axis] // 2, 1)]
        if not axes:
            break
        longest = max(axes, key=lambda axis: sides[axis] / (halo[axis] + 0.01))
        sides[longest] = sides[longest] * 7 // 8

    cuts = []
    for span, most in zip(block.ranges, (items, *sides), strict=True):
        step = math.ceil(len(span) / math.ceil(len(span) / most))
        cuts.append([span[start : start + step] for start in range(0, len(span), step)])
    return [Block(ranges) for ranges in itertools.product(*cuts)]
