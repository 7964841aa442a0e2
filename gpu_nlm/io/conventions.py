"""What the attributes of an array in HDF5, netCDF or Zarr say of its values, by the CF rules."""

import base64
import math
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .picture import AUXILIARY, FileError, TooLarge

Attributes: TypeAlias = Mapping[str, object]

FILLS = ("_FillValue", "missing_value")
BOUNDS = ("valid_range", "valid_min", "valid_max")
SPARSEST = 10**5
"""Samples to a stored byte. No compressor gets further, so the rest is not there."""


@dataclass(frozen=True)
class Coding:
    """How an array's stored numbers stand for real ones."""

    scale: tuple[float, float] = (1, 0)
    fills: tuple[float, ...] = ()
    """These mark no data, as does anything outside the bounds."""
    bounds: tuple[float, float] = (-math.inf, math.inf)
    unsigned: bool = False
    """Its signed integers are to be read as unsigned."""
    gaps: np.ndarray | None = None
    """A detector's pixels that measure nothing, on the last two axes."""
    alpha: bool = False
    """The last place on its last axis is alpha."""

    @property
    def is_plain(self) -> bool:
        return self.gaps is None and self == Coding()


def coding_of(attributes: Attributes, dtype: np.dtype) -> Coding:
    unsigned = dtype.kind == "i" and text(attributes.get("_Unsigned")).lower() == "true"

    def stored(*names: str) -> list[float]:
        found = [number for name in names for number in _numbers(attributes.get(name))]
        return [n % 256**dtype.itemsize if unsigned else n for n in found if not math.isnan(n)]

    (slope, *_), (intercept, *_) = (
        _numbers(attributes.get(name)) or [usual]
        for name, usual in (("scale_factor", 1), ("add_offset", 0))
    )
    ends = stored("valid_range")
    least, most = [*stored("valid_min"), *ends, -math.inf][0], [math.inf, *ends[1:]][-1]
    bounds = least, [*stored("valid_max"), most][0]
    is_packed = dtype.kind != "f" and (slope, intercept) != (1, 0)
    if is_packed and any(isinstance(n, float) for n in stored(*BOUNDS)):  # Some give real values.
        bounds = (-math.inf, math.inf)
    scale = (slope, intercept) if slope and math.isfinite(slope + intercept) else (1, 0)
    return Coding(scale, tuple(dict.fromkeys(stored(*FILLS))), bounds, unsigned)


def for_type(attributes: Attributes, old: np.dtype, new: np.dtype) -> dict[str, np.ndarray]:
    """The attributes that have the array's own type, as an array of another type must have them."""
    found = {}
    for name in attributes.keys() & {*FILLS, *BOUNDS}:
        values = np.array(_numbers(attributes[name]))
        if coding_of(attributes, old).unsigned:
            values %= 256**old.itemsize
        with np.errstate(all="ignore"):
            found[name] = values.astype(new)
        if new.kind in "iu" and (found[name] != values).any():
            if name in FILLS:
                raise FileError(f"{new} cannot hold its {name}, {values[0]}. Name another `dtype`.")
            found[name] = values.clip(np.iinfo(new).min, np.iinfo(new).max).astype(new)
    return found


def spelled_for_zarr(name: str, values: np.ndarray) -> object:
    """In JSON, where xarray writes a fill value that is a float as its bytes."""
    if name == "_FillValue" and values.dtype.kind == "f":
        return base64.b64encode(struct.pack("<d", values[0])).decode()
    return values.item() if values.size == 1 else values.tolist()


def pictures_among(arrays: Mapping[str, Attributes]) -> list[str]:
    """Without those that only describe another: its coordinates, errors and flags."""
    roles = ("coordinates", "bounds", "ancillary_variables")
    serving = " ".join(text(said.get(role, "")) for said in arrays.values() for role in roles)

    def serves(path: str) -> bool:
        name = path.rpartition("/")[2]
        is_flags = "flag_meanings" in arrays[path]
        return is_flags or name in serving.split() or bool(AUXILIARY.search(name))

    return [path for path in arrays if not serves(path)] or list(arrays)


def check_claim(samples: int, stored_bytes: int, most_pixels: float) -> None:
    """An array on disk may be of any size, as long as it is there."""
    if samples > max(most_pixels, SPARSEST * stored_bytes):
        raise TooLarge(samples, most_pixels)


def text(value: object) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _numbers(value: object) -> list[float]:
    if isinstance(value, str) and re.fullmatch(r"[\w+/]{11}=", value):
        return list(struct.unpack("<d", base64.b64decode(value)))
    values = np.ravel(np.asarray(value))
    return values.tolist() if values.dtype.kind in "iuf" else []
