"""`denoise_file`: what the command does with one input."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias, Unpack

import numpy as np

from .. import io
from ..arrays.kinds import ArrayLike
from ..io import FileError
from ..io.picture import Picture
from ..io.video import Encoding
from ..noise.model import NoiseModel
from ..plan.options import NAMES_OF_OPTIONS, checked, integer, number
from ..run.engine import Engine
from ..run.keywords import Keywords, Sigma
from ..run.progress import Progress, reporting
from . import outputs, runner
from . import preview as previews
from .jobs import Job, checked_ending, jobs_for
from .settings import Settings
from .task import Task
from .workers import Resources

PathLike: TypeAlias = str | os.PathLike[str]


class FileResult(NamedTuple):
    noise: NoiseModel | None
    """In the file's real units. Of several images, the middle one's; of a video, the first luma's.
    None where the file holds nothing to filter."""
    notes: list[str]
    """What was not carried over, and what to pass if next to nothing was removed."""


def denoise_file(
    source: PathLike,
    destination: PathLike,
    sigma: Sigma = None,
    *,
    overwrite: bool = False,
    guide: PathLike | ArrayLike | None = None,
    mask: PathLike | ArrayLike | None = None,
    progress: bool | Progress | None = None,
    preview: PathLike | None = None,
    dataset: str | None = None,
    codec: str | None = None,
    crf: float | None = None,
    max_megapixels: float = io.MOST_MEGAPIXELS,
    scheduler: str | None = None,
    sequence: Literal["time", "depth"] | None = None,
    format: str | None = None,
    quality: int | None = None,
    **options: Unpack[Keywords],
) -> FileResult:
    """Denoise one picture, series, sequence, store or video, as `gpu-nlm denoise` does.

    The file's axes, units and metadata are honoured, and `destination`'s ending chooses the format.
    The output appears whole or not at all. A file that cannot be read or written raises FileError.

    `sigma` and the other options are those of `denoise`, in the file's real units. `guide` and
    `mask` may be files or arrays. The rest are the command's flags of the same names.

    >>> noise, notes = denoise_file("noisy.tif", "clean.tif", preset="best")
    """
    if unknown := sorted(options.keys() - NAMES_OF_OPTIONS):
        raise TypeError(f"denoise_file has no argument {', '.join(map(repr, unknown))}.")
    if sequence not in (None, "time", "depth"):
        raise ValueError(f"Unknown sequence {sequence!r}. Choose from 'time', 'depth'.")
    limit = number("max_megapixels", max_megapixels, zero=False, infinite=True)
    beside = {
        name: given for name, given in {"guide": guide, "mask": mask}.items() if given is not None
    }
    settings = Settings(
        checked({**options, "sigma": sigma}),
        limit,
        {name: _companion(given, limit) for name, given in beside.items()},
        dataset,
        Encoding(codec, crf if crf is None else number("crf", crf)),
        Resources(scheduler=scheduler),
        sequence,
        quality if quality is None else integer("quality", quality, 1, 100),
    )
    ending = format if format is None else checked_ending(format)
    job = _one_job(Path(source), os.fspath(destination), ending, bool(sequence))
    runner.check_use([job], settings)
    if preview:
        inputs = [Path(given) for given in beside.values() if isinstance(given, str | os.PathLike)]
        runner.check_preview(Path(preview), [job], inputs, overwrite)

    try:
        outputs.decide(job, settings.digest, overwrite, resume=False)
        with reporting(progress) as report:
            task = Task(job, settings, Engine(settings.options), overwrite, limit, bool(preview))
            result = runner.DENOISERS[job.kind](
                replace(task, on_progress=report) if report else task
            )
    except FileError as error:
        raise FileError(f"{job.source_name}: {error}") from error
    if result.left_out:
        reasons = "; ".join(f"{path}: {reason}" for path, reason in result.left_out.items())
        raise FileError(f"{reasons} The other files were written.")
    if preview and result.preview:
        previews.save(result.preview, Path(preview), overwrite)
    return FileResult(result.noise, [*dict.fromkeys(result.notes), *filter(None, [result.advice])])


def _one_job(source: Path, destination: str, ending: str | None, as_sequence: bool) -> Job:
    jobs, _ = jobs_for([source], destination, ending, as_sequence)
    if len(jobs) > 1:
        raise FileError(
            f"{source} holds {len(jobs)} images that are no series. Pass them one at a time."
        )
    return jobs[0]


def _companion(given: PathLike | ArrayLike, max_megapixels: float) -> Picture | np.ndarray:
    if isinstance(given, str | os.PathLike):
        return io.read_named(Path(given), max_megapixels)
    return np.asarray(given)
