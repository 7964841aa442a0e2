"""The numbers that define `MotionCompensate` on every back end, as in reference/compensation.py.

They were chosen on the tuning clips of `python -m benchmarks.video --tuning`. Variances are
multiples of what noise alone would give.
"""

TILE, RIM = 24, 4
"""Pixels move together in tiles, which are anchored to the whole image. RIM is a patch's radius."""
REGION = TILE + 2 * RIM

LEVELS = 4
"""Frames are searched at an eighth, a quarter, half and all of their size."""
COARSE_WINDOW = 16
"""The side that is compared on a level, but for the last, where it is the region."""
FIRST_RADIUS, LATER_RADIUS = 4, 2
"""Of the coarsest search: in the next frame, and where a nearer one predicts the motion."""
FARTHEST = 128
"""No search is centred further away."""
REACH = 288
"""How far all that looks from a pixel."""

# In standard deviations of a window's distance, where there is only noise.
STAY = 4.0
"""How much better than the centre of a search a place must be, so that noise moves nothing."""
TRUST = 0.5
"""How much worse the predicted motion may be, and still be taken."""
STIFFNESS = 2.0
"""Added to the curvature that gives the fraction of a pixel."""
TIE = 1e-5
"""Each place in a search costs this share more than the last, so rounding never decides."""

FRESH, STALE = 0.75, 0.05
"""A frame that differs from the one before by less than FRESH partly repeats its noise. Its weight
falls, and under STALE it is passed over."""

POOL = 8
"""A region is also judged by the sums of cells this size, which show faint differences."""
POOLED_NOISE, POOLED_SLACK, OF_CONTRAST = 1.1, 0.5, 0.15
"""Their variance may pass the first by about the second, and that share of the region's own."""

PATCH_SLACK, MEAN_SLACK = 0.7, 5.0
"""A weight falls to 1/e where a patch's mean square, or its mean's square, is this much over."""
LOST = 0.3
"""Where a tile's mean weight is less, the search in that direction ends."""


def halved(origin: int, size: int) -> int:
    """The size of an axis on the next level, whose cells are anchored to the whole image."""
    return (origin % 2 + size + 1) // 2


def tile_count(origin: int, size: int) -> int:
    return -(-(origin % TILE + size) // TILE)
