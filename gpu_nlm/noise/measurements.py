"""All that a plan needs to know about the data, as a table: a row for each item, or one for all."""

import functools
from collections.abc import Sequence

import numpy as np

from .model import KINDS, NoiseModel

BY_CHANNEL = ("channel_sigma", "gain", "offset")


@functools.lru_cache(64)
def row_type(channels: int) -> np.dtype:
    return np.dtype(
        [
            # The fields of NoiseModel, with `kind` as a place in KINDS.
            ("kind", "i8"),
            ("sigma", "f8"),
            ("correlation", "f8"),
            ("channel_correlation", "f8"),
            *((name, "f8", (channels,)) for name in BY_CHANNEL),
            ("level", "f8"),  # sigma on the scale of the presets' tables, 0 to 255.
            ("unit", "f8"),  # What 1 is in the planes, so that they stay near 1 at any scale.
            ("pedestal", "f8"),  # What 0 is in them.
            ("guide_pedestal", "f8"),
            ("holes", "i8"),  # 1 where any pixel may be masked out or not finite.
        ]
    )


def of_sigmas(sigmas: np.ndarray, channels: int) -> np.ndarray:
    """White Gaussian noise. `sigmas` has axes (item, channel), and may have one channel for all."""
    rows = np.zeros(len(sigmas), row_type(channels))
    rows["channel_sigma"] = sigmas
    rows["sigma"] = largest = sigmas.max(1)
    if sigmas.shape[1] > 1:  # The root mean square of those that are not 0.
        shares = sigmas / np.where(largest, largest, 1)[:, None]
        rows["sigma"] *= np.sqrt((shares**2).sum(1) / np.count_nonzero(sigmas, 1).clip(1))
    return rows


def of_models(models: Sequence[NoiseModel], channels: int) -> np.ndarray:
    rows = np.zeros(len(models), row_type(channels))
    for row, model in zip(rows, models, strict=True):
        row["kind"] = KINDS.index(model.kind)
        for name in ("sigma", "correlation", "channel_correlation"):
            row[name] = getattr(model, name)
        for name, default in zip(BY_CHANNEL, (model.sigma, 0, 0), strict=True):
            row[name] = model.for_channels(name, channels, default)
    return rows


def model_of(row: np.void) -> NoiseModel:
    kind = KINDS[row["kind"]]
    return NoiseModel(
        kind,
        float(row["sigma"]),
        channel_sigma=row["channel_sigma"],
        correlation=float(row["correlation"]),
        channel_correlation=float(row["channel_correlation"]),
        gain=row["gain"] if row["gain"].any() else (),
        offset=row["offset"] if kind == "poisson" else (),
    )
