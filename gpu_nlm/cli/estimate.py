"""gpu-nlm estimate: measure the noise in files."""

import json
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from .. import io
from ..files import models
from ..files.jobs import files_in
from ..files.kinds import is_wanted
from ..files.runner import FILE_ERRORS
from ..io import stores
from ..noise.model import NoiseModel
from ..plan.options import Options
from . import flags, help_layout
from .text import printable, reason_for

EXAMPLES = """\
gpu-nlm estimate noisy.png --json
gpu-nlm estimate frames -o model.json"""


@click.command(cls=help_layout.Grouped, examples=EXAMPLES)
@click.argument("inputs", metavar="IN...", nargs=-1, required=True, type=flags.PATH)
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    type=flags.PATH,
    help="Fit one model to all the inputs, and store it for `denoise --noise-model`.",
)
@click.option("--overwrite", is_flag=True, help="Replace that file if it exists.")
@flags.noise
@flags.mosaic
@flags.axes
@flags.dataset
@flags.as_json
def estimate(
    inputs: tuple[Path, ...],
    output: Path | None,
    overwrite: bool,
    max_megapixels: float,
    dataset: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Measure the noise in images and videos, in their own units.

    A file's pages are taken together. Of a video, the luma of the first frames is read.
    """
    if dataset is not None and not any(path.is_dir() or models.is_store(path) for path in inputs):
        raise click.UsageError("--dataset is for an HDF5 file or a Zarr group.")
    if output and (output.is_dir() or is_wanted(output)):
        raise click.UsageError(f"A noise model is JSON. Name a .json with -o, and not {output}.")
    if output and output.is_file() and not overwrite:
        raise io.FileError(f"{output} exists. Pass --overwrite to replace it.")
    estimator = models.Estimator(Options(**settings), max_megapixels, dataset)
    records, measured, failed = [], 0, False

    def tell(path: Path, model: NoiseModel) -> None:
        records.append({"file": str(path), **asdict(model)})
        if not as_json:
            click.echo(printable(f"{path}: {model}"))

    for path, is_named in _files(inputs):
        try:
            if output:
                estimator.add_to_pool(path)
            else:
                for model in estimator.models_of(path):
                    tell(path, model)
            measured += 1
        except FILE_ERRORS as error:
            # A store that lies among images may hold anything, and must not fail their run.
            skipped = not is_named and (isinstance(error, io.Unsuited) or models.is_store(path))
            failed |= not skipped
            verdict = "Skipped" if skipped else "Error:"
            click.echo(printable(f"{verdict} {path}: {reason_for(error)}"), err=True)
    if output and measured:
        models.save(pooled := estimator.pooled(), output, overwrite)
        tell(output, pooled)
    if as_json:
        click.echo(json.dumps(records, indent=2))
    if not measured and not failed:
        raise io.FileError(f"There is no image or video in {', '.join(map(str, inputs))}.")
    sys.exit(1 if failed else 0)


def _files(inputs: tuple[Path, ...]) -> Iterator[tuple[Path, bool]]:
    """Each with whether the user has named it."""
    for given in inputs:
        if given.is_dir() and not stores.is_zarr(given):
            yield from ((path, False) for path in files_in(given) if is_wanted(path))
        else:
            yield given, True
