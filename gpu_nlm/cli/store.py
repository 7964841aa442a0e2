"""Streams one Zarr array to another through Dask, a few chunks at a time."""

import contextlib
import shutil
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..backends.interface import BackendError
from ..io import FileError
from ..plan.options import Options
from ..run.call import borrow_call
from ..run.chunks import lazily
from .text import describe

LETTERS = {"c": "channel_axis", "t": "time_axis"}


def is_zarr(path: Path) -> bool:
    marks = ("zarr.json", ".zarray", ".zgroup")
    return any((path / mark).is_file() for mark in marks)


def denoise_store(
    source: Path,
    target: Path,
    options: Options,
    scheduler: str | None,
    overwrite: bool,
    quiet: bool,
) -> str:
    """The output is built under a hidden name and renamed when whole. Returns what was done."""
    try:
        import dask.array as da
        import zarr
        from tqdm.dask import TqdmCallback
    except ImportError as error:
        raise FileError(
            'Zarr needs the dask extra. Run: pip install "dask[array,distributed]" zarr'
        ) from error
    source, target = source.resolve(), target.resolve()
    _check_target(source, target, overwrite)
    array = zarr.open(source, mode="r")
    if not isinstance(array, zarr.Array):
        inside = ", ".join(str(source / name) for name in list(array.keys())[:3])
        raise FileError(f"{source} is a Zarr group. Name one array in it, such as {inside}.")

    scratch = target.with_name(f".{target.name}.part")
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(_client(scheduler)) if scheduler else None
        stack.enter_context(_decoding(source))
        # Whole shards, so that no two tasks write to one file.
        chunks = array.shards or array.chunks
        call = borrow_call(da.from_zarr(array, chunks=chunks), _with_named_axes(options, array))
        result, measurements = lazily(call, array)

        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        written = _like(array, scratch, options.dtype)
        writing = da.store(result.rechunk(chunks), written, lock=False, compute=False)
        if client is None:
            with TqdmCallback(disable=quiet, delay=1, leave=False):
                da.compute(writing)
        else:
            _on_cluster(writing, quiet)

        old = target.with_name(f".{target.name}.old")
        if target.exists():
            shutil.rmtree(old, ignore_errors=True)
            target.rename(old)
        scratch.rename(target)
        shutil.rmtree(old, ignore_errors=True)
    return describe(call, measurements)


def _like(array: Any, path: Path, dtype: str | None) -> Any:
    """An empty array. Filters are made for one type, so another gets only the compressors."""
    import zarr

    kept = {"attributes": dict(array.attrs), "zarr_format": array.metadata.zarr_format}
    kept |= {"fill_value": array.fill_value, "overwrite": True}
    if dtype is None or array.dtype == dtype:
        return zarr.from_array(str(path), data=array, write_data=False, **kept)
    kept |= {name: getattr(array, name) for name in ("shape", "chunks", "shards", "compressors")}
    names = getattr(array.metadata, "dimension_names", None)
    return zarr.create_array(str(path), dtype=dtype, dimension_names=names, **kept)


@contextlib.contextmanager
def _decoding(source: Path) -> Iterator[None]:
    try:
        yield
    except BackendError:
        raise
    except (RuntimeError, EOFError, zlib.error) as error:  # What Zarr's codecs raise.
        raise FileError(f"{source} is truncated or corrupt ({error}).") from error


def _check_target(source: Path, target: Path, overwrite: bool) -> None:
    if target.is_relative_to(source) or source.is_relative_to(target):
        raise FileError(f"{target} and {source} lie one within the other. Write somewhere else.")
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    if not is_zarr(target):
        raise FileError(f"{target} exists and is not Zarr. Name a new folder, such as clean.zarr.")
    if not overwrite:
        raise FileError(f"{target} exists. Pass --overwrite to replace it.")


def _with_named_axes(options: Options, array: Any) -> Options:
    """Axes that the array calls c or t, as OME-Zarr does, unless flags say otherwise."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if options.names_axes or not names:
        return options
    letters = [
        {"time": "t", "channel": "c", "band": "c"}.get(n := str(name).lower(), n) for name in names
    ]
    axes: dict[str, Any] = {LETTERS[x]: axis for axis, x in enumerate(letters) if x in LETTERS}
    if "z" in letters:
        axes = {"channel_axis": axes.get("channel_axis"), "batch_axis": axes.get("time_axis")}
    return replace(options, **axes)


def _client(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise FileError(f"No Dask scheduler answers at {address}: {error}") from error


def _on_cluster(writing: Any, quiet: bool) -> None:
    import dask
    from distributed import KilledWorker, progress

    (running,) = dask.persist(writing)
    if not quiet:
        progress(running, notebook=False)
    try:
        dask.compute(running)
    except KilledWorker as error:
        raise FileError(
            f"Workers keep dying on one chunk, maybe for lack of memory: {error}"
        ) from error
