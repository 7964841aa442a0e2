"""gpu-nlm denoise: files in, files out."""

import sys
from pathlib import Path
from typing import Any

import click

from .. import io
from ..io.picture import Picture
from ..options import Options
from . import flags
from .batch import Batch
from .paths import pair_up


@click.command()
@click.argument("inputs", metavar="IN...", nargs=-1, required=True, type=flags.PATH)
@click.option("-o", "--output", metavar="OUT", required=True, help="A file, or a folder.")
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
@click.option("--resume", is_flag=True, help="Pass over files whose output exists.")
@click.option("--guide", type=flags.PATH, help="Compare patches on this image instead.")
@click.option("--mask", type=flags.PATH, help="Denoise only where this image is not black.")
@flags.settings
@click.option("-q", "--quiet", is_flag=True, help="Print only problems.")
def denoise(
    inputs: tuple[Path, ...], output: str, overwrite: bool, resume: bool, guide: Path | None,
    mask: Path | None,
    max_megapixels: float, quiet: bool, **settings: Any,
) -> None:  # fmt: skip
    """Denoise image files, or the folders that hold them.

    The exit status is 1 if any file failed; the others are still done.
    """
    options = Options(**settings)
    if overwrite and resume:
        raise click.UsageError("--overwrite and --resume contradict each other.")
    pairs, others = pair_up(inputs, output)
    companions = {"guide": guide, "mask": mask}
    batch = Batch(options, max_megapixels, quiet, len(pairs))
    for name, path in companions.items():
        if path is not None:
            batch.companions[name] = _read_companion(path, max_megapixels)
    if others:
        batch.say(f"Passing over {len(others)} files that are not images, such as {others[0]}")

    waiting = []
    for pair in pairs:
        if overwrite or not pair.target.exists():
            waiting.append(pair)
        elif resume:
            batch.bar.update()
        else:
            batch.fail(pair, f"{pair.target} exists. Pass --overwrite, or --resume to keep it.")
    with batch.bar:
        batch.run(waiting)
    if len(pairs) > 1:
        kept = len(pairs) - batch.written - batch.failed
        batch.say(f"{batch.written} written, {kept} already there, {batch.failed} failed")
    sys.exit(1 if batch.failed else 0)


def _read_companion(path: Path, max_megapixels: float) -> Picture:
    try:
        return io.read(path, max_megapixels)
    except io.FileError as error:
        raise io.FileError(f"{path}: {error}") from error
