"""gpu-nlm denoise: files in, files out."""

import contextlib
import sys
from pathlib import Path
from typing import Any

import click

from .. import io
from ..files import runner
from ..files.jobs import checked_ending, jobs_for
from ..files.settings import Settings
from ..files.workers import Resources
from ..io.atomic import is_pipe
from ..io.video import STANDARD, Encoding
from ..noise.model import NoiseModel
from ..plan.options import Options
from . import flags, help_layout
from .report import Report
from .text import reason_for

EXAMPLES = """\
gpu-nlm denoise noisy.png -o clean.png
gpu-nlm denoise photos -o cleaned --preset best
gpu-nlm denoise noisy.png -o gentle.png --strength 0.7 --preview look.png
gpu-nlm denoise counts.tif -o clean.tif --dtype float32
gpu-nlm denoise frames -o cleaned --sequence time
gpu-nlm denoise in.mp4 -o out.mp4"""


@click.command(cls=help_layout.Grouped, examples=EXAMPLES, lists_formats=True)
@click.argument("inputs", metavar="IN...", nargs=-1, required=True, type=flags.PATH)
@click.option(
    "-o", "--output", metavar="OUT", required=True, help="A file, a folder, or - for Y4M video."
)
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
@click.option(
    "--resume", is_flag=True, help="Pass over files whose output is there and up to date."
)
@click.option("--dry-run", is_flag=True, help="List what would be done, and write nothing.")
@click.option("--log", metavar="FILE", type=flags.PATH, help="Add a line of JSON for each file.")
@click.option(
    "--noise-model", metavar="FILE", type=flags.PATH, help="Use what `estimate -o` has stored."
)
@click.option("--guide", type=flags.PATH, help="Compare patches on this image instead.")
@click.option("--mask", type=flags.PATH, help="Denoise only where this image is not black.")
@click.option(
    "--preview",
    metavar="FILE",
    type=flags.PATH,
    help="Draw a crop of the first file before and after, with what was removed, as a PNG.",
)
@click.option(
    "--format",
    "ending",
    metavar="ENDING",
    type=checked_ending,
    help="Of a folder's outputs, such as tif. [default: each input's own]",
)
@click.option(
    "--quality",
    metavar="1-100",
    type=click.IntRange(1, 100),
    help="Of JPEG, WebP, AVIF, HEIC and JPEG XL. [default: 95, and lossless stays so]",
)
@click.option(
    "--sequence",
    type=click.Choice(["time", "depth"]),
    help="Take numbered pictures as one clip, or as one volume.",
)
@flags.dataset
@click.option(
    "--workers",
    metavar="N",
    type=click.IntRange(1, 4096),
    help="Files that are read, filtered and written at once. [default: one for each core]",
)
@flags.devices
@click.option("--shard", metavar="I/N", type=flags.shard, help="Only every Nth input, from I = 0.")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask cluster to do the work.")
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
    dry_run: bool,
    log: Path | None,
    preview: Path | None,
    ending: str | None,
    shard: tuple[int, int] | None,
    quiet: bool,
    **given: Any,
) -> None:
    """Denoise images, volumes and videos, or the folders that hold them.

    The noise is measured, so no setting is needed. The exit status is 1 if any file failed; the
    others are still done.
    """
    beside = [path for name in ("guide", "mask", "noise_model") if (path := given[name])]
    settings = _settings(**given)
    jobs, others = jobs_for(inputs, output, ending, bool(settings.sequence))
    try:
        runner.check_use(jobs, settings)
        if preview:
            runner.check_preview(preview, jobs, beside, overwrite or resume)
        if log:
            runner.check_side_file("log", log, jobs, [*beside, *filter(None, [preview])])
    except ValueError as error:
        raise click.UsageError(reason_for(error)) from error
    is_many = len(jobs) > 1 or jobs[0].found
    if shard:
        own = slice(shard[0], None, shard[1])
        jobs, others = jobs[own], others[own]

    report = Report(len(jobs), quiet, dry_run, owns_stdout=not _is_stdout(Path(output)))
    batch = runner.Batch(settings, report, overwrite, resume, preview)
    with contextlib.closing(report):
        if log and not dry_run:
            report.log_to(log)
        try:
            report.skip(others)
            waiting = batch.plan(jobs)
            if not dry_run:
                batch.do(waiting)
        except KeyboardInterrupt:
            report.summary(stopped=True)
            raise
    if report.kept and not overwrite and any(job.is_in_place for job in jobs):
        report.say(
            "Note: an input that is its own output counts as already there. "
            "To denoise in place, pass --overwrite too.",
            problem=True,
        )
    if is_many or report.kept or dry_run:
        report.summary()
    sys.exit(1 if report.failed else 0)


def _settings(
    guide: Path | None,
    mask: Path | None,
    noise_model: Path | None,
    max_megapixels: float,
    dataset: str | None,
    codec: str | None,
    crf: float | None,
    workers: int | None,
    devices: flags.Devices,
    scheduler: str | None,
    sequence: str | None,
    quality: int | None,
    **options: Any,
) -> Settings:
    if scheduler and (workers or devices):
        raise click.UsageError("A cluster has its own workers. Leave out --workers and --devices.")
    if isinstance(devices, tuple) and options["backend"] not in ("auto", "cuda"):
        raise click.UsageError(
            f"--devices names GPUs, so leave out --backend {options['backend']}."
        )
    if noise_model:
        if options["noise"]:
            raise click.UsageError("--noise-model says the kind of noise too. Leave out --noise.")
        options["noise"] = NoiseModel.load(noise_model)
    paths = {"guide": guide, "mask": mask}
    return Settings(
        Options(**options),
        max_megapixels,
        {name: io.read_named(path, max_megapixels) for name, path in paths.items() if path},
        dataset,
        Encoding(codec, crf),
        Resources(workers, devices, scheduler),
        sequence,
        quality,
    )


def _is_stdout(path: Path) -> bool:
    return path == STANDARD or (is_pipe(path) and path.resolve() == Path("/dev/stdout").resolve())
