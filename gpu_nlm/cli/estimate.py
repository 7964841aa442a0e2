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
from . import flags, helping, parts
from .paths import files_in
from .report import FILE_ERRORS
from .text import printable, reason_for

FRAMES = 8


@click.command(cls=helping.Grouped, examples="gpu-nlm estimate noisy.png --json")
@click.argument("inputs", metavar="IN...", nargs=-1, required=True, type=flags.PATH)
@flags.noise
@flags.mosaic
@flags.axes
@flags.as_json
def estimate(
    inputs: tuple[Path, ...], max_megapixels: float, as_json: bool, **settings: Any
) -> None:
    """Measure the noise in images and videos, in their own units.

    A file's pages are taken together. Of a video, the luma of the first frames is read.
    """
    options, records, failed = Options(**settings), [], False
    for given in inputs:
        for path in filter(_is_measured, files_in(given)) if given.is_dir() else [given]:
            try:
                for model in _models(path, options, max_megapixels):
                    records.append({"file": str(path), **asdict(model)})
                    if not as_json:
                        click.echo(printable(f"{path}: {model}"))
            except FILE_ERRORS as error:
                skipped = isinstance(error, io.Unsuited) and path != given
                failed |= not skipped
                verdict = "Skipped" if skipped else "Error:"
                click.echo(printable(f"{verdict} {path}: {reason_for(error)}"), err=True)
    if as_json:
        click.echo(json.dumps(records, indent=2))
    if not records and not failed:
        raise io.FileError(f"There is no image or video in {', '.join(map(str, inputs))}.")
    sys.exit(1 if failed else 0)


def _is_measured(path: Path) -> bool:
    return video.is_video(path) or io.is_image(path)


def _models(path: Path, options: Options, max_megapixels: float) -> Iterator[NoiseModel]:
    if stores.is_zarr(path) or stores.is_hdf5(path):
        raise io.FileError("estimate does not read Zarr or HDF5, but denoise says what it finds.")
    if video.is_video(path):
        with video.reading(path, max_megapixels * 1e6) as clip:
            luma = np.stack([frame.planes[0] for frame in itertools.islice(clip.frames, FRAMES)])
        found = [Part(luma, "TYX")]
    else:
        found = [part for part in io.read(path, max_megapixels).parts if not part.role]
    for part in found:
        arranged = parts.arrange(part, options, real=True)
        names = ("noise", "mosaic", "channel_axis", "batch_axis", "time_axis")
        settings = {name: getattr(arranged.options, name) for name in names}
        yield estimate_noise(arranged.array, mask=arranged.valid, **settings)
