"""Runs the common calls on small images, so that their kernels are compiled and cached."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..noise.model import NoiseModel
from ..plan.options import Options
from ..plan.tuned import TABLES
from ..run.call import borrow_call
from ..run.engine import Engine
from ..run.video import stream

PRESETS = tuple(TABLES)
TYPES = ("uint8", "uint16", "float32")
"""On a GPU, each type of pixel has kernels of its own."""
SIDE = 48


def warm_up(engine: Engine, presets: Sequence[str]) -> Iterator[str]:
    """It gives the name of each kind of call, once that is ready."""
    rng = np.random.default_rng(0)
    shapes = {"gray": (SIDE, SIDE), "colour": (SIDE, SIDE, 3), "volume": (8, SIDE, SIDE)}
    for preset in presets:
        for kind, shape in shapes.items():
            image = rng.normal(128, 15, shape)
            for dtype, noise in _calls(preset, kind):
                options = Options(noise, preset, data_range=255)
                engine.denoise(borrow_call(image.astype(dtype), options))
            yield f"{preset}, {kind}"
        for channels, (dtype, noise) in itertools.product((1, 2, 3), _calls(preset, "gray")):
            frames = rng.normal(128, 15, (2, channels, SIDE, SIDE)).astype(dtype)
            list(stream(engine, Options(noise, preset, 0, data_range=255), frames))
        yield f"{preset}, video"


def _calls(preset: str, kind: str) -> Iterator[tuple[str, NoiseModel | None]]:
    """Each level at which the radii differ, with and without a map, and each kind of noise."""
    by_radii = {(row["patch"], row["search"]): row["level"] for row in TABLES[preset][kind]}
    white = [NoiseModel("gaussian", level) for level in (*by_radii.values(), 60)]
    for model in (*white, NoiseModel("gaussian", 10, correlation=0.5)):
        yield TYPES[0], model
        yield TYPES[0], replace(model, variation=(((0.8, 1.2),),))
    for dtype in TYPES:
        yield dtype, None
        for correlation in (0, 0.5):
            yield dtype, NoiseModel("poisson", 15, gain=(2,), correlation=correlation)
            yield dtype, NoiseModel("gaussian", 15, correlation=correlation)
