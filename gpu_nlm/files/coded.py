"""Shows an array on disk as the real values that it stands for, and stores results in its terms."""

from dataclasses import dataclass

import numpy as np

from ..arrays.stored import OnDisk
from ..io.conventions import Coding
from ..run.recoding import ComplexParts
from .values import UNSCALED, as_type, move_off, real

Index = tuple[slice, ...]


@dataclass
class Decoded:
    """Floats, with NaN where there are no data, and without any alpha."""

    store: OnDisk
    coding: Coding

    def __post_init__(self) -> None:
        *outer, last = self.store.shape
        self.shape = (*outer, last - self.coding.alpha)
        least = np.float32 if self.coding.scale == UNSCALED else np.float64
        self.dtype = np.result_type(self.store.dtype, least)

    def __getitem__(self, index: Index) -> np.ndarray:
        stored, holes = self.read(index)
        values = real(stored, self.coding.scale).astype(self.dtype)
        values[holes] = np.nan
        return values[..., index[-1]] if self.coding.alpha else values

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        raise TypeError("It is only read.")

    def read(self, index: Index) -> tuple[np.ndarray, np.ndarray]:
        """The stored numbers, with all channels where one is alpha; and which hold no data."""
        coding = self.coding
        stored = np.asarray(self.store[self.whole(index)])
        stored = stored.view(_unsigned(stored.dtype)) if coding.unsigned else stored
        holes = np.isin(stored, _in_type(coding.fills, stored.dtype))
        if stored.dtype.kind != "c":
            holes |= (stored < coding.bounds[0]) | (stored > coding.bounds[1])
        if coding.gaps is not None:
            holes |= coding.gaps[index[-2:]]
        if coding.alpha:
            holes |= stored[..., -1:] == 0
            holes[..., -1] = True
        return stored, holes

    def whole(self, index: Index) -> Index:
        return (*index[:-1], slice(0, self.store.shape[-1])) if self.coding.alpha else index


@dataclass
class Encoded:
    """Takes what `source` gives, filtered. Holes stay as they were, and no data becomes one."""

    store: OnDisk
    source: Decoded

    def __post_init__(self) -> None:
        self.shape, self.dtype = self.source.shape, self.source.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        raise TypeError("It is only written.")

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        coding, dtype = self.source.coding, np.dtype(self.store.dtype)
        stored, holes = self.source.read(index)
        if coding.alpha:
            values = np.concatenate([values, values[..., :1]], -1)
        if coding.scale != UNSCALED:  # Only the change is converted, so what has none stays exact.
            values = stored + (values - real(stored, coding.scale)) / coding.scale[0]
        if dtype.kind != "c":
            values = values.clip(*coding.bounds)
        stays_unsigned = coding.unsigned and dtype == self.source.store.dtype
        new = as_type(values, _unsigned(dtype) if stays_unsigned else dtype)
        for fill in _in_type(coding.fills, new.dtype) if dtype.kind != "c" else ():
            landed = (new == fill) & ~holes
            move_off(new, (fill, fill), landed, stored[landed] > fill)
        new[holes] = as_type(stored[holes], new.dtype)
        self.store[self.source.whole(index)] = new.view(dtype)


@dataclass
class Parted:
    """A complex array, with its real and imaginary parts as channels. All are written at once."""

    store: OnDisk
    parts: ComplexParts

    def __post_init__(self) -> None:
        self.shape = self.doubled(self.store.shape)
        self.dtype = np.empty(0, self.store.dtype).real.dtype
        self._axis = len(self.store.shape) if self.parts.channel is None else self.parts.channel

    def doubled(self, sizes: tuple[int, ...]) -> tuple[int, ...]:
        if (channel := self.parts.channel) is None:
            return (*sizes, 2)
        return tuple(2 * size if axis == channel else size for axis, size in enumerate(sizes))

    def __getitem__(self, index: Index) -> np.ndarray:
        both = self.parts.recoded(np.asarray(self.store[self._in_store(index)]))
        return np.asarray(both[(slice(None),) * self._axis + (index[self._axis],)])

    def __setitem__(self, index: Index, values: np.ndarray) -> None:
        self.store[self._in_store(index)] = self.parts.restored(values, None)

    def _in_store(self, index: Index) -> Index:
        spans = zip(index, self.store.shape, strict=False)
        return tuple(slice(0, n) if a == self._axis else span for a, (span, n) in enumerate(spans))


def _unsigned(dtype: np.dtype) -> np.dtype:
    return np.dtype(dtype.str.replace("i", "u"))


def _in_type(fills: tuple[float, ...], dtype: np.dtype) -> np.ndarray:
    """A fill value is often written with more digits than the array has."""
    if dtype.kind in "fc":
        with np.errstate(over="ignore"):
            return np.array(fills, dtype)
    ends = np.iinfo(dtype)
    return np.array(
        [fill for fill in fills if ends.min <= fill <= ends.max and fill % 1 == 0], dtype
    )
