"""The level map: a variance for each cell, pooled over the channels, with axes (item, tile)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from . import cells
from .constants import TUNED
from .level import Whitened
from .robust import mean, quantile, safe_divide

OCTAVES = np.arange(-6, 13, 0.75, dtype=np.float32)[:, None, None, None]
"""The levels that a cell chooses among, in powers of 2 from the floor."""


def fit(noise: Whitened, floor: np.ndarray, in_time: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's variance, and by item whether they plainly differ from the floor."""
    tiles, shares, unit = noise.tiles, noise.shares, floor[:, None]
    own, ceiling = (
        safe_divide(np.minimum(shares / 0.96, 1) * noise.high, unit),
        safe_divide(noise.ceiling, unit),
    )
    # A loud tile may as well be fine texture. Under white noise it counts if it is nearly pure.
    # Correlated noise is harder to tell, and may be louder only as far as the brightness says.
    coarse = noise.unlike_white[:, None] > TUNED.coarse
    most = np.minimum(TUNED.over_peers * safe_divide(noise.peers, unit), TUNED.over_floor)
    own = np.where(coarse, np.minimum(own, most), own)
    trust = np.where(
        coarse | (own < TUNED.louder),
        1,
        np.interp(shares, TUNED.pure_in_a_clip if in_time else TUNED.pure_if_loud, (0, 1)),
    )

    louder = (trust * np.sqrt(noise.sureness) * (own > TUNED.louder)).sum(1)
    quieter = (tiles.usable & (ceiling < 1 / TUNED.quieter)).sum(1)
    uneven = np.maximum(louder, quieter) >= np.maximum(TUNED.region * tiles.varied.sum(1), 3)
    field = np.ones(own.shape)
    if uneven.any():
        votes = noise.sureness * trust**3 + 1e-4 * ((own > 0) & (own < 1))
        # Too little does a quiet region no harm, so there a tile counts for less unless it is pure.
        cautious = own * np.where(~coarse & (ceiling < 1) & (not in_time), shares**5, 1)
        # Where even the floor was read between strokes, a tile's own share says little.
        least = TUNED.least_of_ceiling * np.minimum(ceiling, 1) * (1 - noise.fitted_share[:, None])
        logs = np.log2(np.maximum(cautious, least) + 2.0**-20)
        unknown = (tiles.valid <= TUNED.least_valid) | _is_padding(noise, ceiling, unit)
        width = np.where(unknown, 1e3, TUNED.tolerance * (1 - np.log2(shares.clip(0.05))))
        ceiling = np.where(unknown, np.inf, ceiling)
        arrays = votes, logs * trust, logs, width, ceiling
        grids = [a[uneven].reshape(-1, 1, *tiles.cells).astype(np.float32) for a in arrays]
        field[uneven] = _tidied(_pooled(in_time, *grids), grids[-1][:, 0]).reshape(-1, own.shape[1])
        # A codec flattens correlated noise in some blocks, and leaves it in those beside them.
        varies = noise.pool(tiles.variance) * tiles.varied / unit
        field = np.maximum(field, coarse * np.minimum(TUNED.flattened * varies, 1))
        uneven &= (field.max(1) > TUNED.louder) | (field.min(1) < 1 / TUNED.louder)
    return field * unit, uneven


def _is_padding(noise: Whitened, ceiling: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """A flat tile says that there is no noise, unless it lies too far under the picture to mix."""
    tiles = noise.tiles
    darkest = quantile(tiles.mean, (tiles.natural & ~tiles.padded)[:, None], 0)[..., None]
    far = noise.pool((darkest - tiles.low).clip(0) ** 2) > TUNED.far_under * floor
    return np.asarray((ceiling < 0.01) & (far | (tiles.drawn & tiles.padded)))


def _pooled(in_time: bool, *grids: np.ndarray) -> np.ndarray:
    """Each cell takes the level of the nearest sure tiles that its own could have.

    So texture borrows from the flat areas around it, and a quiet region never from a loud one.
    """
    votes, least, logs, width, ceiling = grids
    votes = votes * (abs(logs.clip(OCTAVES[0], OCTAVES[-1]) - OCTAVES) <= 0.375)
    both = np.array([votes, votes * logs])
    weights, sums = np.sum(
        [cells.blurred(both, far, in_time) / far**4 for far in (1.0, 3.0, 15.0)], 0
    )
    weights += 2e-3 * (OCTAVES == 0)  # Where nothing near is sure, the floor holds.
    levels = safe_divide(sums, weights)
    likelihood = np.exp(-0.5 * ((levels - logs) / width).clip(-8, 8) ** 2)
    weights *= likelihood + 0.03 * ((levels >= least - 0.5) & (levels < logs))
    weights *= 2.0**levels <= 1.15 * ceiling
    return np.minimum(2.0 ** safe_divide((weights * levels).sum(1), weights.sum(1)), ceiling[:, 0])


def _tidied(field: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    """A cell that stands out alone is texture, and a slight dip is chance.

    One that is far from those on both sides is their mixture, and takes the quieter level. Its
    pixels in the louder region are then told apart one by one.
    """
    around = sliding_window_view(np.pad(field, [(0, 0)] * 2 + [(1, 1)] * 2, "edge"), (3, 3), (2, 3))
    least, _, _, lower, usual, _, upper, _, most = np.sort(around.reshape(-1, 9)).T.reshape(
        9, *field.shape
    )
    field = np.where((field < usual / 4) & (ceiling < 0.7 * usual), field, field.clip(lower, upper))
    mixed = (field > 2.5 * least) & (field < most / 2.5) & (least < most / 16)
    return np.where(mixed & (least > most / 1e4), least, field)  # Or that is padding.


def on_a_backdrop(noise: Whitened, field: np.ndarray) -> np.ndarray:
    """By item, whether the loud cells are plain noise while the quiet ones show a picture."""
    tiles, loudest = noise.tiles, field.max(1, keepdims=True)
    loud, quiet, power = field > loudest / 2, field < loudest / 9, noise.pool(tiles.variance)
    # Noise can drown a picture's detail, but the tiles' means then differ by more than chance.
    off = noise.pool((tiles.mean - quantile(tiles.mean, loud[:, None], 0.5)[..., None]) ** 2)
    plain = mean((power < 1.3 * noise.high) & (off * tiles.area < 6 * field), loud) > 0.8
    return np.asarray(plain & (mean(tiles.varied & (power > 2 * field), quiet) > 0.5))
