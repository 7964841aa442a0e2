"""The level of white noise: what the flattest tiles hold at their highest frequencies."""

from typing import NamedTuple

import numpy as np

from .robust import across, divided, flattest, mean, ramp
from .tiles import Tiles

WIDTH = 1.45
"""How far the middle rings of tiles of pure noise scatter."""
CALM = 0.27
"""Under white noise, the calmest block's mean share of the variance."""
MOSTLY_DRAWN = 0.4
"""An image with this share of drawn tiles is graphics, and has noise only where some is seen."""
MOST_DOUBTFUL = np.array([[0, 1, 3, 6, 20, 60], [0, 1, 2.7, 4, 5, 7]]) / 255
"""For a sigma that may be all texture, as a share of the range, the sigma that is taken anyway."""


class White(NamedTuple):
    variances: np.ndarray
    """By item and channel."""
    doubt: np.ndarray
    """From 0, where some tiles hold nothing but noise, to 1, where texture outweighs it in all."""


def fit(tiles: Tiles, region: np.ndarray | bool = True) -> White:
    """No test here raises the top ring's figure: a little noise left is better than detail lost."""
    among = tiles.unclipped(tiles.varied & ~tiles.drawn & ~tiles.bars & region)
    flat = flattest(tiles.pooled.middle, among, WIDTH)
    tops, spectrum = mean(tiles.rings[..., -1], flat), mean(tiles.pooled.rings, flat)
    rings = divided(spectrum, spectrum[:, -1:])
    scatter = 0.25 / np.sqrt(np.maximum(flat.sum(1), 1) * tops.shape[1])

    # Texture falls with frequency and noise does not. What still falls at the top is texture.
    slope, falling = rings[:, 3] - 4 * scatter, np.fmax(rings[:, -2] - 1 - scatter, 0)
    share = 1 - (0.5 + 1.9 * ramp(slope, 1.3, 2.6)) * falling
    size = across(tops) ** 0.5
    share = np.maximum(share, divided(np.interp(size, *MOST_DOUBTFUL), size) ** 2)

    # Texture is much the same in all channels, so what differs between them is noise, unless that
    # falls too: then each channel shows something else.
    noisy, total = (tops > 0).sum(1), tops.sum(1)
    of_mean = mean(tiles.rings_of_mean, flat)
    together = of_mean[:, -1] * tops.shape[1] ** 2
    unshared = ramp(divided(total * noisy - together, total * (noisy - 1)), 0, 1)
    colours = mean(tiles.rings, flat).mean(1) - of_mean
    share = np.maximum(share, unshared * ramp(divided(colours[:, 3], colours[:, -1]), 3.5, 2.2))

    # Between strokes on paper there is nothing but noise, so the calmest blocks can be trusted.
    calm = divided(mean(tiles.pooled.calm, flat), spectrum[:, -1])
    clipped = mean(tiles.clipped, flat)  # Then the paper may have none, and the strokes be dense.
    on_paper = ramp(tiles.skew(flat) - 0.1 * ramp(clipped, 0, 0.01), 0.08, 0.14)
    on_paper *= ramp(clipped * calm, 0.02, 0.01)
    share = np.maximum(share, on_paper * np.minimum(calm / (1.3 * CALM), 1))

    # Noise is in every ring, unlike a pattern, and in every block, unlike text.
    share = np.minimum(share, rings[:, 1:].min(1) * (1.1 + 6 * scatter))
    share = np.minimum(share, calm / np.interp(calm, (0.08, 0.2), (1.3 * CALM, 0.7 * CALM)))
    share[tiles.drawn.sum(1) > MOSTLY_DRAWN * tiles.varied.sum(1)] = 0
    return White(tops * share[:, None], ramp(slope, 1.7, 4.5))
