"""Reads the names that xarray, Zarr and HDF5 give to axes."""

import sys
from collections.abc import Sequence
from typing import Any

from .kinds import Foreign

LETTERS = {
    "C": "c channel channels ch band bands rgb rgba color colour wavelength",
    "T": "t time frame frames",
    "Z": "z depth slice slices plane pln level lev altitude",
    "Y": "y row rows height h lat latitude northing",
    "X": "x col cols column columns width w lon longitude easting",
    "Q": "batch n sample samples item image images position scene member",
}
"""Q is for independent images."""
_BY_NAME = {name: letter for letter, names in LETTERS.items() for name in names.split()}


def letters_for(names: Sequence[object]) -> str:
    """An unknown name gets "?", unless Y and X are both known: then it counts images."""
    letters = "".join(_BY_NAME.get(str(name).lower(), "?") for name in names)
    generic = any(
        name is None or str(name).startswith(("dim_", "phony")) or name in ("", ".")
        for name in names
    )
    placed = "Y" in letters and "X" in letters
    return letters.replace("?", "Q") if placed and not generic else letters


def settled(letters: str, axes: tuple[Any, ...]) -> dict[str, Any]:
    """`channel_axis`, `batch_axis` and `time_axis`, filled in where `axes` leaves them open."""
    channel, batch, time = axes
    named = [channel, time, *(batch if isinstance(batch, tuple) else [batch])]
    taken = {axis % len(letters) for axis in named if isinstance(axis, int)}
    free = {letter: axis for axis, letter in enumerate(letters) if axis not in taken}
    if channel == "auto" and ("C" in free or "?" not in free):
        channel = free.pop("C", None)
    if time is None and "T" in free and "Z" not in free and len(letters) > 2:
        time = free.pop("T")
    if batch is None and len(letters) > 2:
        others = [a for a, letter in enumerate(letters) if letter in "QTC" and a not in taken]
        batch = tuple(axis for axis in others if axis not in (channel, time))
    return {"channel_axis": channel, "batch_axis": batch, "time_axis": time}


def is_xarray(foreign: object) -> bool:
    return "xarray" in sys.modules and isinstance(foreign, sys.modules["xarray"].DataArray)


def bare(foreign: Foreign, image: Foreign = None) -> Foreign:
    """An xarray's own array, with its axes in the order of the image's of the same names."""
    if not is_xarray(foreign):
        return foreign
    if is_xarray(image) and set(foreign.dims) <= set(image.dims):
        foreign = foreign.transpose(*(name for name in image.dims if name in foreign.dims))
    return foreign.data


def labelled(result: Foreign, like: Foreign) -> Foreign:
    """With the coordinates and attributes of `like`, if that is an xarray."""
    if not is_xarray(like):
        return result
    same = like.copy(deep=False, data=result)
    if result.dtype != like.dtype:  # Or saving it would convert it back.
        same.encoding = {}
    return same
