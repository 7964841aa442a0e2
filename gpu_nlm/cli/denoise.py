"""gpu-nlm denoise: files in, files out."""

import sys
from pathlib import Path
from typing import Any

import click

from .. import io
from ..plan.options import Options
from . import figures, flags
from .batch import Batch
from .paths import pair_up
from .store import denoise_store, is_zarr
from .text import printable


@click.command()
@click.argument("inputs", metavar="IN...", nargs=-1, required=True, type=flags.PATH)
@click.option("-o", "--output", metavar="OUT", required=True, help="A file, or a folder.")
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
@click.option("--resume", is_flag=True, help="Pass over files whose output exists.")
@click.option("--guide", type=flags.PATH, help="Compare patches on this image instead.")
@click.option("--mask", type=flags.PATH, help="Denoise only where this image is not black.")
@click.option(
    "--preview",
    metavar="FILE",
    type=flags.PATH,
    help="Draw a crop of the first file before and after, with what was removed, as a PNG.",
)
@click.option("--scheduler", metavar="ADDRESS", help="A Dask cluster, for Zarr.")
@flags.settings
@click.option("-q", "--quiet", is_flag=True, help="Print only problems.")
def denoise(
    inputs: tuple[Path, ...],
    output: str,
    overwrite: bool,
    resume: bool,
    guide: Path | None,
    mask: Path | None,
    preview: Path | None,
    scheduler: str | None,
    max_megapixels: float,
    quiet: bool,
    **settings: Any,
) -> None:
    """Denoise image files, the folders that hold them, or one Zarr array.

    The exit status is 1 if any file failed; the others are still done.
    """
    options = Options(**settings)
    if overwrite and resume:
        raise click.UsageError("--overwrite and --resume contradict each other.")
    if any(map(is_zarr, inputs)):
        if len(inputs) > 1 or guide or mask or resume or preview:
            raise click.UsageError(
                "Zarr takes one input, and no --guide, --mask, --preview or --resume."
            )
        done = denoise_store(inputs[0], Path(output), options, scheduler, overwrite, quiet)
        if not quiet:
            click.echo(printable(f"{inputs[0]} -> {output}: {options.preset}, {done}"))
        return
    if scheduler:
        raise click.UsageError("--scheduler is for a Zarr input.")
    pairs, others = pair_up(inputs, output)
    companions = {"guide": guide, "mask": mask}
    if preview:
        figures.check_path(preview, overwrite or resume)
        if any(preview.resolve() in (p.source.resolve(), p.target.resolve()) for p in pairs):
            raise click.UsageError(
                f"--preview {preview} is an input or an output. Name a new file."
            )
    batch = Batch(options, max_megapixels, quiet, len(pairs))
    batch.preview = preview
    for name, path in companions.items():
        if path is not None:
            batch.companions[name] = io.read_named(path, max_megapixels)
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
