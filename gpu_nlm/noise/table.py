"""Noise models as a table, for arithmetic on a whole batch: a row for each item, or one for all."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends.statistics import BANDS, GRID
from . import bands
from .model import KINDS, Grids, NoiseModel

SCALARS = ("sigma", "correlation", "channel_correlation", "doubt", "spread")
BY_CHANNEL = ("channel_sigma", "gain", "offset")
SPECTRA = ("spectrum", "still_spectrum")
FLAGS = ("backdrop", "mosaic", "outliers")
EVEN = (1, 1, 1)


@functools.lru_cache(64)
def row_type(channels: int, cells: tuple[int, ...] = EVEN) -> np.dtype:
    return np.dtype(
        [
            # The fields of NoiseModel, with `kind` as a place in KINDS.
            ("kind", "i8"),
            *((name, "f8") for name in SCALARS),
            *((name, "f8", (channels,)) for name in BY_CHANNEL),
            ("variation", "f8", cells),  # All 0 where the noise is the same everywhere.
            *((name, "f4", (3, BANDS)) for name in SPECTRA),  # All 0 where the model has none.
            *((name, "i8") for name in FLAGS),
            ("is_padded", "i8"),
            ("padding", "f8"),
        ]
    )


def empty(items: int, channels: int, cells: tuple[int, ...] = EVEN) -> np.ndarray:
    return np.zeros(items, row_type(channels, cells))


def varies(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows["variation"].any((1, 2, 3)))


def correlated(rows: np.ndarray) -> np.ndarray:
    """By item, whether the noise is other than white and independent in each channel."""
    return np.asarray(rows["spectrum"][:, 0, 0] > 0)


def spectra(rows: np.ndarray) -> np.ndarray:
    """By item, opponent channel and band, also where the noise is white."""
    return np.where(correlated(rows)[:, None, None], rows["spectrum"], 1).astype(float)


def effective_sigma(rows: np.ndarray) -> np.ndarray:
    """What a preset's settings are chosen for. On a backdrop, that is sigma itself."""
    if not (uneven := varies(rows) & (rows["backdrop"] == 0)).any():
        return rows["sigma"]
    return rows["sigma"] * np.where(uneven, weighted_by_variance(rows["variation"], (1, 2, 3)), 1)


def weighted_by_variance(sigmas: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The mean that counts, as most of the error lies where the noise is strong."""
    largest = sigmas.max(axes, keepdims=True)
    weights = (sigmas / np.where(largest, largest, 1)) ** 2
    return np.asarray((sigmas * weights).sum(axes) / weights.sum(axes).clip(1))


def of_sigmas(sigmas: np.ndarray, channels: int, mosaic: bool = False) -> np.ndarray:
    """White Gaussian noise. `sigmas` has axes (item, channel), and may have one channel for all."""
    rows = empty(len(sigmas), channels)
    rows["channel_sigma"], rows["mosaic"] = sigmas, mosaic
    rows["sigma"] = largest = sigmas.max(1)
    if sigmas.shape[1] > 1:  # The root mean square of those that are not 0.
        shares = sigmas / np.where(largest, largest, 1)[:, None]
        rows["sigma"] *= np.sqrt((shares**2).sum(1) / np.count_nonzero(sigmas, 1).clip(1))
    return rows


def set_variances(rows: np.ndarray, variances: np.ndarray) -> None:
    """Channels that differ by no more than an estimate's own error get the same sigma."""
    noisy, sigmas = variances > 0, np.sqrt(variances)
    rows["sigma"] = np.sqrt(variances.sum(1) / noisy.sum(1).clip(1))
    alike = sigmas.max(1) < 1.1 * sigmas.min(1, where=noisy, initial=np.inf)
    rows["channel_sigma"] = np.where(alike[:, None] & noisy, rows["sigma"][:, None], sigmas)


def set_spectra(rows: np.ndarray, planes: np.ndarray) -> None:
    """With the two correlations that sum them up."""
    rows["spectrum"], variances = planes, planes @ bands.SHARES
    rows["correlation"] = (planes.mean(1) @ bands.COVARIANCE).clip(0, 0.99)
    rows["channel_correlation"] = ((variances[:, 0] - variances.mean(1)) / 2).clip(0, 0.99).round(9)


def _spectrum_of(model: NoiseModel) -> np.ndarray | float:
    if model.spectrum:
        return np.reshape(model.spectrum, (-1, BANDS)).clip(bands.LEAST)
    if not (model.correlation or model.channel_correlation):
        return 0.0
    variances = 1 + model.channel_correlation * np.array([2, -1, -1])
    return np.outer(variances, bands.of_correlation(model.correlation)).clip(bands.LEAST)


def of_models(models: Sequence[NoiseModel], channels: int, mosaic: bool = False) -> np.ndarray:
    """Any that vary have the same cells. `mosaic` makes all of them a mosaic's."""
    cells = next((np.shape(model.variation) for model in models if model.variation), EVEN)
    rows = empty(len(models), channels, cells)
    for row, model in zip(rows, models, strict=True):
        row["kind"], row["variation"] = KINDS.index(model.kind), model.variation or 0
        row["spectrum"] = _spectrum_of(model)
        row["still_spectrum"] = np.reshape(model.still_spectrum or [0] * BANDS, (-1, BANDS))
        row["is_padded"], row["padding"] = len(model.padding), sum(model.padding)
        for name in (*SCALARS, *FLAGS):
            row[name] = getattr(model, name)
        for name, default in zip(BY_CHANNEL, (model.sigma, 0, 0), strict=True):
            row[name] = model.for_channels(name, channels, default)
    rows["mosaic"] |= mosaic
    return rows


def model_of(row: np.void) -> NoiseModel:
    kind = KINDS[row["kind"]]
    fields: dict[str, Any] = {name: _grids(row[name]) for name in SPECTRA}
    fields |= {name: float(row[name]) for name in SCALARS} | {n: bool(row[n]) for n in FLAGS}
    return NoiseModel(
        kind,
        channel_sigma=row["channel_sigma"],
        gain=row["gain"] if row["gain"].any() else (),
        offset=row["offset"] if kind == "poisson" or row["offset"].any() else (),
        variation=row["variation"].tolist() if row["variation"].any() else (),
        padding=(row["padding"],) if row["is_padded"] else (),
        **fields,
    )


def _grids(planes: np.ndarray) -> Grids:
    """One for all channels, where they are alike."""
    distinct = planes[:1] if (planes == planes[0]).all() else planes
    return distinct.reshape(-1, GRID, GRID).tolist() if planes.any() else ()
