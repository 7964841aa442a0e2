"""The statistics of tiles, in float64 NumPy."""

import numpy as np

from ..statistics import BANDS, GRID, PERIODS, TIE, TILE, Survey, SurveyResult, tables

PIXELS = (-2, -1)


def survey(
    survey: Survey, places: np.ndarray, pixels: np.ndarray, mask: np.ndarray | None, finite: bool
) -> SurveyResult:
    tiles = np.zeros((len(pixels), len(places), pixels.shape[1]), TILE)
    for item, found in enumerate(tiles):
        own_mask = None if mask is None else mask[item]
        values = _values(survey, places, pixels[item], own_mask)
        if (apart := places[:, 4:].any(1)).any():
            others = places[apart]
            others[:, [0, 2]] += others[:, 4:]
            values[apart] -= _values(survey, others, pixels[item], own_mask)
        _measure(survey, values, found)
    return SurveyResult(tiles, not finite or all_finite(pixels))


def all_finite(pixels: np.ndarray) -> bool:
    return bool(np.isfinite([pixels.min(), pixels.max()]).all())


def cut(survey: Survey, places: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The tiles of one item, with axes (place, channel, y, x)."""
    z, y, x, step = places.T[:4, :, None, None]
    along_y, along_x = np.ogrid[: survey.tall, : survey.wide]
    return pixels[:, z, y + step * along_y, x + step * along_x].swapaxes(0, 1)


def _values(
    survey: Survey, places: np.ndarray, pixels: np.ndarray, mask: np.ndarray | None
) -> np.ndarray:
    values = cut(survey, places, pixels).astype(float)
    if mask is None:
        return values
    return np.where(cut(survey, places, mask), values, np.nan)


def _measure(survey: Survey, values: np.ndarray, found: np.ndarray) -> None:
    valid = np.isfinite(values)
    low = values.min(PIXELS, where=valid, initial=np.inf)
    span = (values.max(PIXELS, where=valid, initial=-np.inf) - low).clip(0)
    found["valid"] = valid.mean(PIXELS)
    found["low"] = np.where(valid.any(PIXELS), low, 0)
    varies = (span > 1e-300) & (span < 1e300)
    scaled = (values[varies] - low[varies, None, None]) / span[varies, None, None]
    tile = _filled(np.where(valid[varies], scaled, 0), valid[varies])

    squares = np.diff(np.diff(tile, axis=1), axis=2) ** 2 / 4
    rows, columns = min(survey.tall, 4), min(survey.wide, 4)
    blocks = [
        squares[:, y : y + rows - 1, x : x + columns - 1].mean(PIXELS)
        for y in range(0, survey.tall - rows + 1, 4)
        for x in range(0, survey.wide - columns + 1, 4)
    ]
    along_y, along_x, bands_y, bands_x = tables(survey)
    coefficients = np.zeros((*varies.shape, len(along_y), len(along_x)))
    coefficients[varies] = along_y[:, : survey.tall] @ tile @ along_x[:, : survey.wide].T
    coefficients[..., 0, 0] = 0
    for name, other in (("power", coefficients), ("cross", np.roll(coefficients, -1, 1))):
        by_band = bands_y[:GRID] @ (coefficients * other) @ bands_x[:GRID].T
        found[name] = by_band.reshape(*varies.shape, BANDS)
    both_ways = tile, tile.swapaxes(1, 2)
    measured = {
        "span": span[varies],
        "mean": tile.mean(PIXELS),
        "gap": tile.min(PIXELS, where=tile > TIE, initial=1),
        "at_low": (tile <= TIE).mean(PIXELS),
        "at_high": (tile >= 1 - TIE).mean(PIXELS),
        "ties": (squares <= TIE**2).mean(PIXELS),
        "kurtosis": (squares**2).mean(PIXELS) / (squares.mean(PIXELS) + TIE**2) ** 2,
        "calm": np.min(blocks, 0),
        "repeats": 1 - np.prod([1 - _copied_rows(way) for way in both_ways], 0),
        "aperiodic": np.max([_aperiodic_down(way) for way in both_ways], 0),
    }
    for name, column in measured.items():
        found[name][varies] = column


def _copied_rows(tile: np.ndarray) -> np.ndarray:
    from_above, along = ((np.diff(tile, axis=axis) ** 2).sum(2) for axis in (1, 2))
    return ((from_above <= TIE**2) & (along[:, 1:] > TIE**2)).mean(1)


def _aperiodic_down(tile: np.ndarray) -> np.ndarray:
    def apart(lag: int) -> np.ndarray:
        return ((tile[:, lag:] - tile[:, :-lag]) ** 2).mean(PIXELS) + TIE

    return np.stack([apart(lag if lag < tile.shape[1] else 1) / apart(1) for lag in PERIODS], 1)


def _filled(tile: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """A hole, which is 0, takes the mean of the valid pixels among its four neighbours, or 1/2."""
    if valid.all():
        return tile

    def around(array: np.ndarray) -> np.ndarray:
        padded = np.pad(array.astype(float), [(0, 0), (1, 1), (1, 1)])
        return (
            padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1] + padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:]
        )

    count = around(valid)
    return np.where(valid, tile, np.where(count, around(tile) / count.clip(1), 0.5))
