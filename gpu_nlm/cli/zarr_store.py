"""Measures or denoises a Zarr array, or the images of a group.

The output is renamed into place when it is whole.
"""

import contextlib
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..backends.interface import BackendError
from ..io import FileError, formats, ome_zarr, stores, video
from ..io.atomic import replacing_folder
from ..io.extras import need
from ..noise.model import NoiseModel
from ..plan.options import Options
from . import chunked
from .order import Order
from .paths import Job
from .report import Report


def run(job: Job, order: Order, report: Report) -> None:
    chunked.share_one_heap()
    zarr = _library()
    order.refuse_companions("Zarr")
    source, target = job.sources[0].resolve(), job.targets[0].resolve()
    _check_target(source, target)
    descriptions, pixels, notes = [], 0, []
    with (
        chunked.cluster(order.scheduler) as client,
        _decoding(),
        replacing_folder(target) as scratch,
    ):
        root = zarr.open(source, mode="r")
        images = ome_zarr.images_in(root, source, order.dataset)
        if isinstance(root, zarr.Group):
            rewritten = {source / level for image in images for level in image.levels}
            shutil.copytree(
                source,
                scratch,
                ignore=lambda folder, names: [n for n in names if Path(folder, n) in rewritten],
                copy_function=shutil.copyfile,
            )
        for image in images:
            old = [zarr.open_array(source / level, mode="r") for level in image.levels]
            new = [
                _like(array, scratch / level, order.options.dtype)
                for array, level in zip(old, image.levels, strict=True)
            ]
            # Whole shards, so that no two tasks write to one file.
            chunks = old[0].shards or old[0].chunks
            done = chunked.denoise(
                old[0], new[0], chunks, image.letters, order.options, report.quiet, client
            )
            ome_zarr.rebuild(old, new, done.changed)
            descriptions.append(done.description)
            pixels += old[0].size
        if order.options.dtype and isinstance(root, zarr.Group):
            if root.metadata.consolidated_metadata:
                zarr.consolidate_metadata(scratch)
            if (source / "OME").is_dir():
                notes.append("its OME-XML still names the old type of pixel")
    more = f"; and {len(descriptions) - 1} more images" if len(descriptions) > 1 else ""
    report.done(job, descriptions[0] + more, pixels, notes)


def estimate(path: Path, dataset: str | None, options: Options) -> Iterator[NoiseModel]:
    """For each image, of its finest level."""
    zarr, source = _library(), path.resolve()
    with _decoding():
        for image in ome_zarr.images_in(zarr.open(source, mode="r"), source, dataset):
            array = zarr.open_array(source / image.levels[0], mode="r")
            yield chunked.estimate(array, array.chunks, image.letters, options)


def _library() -> Any:
    zarr = need("zarr", "dask", "Zarr")
    need("dask.array", "dask", "Zarr")
    return zarr


def _like(array: Any, path: Path, dtype: str | None) -> Any:
    """An empty array. Filters are made for one type, so another gets only the compressors."""
    import zarr

    metadata = array.metadata
    kept = {"attributes": dict(array.attrs), "zarr_format": metadata.zarr_format}
    kept |= {"fill_value": array.fill_value, "overwrite": True}
    if dtype is None or array.dtype == dtype:
        return zarr.from_array(str(path), data=array, write_data=False, **kept)
    kept |= {name: getattr(array, name) for name in ("shape", "chunks", "shards", "compressors")}
    if metadata.zarr_format == 2:
        kept["chunk_key_encoding"] = {"name": "v2", "separator": metadata.dimension_separator}
    names = getattr(metadata, "dimension_names", None)
    return zarr.create_array(str(path), dtype=dtype, dimension_names=names, **kept)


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
    if formats.by_suffix(target) or video.is_video(target) or stores.named_hdf5(target):
        raise FileError(f"Zarr is written as Zarr, and not as {target.name}. Name a .zarr with -o.")
    if target.is_relative_to(source) or source.is_relative_to(target):
        raise FileError(f"{target} and {source} lie one within the other. Write somewhere else.")
    is_empty = not target.exists() or (target.is_dir() and not any(target.iterdir()))
    if not (is_empty or stores.is_zarr(target)):
        raise FileError(f"{target} exists and is not Zarr. Name a new folder, such as clean.zarr.")
