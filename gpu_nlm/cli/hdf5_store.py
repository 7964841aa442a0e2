"""Measures one dataset of an HDF5 or NeXus file, or denoises it in a copy of the whole file."""

import contextlib
import math
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..io import FileError, decoding, hdf5, replacing, stores
from ..io.extras import need
from ..noise.model import NoiseModel
from ..plan.options import Options
from . import chunked
from .order import Order
from .paths import Job
from .report import Report


def run(job: Job, order: Order, report: Report) -> None:
    chunked.share_one_heap()
    h5py = _library()
    order.refuse_companions("HDF5")
    (source,), (target,) = job.sources, job.targets
    if not stores.named_hdf5(target) and target.suffix != source.suffix:
        raise FileError(f"HDF5 is written as HDF5, and not as {target.name}. Name a .h5 with -o.")
    with _opened(source, order.dataset) as (original, name, letters):
        old = original[name]
        try:
            with replacing(target) as file:
                with source.open("rb") as whole:
                    shutil.copyfileobj(whole, file)
                with h5py.File(file, "r+") as copy:
                    new = hdf5.place_for(copy, original, name, order.options.dtype)
                    blocks = hdf5.blocks_of(old)
                    done = chunked.denoise(old, new, blocks, letters, order.options, report.quiet)
        except OSError as error:
            if error.strerror and "read" not in error.strerror:
                raise FileError(f"{target} cannot be written: {error.strerror}.") from error
            raise FileError(f"{name} is truncated or corrupt ({error}).") from error
        report.done(job, f"{name}, {done.description}", math.prod(old.shape))


def estimate(path: Path, dataset: str | None, options: Options) -> NoiseModel:
    with _opened(path, dataset) as (file, name, letters):
        try:
            return chunked.estimate(file[name], hdf5.blocks_of(file[name]), letters, options)
        except OSError as error:
            raise FileError(f"{name} is truncated or corrupt ({error}).") from error


def _library() -> Any:
    h5py = need("h5py", "hdf5", "HDF5")
    need("dask.array", "hdf5", "HDF5")
    with contextlib.suppress(ImportError):
        import hdf5plugin  # noqa: F401  It adds the compressors that detectors use.
    return h5py


@contextlib.contextmanager
def _opened(path: Path, dataset: str | None) -> Iterator[tuple[Any, str, str | None]]:
    """The file, the name of its image, and the letters of that one's axes."""
    h5py = _library()
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise FileError(f"it cannot be opened as HDF5 ({error}).") from error
    with file:
        with decoding():
            name = hdf5.image_in(file, dataset)
            letters = hdf5.letters_of(file, name)
        yield file, name, letters
