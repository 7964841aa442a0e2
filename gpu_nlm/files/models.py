"""Measures the noise in files."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from .. import io
from ..io import video
from ..io.atomic import replacing
from ..io.picture import Part
from ..noise import storing
from ..noise.model import NoiseModel
from ..plan.options import Options
from ..run import models
from ..run.call import Call, borrow_call
from . import hdf5_store, parts, zarr_store
from .kinds import kind_of

FRAMES = 8
"""Of a video, so many are read from its start."""


class Estimator:
    """Gives a model for each image of each file, or pools them all into one."""

    def __init__(self, options: Options, max_megapixels: float, dataset: str | None) -> None:
        self._options, self._max_megapixels, self._dataset = options, max_megapixels, dataset
        self._kind = options.noise if isinstance(options.noise, str) else None
        self._pool = models.Pool()

    def models_of(self, path: Path) -> list[NoiseModel]:
        found: list[NoiseModel] = []

        def fit(calls: Iterator[Call]) -> None:
            first, second = next(calls), next(calls, None)
            if second is None:
                return found.append(models.for_all_items(first))
            pool = models.Pool()
            pool.add(itertools.chain([first, second], calls))
            found.append(pool.model(self._kind))

        self._for_each_image(path, fit)
        return found

    def add_to_pool(self, path: Path) -> None:
        self._for_each_image(path, self._pool.add)

    def pooled(self) -> NoiseModel:
        return self._pool.model(self._kind)

    def _for_each_image(self, path: Path, use: Callable[[Iterator[Call]], None]) -> None:
        """`use` is given the calls that it would be filtered in, on real values."""
        if (kind := kind_of(path)) == "zarr":
            return zarr_store.measure(path, self._dataset, self._options, use)
        if kind == "hdf5":
            return hdf5_store.measure(path, self._dataset, self._options, use)
        for part in _parts_of(path, self._max_megapixels):
            one = parts.arrange(part, self._options, in_real_units=True)
            use(iter([borrow_call(one.array, one.options, mask=one.valid)]))


def save(model: NoiseModel, path: Path, overwrite: bool) -> None:
    """All at once or not at all."""
    with replacing(path, overwrite) as file:
        file.write(storing.to_text(model).encode())


def is_store(path: Path) -> bool:
    return kind_of(path) in ("zarr", "hdf5")


def _parts_of(path: Path, max_megapixels: float) -> list[Part]:
    if kind_of(path) != "video":
        return [part for part in io.read(path, max_megapixels).parts if not part.role]
    with video.reading(path, max_megapixels * 1e6) as clip:
        luma = np.stack([frame.planes[0] for frame in itertools.islice(clip.frames, FRAMES)])
    return [Part(luma, "TYX")]
