"""The noise models that `estimate_noise` returns: one for each item, or one for all."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..backends.interface import callers_level
from ..backends.statistics import SIDE
from ..noise import estimate
from ..noise.model import NoiseModel
from ..noise.sampling import Sample
from ..noise.table import model_of
from .call import Call
from .measure import sample_of, survey

COMPARED = 16
"""Of a batch's items, so many are measured singly to see whether one model can serve them."""
UNLIKE, LEAST_PIXELS = 1.5, 32**2
"""A ratio of sigmas that is more than an estimate's error, where an item has so many pixels."""
MOST_POOLED = 128
"""Of more images than this, a pool keeps every second, every fourth, and so on."""


def for_each_item(call: Call) -> list[NoiseModel]:
    noise = survey(call, None, pooled=False).noise
    return list(map(model_of, np.broadcast_to(noise, len(call.arrays["image"]))))


def for_all_items(call: Call) -> NoiseModel:
    """A survey looks for the calmest tiles, so of unlike items it would give the quietest."""
    pooled, items = model_of(survey(call, None, pooled=True).noise[0]), len(call.arrays["image"])
    too_small = math.prod(call.arrays["image"].shape[2:]) < LEAST_PIXELS
    if (
        items == 1 or too_small or pooled.kind in ("poisson", "speckle")
    ):  # Those hold at any brightness.
        return pooled
    step = math.ceil(items / COMPARED)
    some = {name: array[step // 2 :: step] for name, array in call.arrays.items()}
    models = sorted(for_each_item(call._replace(arrays=some)), key=lambda model: model.sigma)
    quiet, loud = (models[round(share * (len(models) - 1))].sigma for share in (0.1, 0.9))
    if loud <= UNLIKE * quiet:
        return pooled
    warnings.warn(
        f"The noise differs from one image of the batch to the next, with sigmas of {quiet:.3g} "
        f"and {loud:.3g}. This is a typical image's. Pass per_item=True for a model for each.",
        stacklevel=callers_level(),
    )
    return replace(models[len(models) // 2], variation=(), backdrop=False)


class Pool:
    """One model for images that come one by one and may differ in size. Memory does not grow."""

    def __init__(self) -> None:
        self._samples: list[Sample] = []
        self._seen, self._step = 0, 1

    def add(self, calls: Iterable[Call]) -> None:
        for call in calls:
            self._add(sample_of(call, None, pooled=True))

    def _add(self, sample: Sample) -> None:
        if sample.tiles is None:
            return
        if self._samples and (own := _form(sample)) != (others := _form(self._samples[0])):
            raise ValueError(
                f"It is {own}, and those before it are {others}. One model fits one kind."
            )
        if self._seen % self._step == 0:
            self._samples.append(sample)
        self._seen += 1
        if len(self._samples) > MOST_POOLED:
            self._samples, self._step = self._samples[::2], 2 * self._step

    def model(self, kind: str | None) -> NoiseModel:
        if not self._samples:
            return NoiseModel("gaussian", 0.0)
        joined = self._samples[0]._replace(
            tiles=_stacked([sample.tiles for sample in self._samples]),
            differences=_stacked([sample.differences for sample in self._samples]),
            mapped=False,
        )
        return model_of(estimate.fit(joined, kind)[0][0])


def _form(sample: Sample) -> str:
    what = "a mosaic" if sample.subject.period > 1 else f"{sample.channels}-channel"
    tiny = sample.survey.tall * sample.survey.wide < SIDE**2
    size = f", in tiles of {sample.survey.wide} x {sample.survey.tall}" if tiny else ""
    return f"{what} {'video' if sample.subject.in_time else 'data'}{size}"


def _stacked(tables: list[np.ndarray | None]) -> np.ndarray | None:
    """As the slices of one item. Each keeps as many of its middle cells as the smallest has."""
    known = [table for table in tables if table is not None]
    if len(known) < len(tables):
        return None
    rows, columns = (min(table.shape[axis] for table in known) for axis in (2, 3))
    tops = (((table.shape[2] - rows) // 2, (table.shape[3] - columns) // 2) for table in known)
    cut = [t[:, :, y : y + rows, x : x + columns] for t, (y, x) in zip(known, tops, strict=True)]
    return np.concatenate(cut, 1)
