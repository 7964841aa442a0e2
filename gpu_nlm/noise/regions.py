"""Regions that have a level of their own, and too much texture for any tile to show it purely.

Each is measured as a whole image is: in its flattest tiles. Arrays have the axes (item, tile), and
variances are pooled over the channels. A ceiling is the most noise that a tile can hold.
"""

from typing import NamedTuple

import numpy as np

from . import white
from .cells import locally
from .grain import SHARES
from .robust import mean, quantile
from .tiles import Tiles


class Region(NamedTuple):
    tiles: np.ndarray
    level: np.ndarray
    doubt: np.ndarray
    """These two have one number for each item."""


def loud(tiles: Tiles, floor: np.ndarray, ceiling: np.ndarray, evidence: np.ndarray) -> Region:
    """A body in quiet air. Texture passes by degrees into flat ground, where noise makes a step."""
    rough = tiles.varied & ~tiles.drawn & (ceiling > 4 * floor)
    variances, doubt = white.fit(tiles, rough)
    level, size = tiles.pool(variances[:, None]), rough.sum(1)
    between = tiles.varied & (ceiling > 2.5 * floor) & (ceiling < 0.7 * level)
    stands_out = (level[:, 0] > 5 * floor.mean(1)) & (between.sum(1) < 0.25 * size)
    large = size >= np.maximum(0.05 * tiles.varied.sum(1), 16)
    unmeasured = (evidence * rough).sum(1) < 0.1 * size
    believed = stands_out & large & unmeasured & (doubt < 0.3)
    inside = rough & believed[:, None] & (evidence == 0) & (ceiling > level / 2)
    return Region(inside, level, doubt * believed)


def quiet(tiles: Tiles, around: np.ndarray, ceiling: np.ndarray, evidence: np.ndarray) -> Region:
    """An object in loud noise, or a quiet band. `around` is the level of the nearest pure noise."""
    textured = tiles.varied & ~tiles.drawn & ~tiles.bars & (evidence == 0)
    calm = tiles.unclipped(textured) & (ceiling < around / 2.5)
    variances, doubt = white.fit(tiles, calm)
    # With little pure noise in sight, the calm tiles may as well be the dark ones among photons.
    believed = (calm.sum(1) >= 4) & (evidence.sum(1) >= 0.2 * tiles.varied.sum(1))
    inside = calm & (locally(tiles, calm) > 0.5) & believed[:, None]

    # Its roughest parts could hold the loud noise, but would then be nearly Gaussian.
    spiky = textured & (locally(tiles, tiles.typical("kurtosis").clip(2, 6)) > 3.5)
    for _ in range(3):
        inside |= spiky & (locally(tiles, inside & (tiles.purity < 0.5)) > 0.12)
    level = tiles.pool(variances[:, None]) * (1 - 0.2 * doubt[:, None])
    return Region(inside, level, doubt * inside.any(1))


def on_a_backdrop(tiles: Tiles, field: np.ndarray) -> np.ndarray:
    """By item, whether the loud cells are plain noise while the quiet ones show a picture."""
    loudest, power = field.max(1, keepdims=True), tiles.pooled.rings @ SHARES
    loud, quiet = field > loudest / 2, field < loudest / 9
    # Noise can drown a picture's detail, but the tiles' means then differ by more than chance.
    ground = quantile(tiles.mean.swapaxes(1, 2), loud[:, None], 0.5)[:, None]
    off = tiles.pool((tiles.mean - ground) ** 2) * tiles.survey.tall * tiles.survey.wide
    plain = mean((power < 1.3 * tiles.pooled.high) & (off < 6 * field), loud) > 0.8
    return np.asarray(plain & (mean(tiles.varied & (power > 2 * field), quiet) > 0.5))
