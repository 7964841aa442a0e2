"""Decides what becomes of an output that is there already."""

import enum
from collections.abc import Sequence
from pathlib import Path

from .. import io
from ..io import FileError, records, stores
from ..io.atomic import is_pipe
from ..io.video import STANDARD
from . import hdf5_store, zarr_store
from .checkpoints import last_change
from .jobs import Job


class Decision(enum.Enum):
    WRITE = enum.auto()
    """Where there is nothing, or only some files of a set."""
    REPLACE = enum.auto()
    KEEP = enum.auto()


def decide(job: Job, digest: str, overwrite: bool, resume: bool) -> tuple[Decision, str]:
    """And if one is done again on resuming, why. `digest` is that of this run's settings."""
    files = [file for target in job.targets for file in job.files_of(target)]
    there = [file for file in files if file != STANDARD and file.exists() and not is_pipe(file)]
    if job.kind == "zarr":  # It has its own words for a folder that is empty, or is not Zarr.
        there = [file for file in there if stores.is_zarr(file)]
    if overwrite and not resume:
        return Decision.REPLACE, ""
    if not there:
        return Decision.WRITE, ""
    if not resume:
        raise FileError(f"{there[0]} exists. Pass `overwrite=True` to replace it.")
    # Members are written one by one, each after all that it depends on were read.
    own = dict(zip(job.targets, job.sources, strict=True)) if len(job.targets) > 1 else {}
    faults = (_fault(job, [own[f]] if f in own else job.sources, f, digest) for f in there)
    if fault := next(filter(None, faults), ""):
        if overwrite:
            return Decision.REPLACE, fault
        raise FileError(f"{fault}, so it is not passed over. Add `overwrite=True` to do it again.")
    if (
        overwrite
        and job.is_in_place
        and job.kind in ("picture", "sequence")
        and _are_unmarked(there)
    ):
        return Decision.REPLACE, ""
    if len(there) == len(files):
        return Decision.KEEP, ""
    # The members of a set are whole by themselves, and the halves of a pair are not.
    return Decision.WRITE if len(job.targets) > 1 else Decision.REPLACE, ""


def _fault(job: Job, sources: Sequence[Path], output: Path, digest: str) -> str:
    written, size = last_change(output)
    if not size:
        return f"{output} is empty"
    recorded = _recorded_digest(job, output)
    if recorded not in (None, digest):
        return f"{output} was made with other settings"
    if job.is_in_place:
        return ""
    inputs = [file for source in sources for file in io.files_of(source)]
    if any(
        last_change(file)[0] > written for file in inputs if file.exists() and not is_pipe(file)
    ):
        return f"{output} is older than its input"
    return ""


def _are_unmarked(files: list[Path]) -> bool:
    """Whether they are surely still the noisy input."""
    return all(io.format_of(f).always_records and not records.digest_in(f) for f in files)


def _recorded_digest(job: Job, output: Path) -> str | None:
    if job.kind == "zarr":
        return zarr_store.recorded_digest(output)
    return hdf5_store.recorded_digest(output) if job.kind == "hdf5" else records.digest_in(output)
