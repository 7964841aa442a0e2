"""Denoises one dataset of an HDF5 or NeXus file, in a copy of the whole file."""

import contextlib
import math
import shutil

from ..io import FileError, decoding, hdf5, replacing, stores
from ..io.extras import need
from . import chunked
from .order import Order
from .paths import Job
from .report import Report


def run(job: Job, order: Order, report: Report) -> None:
    h5py = need("h5py", "hdf5", "HDF5")
    need("dask.array", "hdf5", "HDF5")
    with contextlib.suppress(ImportError):
        import hdf5plugin  # noqa: F401  It adds the compressors that detectors use.
    order.refuse_companions("HDF5")
    (source,), (target,) = job.sources, job.targets
    if not stores.named_hdf5(target) and target.suffix != source.suffix:
        raise FileError(f"HDF5 is written as HDF5, and not as {target.name}. Name a .h5 with -o.")
    try:
        original = h5py.File(source, "r")
    except OSError as error:
        raise FileError(f"it cannot be opened as HDF5 ({error}).") from error
    with original:
        with decoding():
            name = hdf5.image_in(original, order.dataset)
            old, letters = original[name], hdf5.letters_of(original, name)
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
