"""Measures one dataset of an HDF5 or NeXus file, or denoises it in a copy of the whole file.

A kill in the middle of a write can spoil a whole HDF5 file. So finished blocks wait in files of
their own, and the copy is made when all are there.
"""

from __future__ import annotations

import contextlib
import io
import math
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import imagecodecs
import numpy as np

from ..io import FileError, decoding, hdf5, records, replacing, stores
from ..io.atomic import check_place
from ..io.extras import need
from ..plan.options import Options
from ..run.call import Call
from . import chunked
from .checkpoints import checkpoint
from .task import Result, Task

if TYPE_CHECKING:
    import h5py


@dataclass
class Spool:
    """Takes blocks as an array would, and keeps each in a file that is named for its place."""

    folder: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.load(io.BytesIO(imagecodecs.zstd_decode(self._file(index).read_bytes())))

    def __setitem__(self, index: tuple[slice, ...], values: np.ndarray) -> None:
        np.save(plain := io.BytesIO(), values)
        self._file(index).write_bytes(imagecodecs.zstd_encode(plain.getvalue(), level=1))

    def blocks(self) -> list[tuple[slice, ...]]:
        spans = (
            [span.split("-") for span in file.name.split("_")] for file in self.folder.iterdir()
        )
        return sorted(tuple(slice(int(start), int(stop)) for start, stop in own) for own in spans)

    def _file(self, index: tuple[slice, ...]) -> Path:
        return self.folder / "_".join(f"{span.start}-{span.stop}" for span in index)


def denoise(task: Task) -> Result:
    chunked.share_one_heap()
    library, settings = _library(), task.settings
    settings.refuse("HDF5", "guide", "mask")
    source, target = task.job.sources[0].absolute(), task.job.targets[0].absolute()
    if not stores.may_be_hdf5(target) and target.suffix != source.suffix:
        raise FileError(
            f"HDF5 is written as HDF5, and not as {target.name}. Name a .h5 with `destination`."
        )
    check_place(target)
    with (
        _opened(source, settings.dataset, settings.max_megapixels) as (original, name, stored),
        _explaining(name, target),
        checkpoint(source, target, settings.history) as finished,
    ):
        hdf5.check_place(original, name, settings.options.dtype)
        finished.data.mkdir(exist_ok=True)
        spool = Spool(
            finished.data,
            stored.array.shape,
            np.dtype(settings.options.dtype or stored.array.dtype),
        )
        found, _, sheet = chunked.denoise(task.on_this_machine(), stored, spool, finished, "blocks")
        with replacing(target, task.overwrite) as file:
            with source.open("rb") as whole:
                shutil.copyfileobj(whole, file)
            with library.File(file, "r+") as copy:
                new = hdf5.place_for(copy, original, name, settings.options.dtype)
                for block in spool.blocks():
                    new[block] = spool[block]
                notes = hdf5.relink(copy, source, target, task.job.found)
                copy.attrs[records.KEY] = str(settings.record(found.noise))
    summary = f"{name}, {settings.options.preset}, {found}{finished.remark}"
    return Result(summary, found.noise, math.prod(spool.shape), found.advice, notes, sheet)


def measure(
    path: Path, dataset: str | None, options: Options, use: Callable[[Iterator[Call]], None]
) -> None:
    with _opened(path.absolute(), dataset, math.inf) as (_, name, stored), _explaining(name, path):
        use(chunked.calls_for(stored, options))


def recorded_digest(path: Path) -> str | None:
    with contextlib.suppress(OSError, FileError), _library().File(path.absolute(), "r") as file:
        return records.digest_of(str(file.attrs.get(records.KEY, "")).encode())
    return None


def _library() -> ModuleType:
    with contextlib.suppress(ImportError):
        import hdf5plugin  # noqa: F401  It adds the compressors that detectors use.
    return need("h5py", "hdf5", "HDF5")


@contextlib.contextmanager
def _explaining(name: str, target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.strerror and "read" not in error.strerror:
            raise FileError(f"{target} cannot be written: {error.strerror}.") from error
        raise FileError(f"{name} is truncated or corrupt ({error}).") from error


@contextlib.contextmanager
def _opened(
    path: Path, dataset: str | None, max_megapixels: float
) -> Iterator[tuple[h5py.File, str, chunked.Stored]]:
    """The file, and its image with that one's name."""
    try:
        file = _library().File(path, "r")
    except OSError as error:
        raise FileError(f"it cannot be opened as HDF5 ({error}).") from error
    with file:
        with decoding():
            name = hdf5.image_in(file, dataset)
            hdf5.check_stored(file[name], max_megapixels * 1e6)
            letters, coding = hdf5.letters_of(file, name), hdf5.coding_of(file, name)
        yield file, name, chunked.Stored(file[name], hdf5.blocks_of(file[name]), letters, coding)
