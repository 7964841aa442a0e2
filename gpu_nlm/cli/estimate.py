"""gpu-nlm estimate: measure the noise in files."""

import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from .. import io
from ..api import estimate_noise
from ..plan.options import Options
from . import flags, parts
from .paths import files_in
from .text import printable


@click.command()
@click.argument("inputs", metavar="IN...", nargs=-1, required=True, type=flags.PATH)
@flags.noise
@flags.mosaic
@flags.axes
@flags.as_json
def estimate(
    inputs: tuple[Path, ...], max_megapixels: float, as_json: bool, **settings: Any
) -> None:
    """Measure the noise in image files, in their own units. A file's pages are taken together."""
    options, records, failed = Options(**settings), [], False
    for given in inputs:
        for path in filter(io.has_image_suffix, files_in(given)) if given.is_dir() else [given]:
            try:
                for part in io.read(path, max_megapixels).parts:
                    arranged = parts.arrange(part, options)
                    axes = {name: getattr(arranged.options, name) for name in settings}
                    model = estimate_noise(arranged.array, **axes)
                    records.append({"file": str(path), **asdict(model)})
                    if not as_json:
                        click.echo(printable(f"{path}: {model}"))
            except (io.FileError, ValueError, TypeError) as error:
                failed = True
                click.echo(printable(f"Error: {path}: {error}"), err=True)
    if as_json:
        click.echo(json.dumps(records, indent=2))
    if not records and not failed:
        raise ValueError(f"There is no {io.FORMATS} file in {', '.join(map(str, inputs))}.")
    sys.exit(1 if failed else 0)
