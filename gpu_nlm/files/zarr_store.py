"""Measures or denoises a Zarr array, or the images of a group.

The output is built in a checkpoint's folder, and renamed into place when it is whole.
"""

from __future__ import annotations

import contextlib
import shutil
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from ..backends.interface import BackendError
from ..io import FileError, conventions, formats, ome_zarr, records, stores, video
from ..io.atomic import appeared
from ..io.extras import need
from ..plan.options import Options
from ..run.call import Call
from . import chunked
from .checkpoints import Checkpoint, checkpoint, last_change
from .task import Result, Task

if TYPE_CHECKING:
    import zarr


def denoise(task: Task) -> Result:
    chunked.share_one_heap()
    library, settings = _library(), task.settings
    settings.refuse("Zarr", "guide", "mask")
    source, target = task.job.sources[0].resolve(), task.job.targets[0].resolve()
    _check_target(source, target)
    with _decoding(), checkpoint(source, target, settings.history) as finished:
        root, scratch = ome_zarr.opened(source), finished.data
        images = ome_zarr.images_in(root, source, settings.dataset)
        pixels, limit = 0, settings.max_megapixels * 1e6
        for finest in (source / image.levels[0] for image in images):
            pixels += (size := ome_zarr.opened(finest).size)
            if size > limit:
                conventions.check_claim(size, last_change(finest)[1], limit)
        if "prepared" not in finished:
            _prepare(source, scratch, images, settings.options.dtype)
            finished.add("prepared")
        for partial in scratch.rglob("*.partial") if finished.remark else ():
            partial.unlink()  # Zarr was writing it when the last run was killed.
        done = [_denoise_image(task, source, finished, *each) for each in enumerate(images)]
        found = [one.description for one in done]

        is_group = isinstance(root, library.Group)
        record = str(settings.record(found[0].noise))
        ome_zarr.opened(scratch, "r+").attrs[records.KEY] = record
        if is_group and root.metadata.consolidated_metadata:
            ome_zarr.consolidate(scratch)
        finished.close()
        _publish(scratch, target, task.overwrite)

    more = f"; and {len(found) - 1} more images" if len(found) > 1 else ""
    summary = f"{settings.options.preset}, {found[0]}{more}{finished.remark}"
    is_stale = settings.options.dtype and is_group and (source / "OME").is_dir()
    notes = ["its OME-XML still names the old type of pixel"] if is_stale else []
    return Result(summary, found[0].noise, pixels, found[0].advice, notes, done[0].preview)


def measure(
    path: Path, dataset: str | None, options: Options, use: Callable[[Iterator[Call]], None]
) -> None:
    """`use` is given the calls on each image's finest level, while the store is open."""
    _library()
    source = path.resolve()
    with _decoding():
        for image in ome_zarr.images_in(ome_zarr.opened(source), source, dataset):
            array = ome_zarr.opened(source / image.levels[0])
            stored = chunked.Stored(
                array, array.chunks, image.letters, ome_zarr.coding_of(array, image)
            )
            use(chunked.calls_for(stored, options))


def recorded_digest(path: Path) -> str | None:
    found = (records.digest_in(path / name) for name in ("zarr.json", ".zattrs"))
    return next(filter(None, found), None)


def _prepare(source: Path, scratch: Path, images: list[ome_zarr.Image], dtype: str | None) -> None:
    """Copy all else, and make the images' levels, empty."""
    levels = [level for image in images for level in image.levels]
    rewritten = {source / level for level in levels}
    if source not in rewritten:
        shutil.copytree(
            source,
            scratch,
            ignore=lambda folder, names: [n for n in names if Path(folder, n) in rewritten],
            copy_function=shutil.copyfile,
        )
    for level in levels:
        _like(ome_zarr.opened(source / level), scratch / level, dtype)


def _denoise_image(
    task: Task, source: Path, finished: Checkpoint, number: int, image: ome_zarr.Image
) -> chunked.Done:
    old = [ome_zarr.opened(source / level) for level in image.levels]
    new = [ome_zarr.opened(finished.data / level, "r+") for level in image.levels]
    chunks, coding = old[0].shards or old[0].chunks, ome_zarr.coding_of(old[0], image)
    stored = chunked.Stored(old[0], chunks, image.letters, coding)
    done = chunked.denoise(task, stored, new[0], finished, f"image {number}")
    if f"levels {number}" not in finished:
        ome_zarr.rebuild(old, new, done.changed)
        finished.add(f"levels {number}")
    return done


def _publish(scratch: Path, target: Path, overwrite: bool) -> None:
    if not _is_free(target):
        if not (overwrite and stores.is_zarr(target)):
            raise appeared(target)
        target.rename(scratch.with_name("old"))
    scratch.rename(target)


def _is_free(target: Path) -> bool:
    return not target.exists() or (target.is_dir() and not any(target.iterdir()))


def _library() -> ModuleType:
    return need("zarr", "dask", "Zarr")


def _like(array: zarr.Array, path: Path, dtype: str | None) -> zarr.Array:
    """An empty array. Filters are made for one type, so another gets only the compressors."""
    import zarr

    metadata = array.metadata
    kept = {"attributes": dict(array.attrs), "zarr_format": metadata.zarr_format}
    kept |= {"fill_value": array.fill_value, "overwrite": True}
    if dtype is None or array.dtype == dtype:
        return zarr.from_array(ome_zarr.local(path), data=array, write_data=False, **kept)
    marks = conventions.for_type(ome_zarr.attributes_of(array), array.dtype, np.dtype(dtype))
    said = {key: value for key, value in array.attrs.items() if key != "_Unsigned"}
    said |= {key: conventions.spelled_for_zarr(key, marks[key]) for key in marks.keys() & said}
    kept |= {"attributes": said, "fill_value": marks.get("_FillValue", [array.fill_value])[0]}
    kept |= {name: getattr(array, name) for name in ("shape", "chunks", "shards", "compressors")}
    if metadata.zarr_format == 2:
        kept["chunk_key_encoding"] = {"name": "v2", "separator": metadata.dimension_separator}
    names = getattr(metadata, "dimension_names", None)
    return zarr.create_array(ome_zarr.local(path), dtype=dtype, dimension_names=names, **kept)


@contextlib.contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except BackendError:
        raise
    except (
        RuntimeError,
        EOFError,
        KeyError,
        zlib.error,
    ) as error:  # What Zarr and its codecs raise.
        raise FileError(f"it is truncated or corrupt ({error}).") from error
    except OSError as error:
        raise FileError(str(error)) from error


def _check_target(source: Path, target: Path) -> None:
    if formats.by_suffix(target) or video.is_video(target) or stores.may_be_hdf5(target):
        raise FileError(
            f"Zarr is written as Zarr, and not as {target.name}. Name a .zarr with `destination`."
        )
    if target.is_relative_to(source) or source.is_relative_to(target):
        raise FileError(f"{target} and {source} lie one within the other. Write somewhere else.")
    if not (_is_free(target) or stores.is_zarr(target)):
        raise FileError(f"{target} exists and is not Zarr. Name a new folder, such as clean.zarr.")
