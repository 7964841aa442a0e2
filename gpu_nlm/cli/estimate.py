"""gpu-nlm estimate: measure the noise in files."""

import itertools
import json
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
import numpy as np

from .. import io
from ..api import estimate_noise
from ..io import stores, video
from ..io.picture import Part
from ..noise.model import NoiseModel
from ..plan.options import Options
from . import flags, hdf5_store, helping, parts, zarr_store
from .paths import files_in
from .report import FILE_ERRORS
from .text import printable, reason_for

FRAMES = 8


@click.command(cls=helping.Grouped, examples="gpu-nlm estimate noisy.png --json")
@click.argument("inputs", metavar="IN...", nargs=-1, required=True, type=flags.PATH)
@flags.noise
@flags.mosaic
@flags.axes
@flags.dataset
@flags.as_json
def estimate(
    inputs: tuple[Path, ...],
    max_megapixels: float,
    dataset: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Measure the noise in images and videos, in their own units.

    A file's pages are taken together. Of a video, the luma of the first frames is read.
    """
    options, records, failed = Options(**settings), [], False
    if dataset is not None and not any(path.is_dir() or _is_store(path) for path in inputs):
        raise click.UsageError("--dataset is for an HDF5 file or a Zarr group.")
    for given in inputs:
        is_folder = given.is_dir() and not stores.is_zarr(given)
        for path in filter(_is_measured, files_in(given)) if is_folder else [given]:
            try:
                for model in _models(path, options, max_megapixels, dataset):
                    records.append({"file": str(path), **asdict(model)})
                    if not as_json:
                        click.echo(printable(f"{path}: {model}"))
            except FILE_ERRORS as error:
                # A store that lies among images may hold anything, and must not fail their run.
                skipped = path != given and (isinstance(error, io.Unsuited) or _is_store(path))
                failed |= not skipped
                verdict = "Skipped" if skipped else "Error:"
                click.echo(printable(f"{verdict} {path}: {reason_for(error)}"), err=True)
    if as_json:
        click.echo(json.dumps(records, indent=2))
    if not records and not failed:
        raise io.FileError(f"There is no image or video in {', '.join(map(str, inputs))}.")
    sys.exit(1 if failed else 0)


def _is_store(path: Path) -> bool:
    return stores.is_zarr(path) or stores.is_hdf5(path)


def _is_measured(path: Path) -> bool:
    return _is_store(path) or video.is_video(path) or io.is_image(path)


def _models(
    path: Path, options: Options, max_megapixels: float, dataset: str | None
) -> Iterator[NoiseModel]:
    if stores.is_zarr(path):
        yield from zarr_store.estimate(path, dataset, options)
    elif stores.is_hdf5(path):
        yield hdf5_store.estimate(path, dataset, options)
    else:
        for part in _parts_of(path, max_megapixels):
            arranged = parts.arrange(part, options, real=True)
            settings = arranged.options.for_estimate
            yield estimate_noise(arranged.array, mask=arranged.valid, **settings)


def _parts_of(path: Path, max_megapixels: float) -> list[Part]:
    if not video.is_video(path):
        return [part for part in io.read(path, max_megapixels).parts if not part.role]
    with video.reading(path, max_megapixels * 1e6) as clip:
        luma = np.stack([frame.planes[0] for frame in itertools.islice(clip.frames, FRAMES)])
    return [Part(luma, "TYX")]
