"""gpu-nlm denoise: files in, files out."""

import importlib
import sys
from pathlib import Path
from typing import Any

import click

from .. import io
from ..io import stores
from ..io.atomic import is_pipe
from ..io.video import STANDARD, Encoding
from ..plan.options import Options
from . import figures, flags, helping
from .batch import Batch
from .order import Order
from .paths import Job, jobs_for
from .report import FILE_ERRORS, Report

STREAMERS = {"video": "video", "zarr": "zarr_store", "hdf5": "hdf5_store"}
"""The module whose `run` does each kind of job that is not read whole."""

EXAMPLES = """\
gpu-nlm denoise noisy.png -o clean.png
gpu-nlm denoise photos -o cleaned --preset best
gpu-nlm denoise noisy.png -o gentle.png --strength 0.7 --preview look.png
gpu-nlm denoise counts.tif -o clean.tif --dtype float32
gpu-nlm denoise in.mp4 -o out.mp4"""


@click.command(cls=helping.Grouped, examples=EXAMPLES, lists_formats=True)
@click.argument("inputs", metavar="IN...", nargs=-1, required=True, type=flags.PATH)
@click.option(
    "-o", "--output", metavar="OUT", required=True, help="A file, a folder, or - for Y4M video."
)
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
@flags.dataset
@click.option("--scheduler", metavar="ADDRESS", help="A Dask cluster, for Zarr.")
@click.option(
    "--codec", help="An FFmpeg encoder, such as libx265 or h264_nvenc. [default: like the input's]"
)
@click.option(
    "--crf",
    type=click.FloatRange(0, 63),
    help="Its quality: lower is better. [default: no visible loss, and lossless stays so]",
)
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
    dataset: str | None,
    scheduler: str | None,
    codec: str | None,
    crf: float | None,
    max_megapixels: float,
    quiet: bool,
    **settings: Any,
) -> None:
    """Denoise images, volumes and videos, or the folders that hold them.

    The noise is measured, so no setting is needed. The exit status is 1 if any file failed; the
    others are still done.
    """
    options = Options(**settings)
    if overwrite and resume:
        raise click.UsageError("--overwrite and --resume contradict each other.")
    jobs, others = jobs_for(inputs, output)
    _check_use(jobs, {"scheduler": scheduler, "dataset": dataset, "codec": codec, "crf": crf})
    if preview:
        _check_preview(preview, jobs, overwrite or resume)
    companions = {
        name: io.read_named(path, max_megapixels)
        for name, path in {"guide": guide, "mask": mask}.items()
        if path is not None
    }
    encoding = Encoding(codec, crf)
    order = Order(
        options, max_megapixels, overwrite, companions, preview, dataset, scheduler, encoding
    )

    report = Report(quiet, len(jobs), owns_stdout=not _is_stdout(Path(output)))
    report.skip(others)
    waiting = [job for job in jobs if _is_wanted(job, overwrite, resume, report)]
    with report.bar:
        Batch(order, report).run([job for job in waiting if job.kind == "picture"])
        for job in waiting:
            if job.kind in STREAMERS:
                _stream(job, order, report)
    if resume and any(job.sources[0].resolve() == job.targets[0].resolve() for job in jobs):
        report.say(
            "Note: an input that is its own output counts as already there. "
            "To denoise in place, pass --overwrite.",
            problem=True,
        )
    if len(jobs) > 1 or jobs[0].found or report.kept:
        report.summary()
    sys.exit(1 if report.failed else 0)


def _check_use(jobs: list[Job], given: dict[str, Any]) -> None:
    uses = {
        "scheduler": ({"zarr"}, "a Zarr input"),
        "dataset": ({"zarr", "hdf5"}, "an HDF5 file or a Zarr group"),
        "codec": ({"video"}, "video"),
        "crf": ({"video"}, "video"),
    }
    for name, (kinds, words) in uses.items():
        if given[name] is not None and not any(job.kind in kinds for job in jobs):
            raise click.UsageError(f"--{name} is for {words}.")


def _check_preview(preview: Path, jobs: list[Job], may_exist: bool) -> None:
    figures.check_path(preview, may_exist)
    if not any(job.kind in ("picture", "video") for job in jobs):
        raise click.UsageError("--preview is not for Zarr or HDF5.")
    if any(preview.resolve() == p.resolve() for job in jobs for p in (*job.sources, *job.targets)):
        raise click.UsageError(f"--preview {preview} is an input or an output. Name a new file.")


def _is_stdout(path: Path) -> bool:
    return path == STANDARD or (is_pipe(path) and path.resolve() == Path("/dev/stdout").resolve())


def _is_wanted(job: Job, overwrite: bool, resume: bool, report: Report) -> bool:
    files = [file for target in job.targets for file in io.files_of(target)]
    there = [file for file in files if file != STANDARD and file.exists() and not is_pipe(file)]
    if job.kind == "zarr":  # It has its own words for a folder that is empty, or is not Zarr.
        there = [file for file in there if stores.is_zarr(file)]
    if overwrite or not there or (resume and len(there) < len(files)):
        return True
    if resume:
        report.kept += len(job.sources)
    else:
        advice = "Pass --overwrite, or --resume to keep it."
        report.fail(job, io.FileError(f"{there[0]} exists. {advice}"))
    report.advance(1)
    return False


def _stream(job: Job, order: Order, report: Report) -> None:
    try:
        importlib.import_module(f"{__package__}.{STREAMERS[job.kind]}").run(job, order, report)
    except FILE_ERRORS as error:
        report.fail(job, error)
    if report.bar.total > 1:  # One file has a bar of its own.
        report.advance(1)
