"""A file may store its values scaled. Users speak in real units, and the filter in stored ones."""

from dataclasses import replace

import numpy as np

from ..noise import table
from ..noise.model import KINDS, NoiseModel
from ..plan.options import Options

IN_UNITS = ("sigma", "h", "prune", "overlap", "data_range")
"""The settings that are in the file's real units."""


def in_stored_units(options: Options, slope: float, intercept: float) -> Options:
    """A real value is the stored one times `slope`, plus `intercept`."""
    changed = {
        name: np.divide(value, slope)
        for name in IN_UNITS
        if (value := getattr(options, name)) is not None
    }
    models = tuple(_stored_model(model, slope, intercept) for model in options.models)
    noise = models if len(models) > 1 else models[0] if models else options.noise
    locality = options.locality and options.locality / slope**2
    return replace(options, locality=locality, noise=noise, **changed)


def in_real_units(noise: np.ndarray, slope: float, intercept: float) -> np.ndarray:
    noise = noise.copy()
    for name in ("sigma", "channel_sigma", "spread"):
        noise[name] *= slope
    noise["padding"] = (noise["padding"] * slope + intercept) * noise["is_padded"]
    photons = noise["kind"] == KINDS.index("poisson")
    noise["gain"][photons] *= slope
    noise["offset"][photons] = (noise["offset"] * slope**2 - noise["gain"] * intercept)[photons]
    noise["offset"][noise["kind"] == KINDS.index("speckle")] *= slope
    return noise


def _stored_model(model: NoiseModel, slope: float, intercept: float) -> NoiseModel:
    channels = max(1, *(len(getattr(model, name)) for name in table.BY_CHANNEL))
    noise = table.of_models([model], channels)
    return table.model_of(in_real_units(noise, 1 / slope, -intercept / slope)[0])
