"""Measures a stored array, or streams it into another, through Dask a few chunks at a time."""

import contextlib
import ctypes
import platform
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..api import estimate_noise
from ..arrays import names
from ..io import FileError
from ..noise.model import NoiseModel
from ..plan.options import Options
from ..run.call import borrow_call
from ..run.chunks import lazily
from .text import describe

M_ARENA_MAX = -8
"""From glibc's malloc.h."""


class Done(NamedTuple):
    description: str
    changed: bool


@dataclass(frozen=True)
class View:
    """A stored array at one place on some of its axes."""

    array: Any
    fixed: dict[int, int]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.kept(self.array.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.array.dtype)

    def kept(self, by_axis: Any) -> tuple[Any, ...]:
        return tuple(item for axis, item in enumerate(by_axis) if axis not in self.fixed)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(self.array[self._whole(index)])

    def __setitem__(self, index: tuple[slice, ...], values: np.ndarray) -> None:
        self.array[self._whole(index)] = values

    def _whole(self, index: tuple[slice, ...]) -> tuple[Any, ...]:
        rest = iter(index)
        axes = range(len(self.array.shape))
        return tuple(self.fixed[a] if a in self.fixed else next(rest, slice(None)) for a in axes)


def denoise(
    source: Any,
    target: Any,
    chunks: tuple[int, ...],
    letters: str | None,
    options: Options,
    quiet: bool,
    client: Any = None,
) -> Done:
    """`letters` are as from `names.letters_for`. Any axis flag overrides them."""
    import dask.array as da
    from tqdm.dask import TqdmCallback

    rows = []
    for old, lazy, settled in _pieces(source, chunks, letters, options):
        new, call = View(target, old.fixed), borrow_call(lazy, settled)
        result, measurements = lazily(call, old)
        rows.append(measurements)
        writing = da.store(result.rechunk(old.kept(chunks)), new, lock=False, compute=False)
        if client is None:
            with TqdmCallback(disable=quiet, delay=1, leave=False):
                da.compute(writing)
        else:
            _on_cluster(writing, quiet)
    changed = options.strength > 0 and any(row["sigma"].any() for row in rows)
    alike = np.concatenate([row for row in rows if row.dtype == rows[0].dtype])
    return Done(f"{options.preset}, {describe(call, alike)}", changed or bool(options.h))


def estimate(
    source: Any, chunks: tuple[int, ...], letters: str | None, options: Options
) -> NoiseModel:
    """One model for all the images in the array."""
    import dask.array as da

    _, arrays, (settled, *_) = zip(*_pieces(source, chunks, letters, options), strict=True)
    whole = da.concatenate(arrays, settled.batch_axis) if len(arrays) > 1 else arrays[0]
    return estimate_noise(whole, **settled.for_estimate)


def share_one_heap() -> None:
    """glibc gives each thread a heap, where freed chunks pile up. Call this before any starts."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)


def _pieces(
    source: Any, chunks: tuple[int, ...], letters: str | None, options: Options
) -> Iterator[tuple[View, Any, Options]]:
    """What one call can take: as it is stored, as a Dask array, and the options with its axes."""
    import dask.array as da

    letters = None if options.names_axes else letters
    outer = _outer_axes(letters, source.shape) if letters else []
    for place in np.ndindex(*(source.shape[axis] for axis in outer)):
        view = View(source, dict(zip(outer, place, strict=True)))
        axes = names.settled("".join(view.kept(letters)), options.axes) if letters else {}
        meta = np.empty((0,) * view.ndim, view.dtype)
        lazy = da.from_array(view, view.kept(chunks), name=False, fancy=False, meta=meta)
        yield view, lazy, replace(options, **axes)


def _outer_axes(letters: str, shape: tuple[int, ...]) -> list[int]:
    """Those to loop over, since a call takes only one axis of independent images."""
    single = [axis for axis, x in enumerate(letters) if shape[axis] == 1 and x in "QTZC"]
    is_volume = any(x == "Z" and axis not in single for axis, x in enumerate(letters))
    apart = [
        a for a, x in enumerate(letters) if a not in single and x in ("QT" if is_volume else "Q")
    ]
    return sorted(single + sorted(apart, key=lambda axis: shape[axis])[:-1])


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    from distributed import Client

    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise FileError(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        yield client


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
