"""A view of an array on disk, such as Zarr's or HDF5's, that reads nothing until it is computed."""

import itertools
import math
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import Protocol, TypeAlias

import numpy as np

Picks: TypeAlias = range | np.ndarray
"""Rising places on one axis."""
Index: TypeAlias = slice | list[int] | np.ndarray | EllipsisType | None


class OnDisk(Protocol):
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray: ...
    def __setitem__(self, index: tuple[slice, ...], values: np.ndarray) -> None: ...


@dataclass(frozen=True)
class StoredArray:
    """It can be transposed and sliced, and takes a list on one axis at a time.

    Unlike a Dask array it keeps nothing for each chunk, so its size does not matter.
    """

    store: OnDisk
    chunks: tuple[int, ...]
    picks: tuple[Picks, ...]
    """For each of the store's axes."""
    axes: tuple[int | None, ...]
    """The store's axis that each of its own is, or None for one that was added."""

    @classmethod
    def of(cls, store: OnDisk, chunks: tuple[int, ...], fixed: dict[int, int]) -> "StoredArray":
        """At one place on the `fixed` axes, which it then lacks."""
        sizes = enumerate(store.shape)
        picks = [range(fixed[a], fixed[a] + 1) if a in fixed else range(size) for a, size in sizes]
        return cls(
            store, chunks, tuple(picks), tuple(a for a in range(len(picks)) if a not in fixed)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(1 if axis is None else len(self.picks[axis]) for axis in self.axes)

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        return tuple(1 if axis is None else self.chunks[axis] for axis in self.axes)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.store.dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def transpose(self, order: list[int]) -> "StoredArray":
        return replace(self, axes=tuple(self.axes[axis] for axis in order))

    def __getitem__(self, index: Index | tuple[Index, ...]) -> "StoredArray":
        given = list(index) if isinstance(index, tuple) else [index]
        left = self.ndim - sum(item is not None and item is not ... for item in given)
        gap = next((at for at, item in enumerate(given) if item is ...), len(given))
        given[gap : gap + 1] = [slice(None)] * left

        picks, axes, own = list(self.picks), [], iter(self.axes)
        for item in given:
            axes.append(axis := None if item is None else next(own))
            if axis is not None and isinstance(item, slice):
                picks[axis] = picks[axis][item]
            elif axis is not None:
                picks[axis] = np.array([picks[axis][place] for place in np.asarray(item)])
        return replace(self, picks=tuple(picks), axes=tuple(axes))

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return self.compute()

    def compute(self) -> np.ndarray:
        """Each chunk that holds any of it is read once."""
        values = np.empty(tuple(map(len, self.picks)), self.dtype)
        for parts in itertools.product(*map(_by_chunk, self.picks, self.chunks)):
            places, spans, within = zip(*parts, strict=True)
            block = np.asarray(self.store[spans])
            if block.shape == values.shape:
                values = block
            else:
                values[places] = block[np.ix_(*within)]
        return values.transpose(self._order).reshape(self.shape)

    def write(self, values: np.ndarray) -> None:
        """For a view that is one block of the store."""
        in_order = values.reshape([len(self.picks[axis]) for axis in self._order])
        spans = tuple(slice(int(picks[0]), int(picks[-1]) + 1) for picks in self.picks)
        self.store[spans] = in_order.transpose(np.argsort(self._order))

    @property
    def _order(self) -> list[int]:
        """The store's axes as they lie here, after those that are fixed."""
        own = [axis for axis in self.axes if axis is not None]
        return [axis for axis in range(len(self.picks)) if axis not in own] + own


def _by_chunk(picks: Picks, chunk: int) -> list[tuple[slice, slice, Picks]]:
    """Runs that are read at once: their place in the result, in the store, and in what is read."""
    if isinstance(picks, range) and picks.step == 1:
        return [(slice(None), slice(picks.start, picks.stop), range(len(picks)))]
    picks = np.asarray(picks)
    starts = [0, *(np.flatnonzero(np.diff(picks // chunk)) + 1), len(picks)]
    return [
        (slice(a, b), slice(int(picks[a]), int(picks[b - 1]) + 1), picks[a:b] - picks[a])
        for a, b in itertools.pairwise(starts)
    ]
