"""Finds the images of a Zarr store, with their axes and levels, and rebuilds the lower levels."""

from __future__ import annotations

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..arrays.names import letters_for
from . import conventions
from .picture import FileError, Unsuited
from .stores import is_zarr

if TYPE_CHECKING:
    import zarr

BY_TYPE = {"time": "T", "channel": "Q"}
"""A microscope's channels show different things, so each is an image by itself."""
BLOCK = 2**22
"""Samples that are read at once to make a lower level."""


class Image(NamedTuple):
    levels: list[str]
    """Paths within the store, from the finest."""
    letters: str | None
    is_ome: bool = False


def local(path: Path) -> zarr.storage.LocalStore:
    """Zarr would take a path with `::` or `://` in it for a chain of URLs."""
    import zarr

    return zarr.storage.LocalStore(path)


def opened(path: Path, mode: str = "r") -> zarr.Array | zarr.Group:
    import zarr

    return zarr.open(local(path).with_read_only(mode == "r"), mode=mode)


def consolidate(path: Path) -> None:
    import zarr

    with warnings.catch_warnings(action="ignore"):  # Of a feature that its input used already.
        zarr.consolidate_metadata(local(path))


def images_in(root: zarr.Array | zarr.Group, path: Path, named: str | None) -> list[Image]:
    """Every OME image but the labels. A group without any must hold one array, or name one."""
    import zarr

    if isinstance(root, zarr.Array):
        above = _letters_above(path)
        return [Image([""], above or _own_letters(root), bool(above))]
    with warnings.catch_warnings(action="ignore"):  # Of files beside the arrays, such as OME-XML.
        return _images_of_group(root, named)


def _images_of_group(root: zarr.Array | zarr.Group, named: str | None) -> list[Image]:
    import zarr

    images = list(_multiscales(root))
    if named is not None:
        wanted = PurePosixPath(named.strip("/"))
        if inside := [
            i for i in images if any(PurePosixPath(p).is_relative_to(wanted) for p in i.levels)
        ]:
            return inside
    elif images:
        return images
    arrays = {
        name: item
        for name, item in root.members(max_depth=None)
        if isinstance(item, zarr.Array) and item.ndim >= 2 and item.dtype.kind in "iufc"
    }
    if not arrays:
        raise Unsuited("it is a Zarr group that holds no image.")
    first, *rivals = conventions.pictures_among({name: arrays[name].attrs for name in arrays})
    name = named.strip("/") if named else "" if rivals else first
    if name not in arrays:
        raise FileError(
            f"it is a Zarr group. Name one array with `dataset`: {', '.join(sorted(arrays)[:8])}."
        )
    return [Image([name], _own_letters(arrays[name]))]


def _multiscales(group: zarr.Group, prefix: str = "") -> Iterator[Image]:
    """Version 0.5 keeps under "ome" what earlier ones keep at the top."""
    for image in _described(group):
        levels = [str(PurePosixPath(prefix, level["path"])) for level in image["datasets"]]
        if any(".." in level.split("/") or level.startswith("/") for level in levels):
            raise FileError("its metadata names an array outside it.")
        yield Image(levels, _letters(image), True)
    for name, child in group.groups():
        if name != "labels":
            yield from _multiscales(child, f"{prefix}{name}/")


def _described(group: zarr.Group) -> list[dict[str, Any]]:
    return list(group.attrs.get("ome", group.attrs).get("multiscales", []))


def _letters(image: dict[str, Any]) -> str:
    """Before version 0.3 there were always five axes, and in 0.3 they had only names."""
    axes = [{"name": a} if isinstance(a, str) else a for a in image.get("axes", "tczyx")]
    by_name = letters_for([axis["name"] for axis in axes]).replace("C", "Q")
    spatial = [number for number, axis in enumerate(axes) if axis.get("type") == "space"]
    by_place = dict(zip(reversed(spatial), "XYZ", strict=False)) if "?" in by_name else {}
    return "".join(
        by_place.get(number) or BY_TYPE.get(axis.get("type", ""), by_name[number].replace("?", "Q"))
        for number, axis in enumerate(axes)
    )


def _letters_above(path: Path) -> str | None:
    """One level of an OME image has its axes in the group that holds it."""
    for parent in itertools.takewhile(is_zarr, path.parents):
        with contextlib.suppress(ValueError):
            for image in _described(opened(parent)):
                if any(parent / level["path"] == path for level in image["datasets"]):
                    return _letters(image)
    return None


def _own_letters(array: zarr.Array) -> str | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return letters_for(names) if names else None


def attributes_of(array: zarr.Array) -> dict[str, object]:
    """In Zarr 2, xarray keeps `_FillValue` as the array's own fill value."""
    is_xarrays = "_ARRAY_DIMENSIONS" in array.attrs and array.metadata.zarr_format == 2
    is_marked = is_xarrays and array.fill_value is not None
    return ({"_FillValue": array.fill_value} if is_marked else {}) | dict(array.attrs)


def coding_of(array: zarr.Array, image: Image) -> conventions.Coding:
    """OME's fill value is only its background, though version 0.3 has xarray's attribute."""
    return conventions.coding_of({} if image.is_ome else attributes_of(array), array.dtype)


def rebuild(old: list[zarr.Array], new: list[zarr.Array], changed: bool) -> None:
    """Make each level from the one above: by means or by picking, whichever the old one was."""
    for level in range(1, len(new)):
        above, lower = old[level - 1], old[level]
        sample = tuple(
            slice(n // 2, min(n // 2 + (32 if a >= lower.ndim - 2 else 1), n))
            for a, n in enumerate(lower.shape)
        )
        errors = {
            way: np.nansum(
                abs(_reduced(above, lower.shape, sample, way) - lower[sample].astype(float))
            )
            for way in ("mean", "first", "middle")
        }
        way = min(errors, key=lambda way: errors[way])
        for block in _blocks(lower, above.size / lower.size):
            values = _reduced(new[level - 1], lower.shape, block, way) if changed else lower[block]
            rounds = values.dtype.kind == "f" and new[level].dtype.kind != "f"
            new[level][block] = np.rint(values) if rounds else values


def _blocks(array: zarr.Array, shrinking: float) -> Iterator[tuple[slice, ...]]:
    sides = list(array.shards or array.chunks)
    while math.prod(sides) * shrinking > BLOCK and max(sides) > 1:
        sides[sides.index(max(sides))] = -(-max(sides) // 2)
    spans = [
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(array.shape, sides, strict=True)
    ]
    return itertools.product(*spans)


def _reduced(
    above: zarr.Array, shape: tuple[int, ...], block: tuple[slice, ...], way: str
) -> np.ndarray:
    edges = [
        _edges(size, fewer)[span.start : span.stop + 1]
        for size, fewer, span in zip(above.shape, shape, block, strict=True)
    ]
    values = above[tuple(slice(int(e[0]), int(e[-1])) for e in edges)]
    for axis, bounds in enumerate(edges):
        starts, counts = bounds[:-1] - bounds[0], np.diff(bounds)
        if way != "mean":
            values = values.take(starts + (counts // 2 if way == "middle" else 0), axis)
        elif counts.max() > 1:
            sums = np.add.reduceat(values, starts, axis, dtype=float)
            values = sums / counts.reshape(-1, *[1] * (values.ndim - axis - 1))
    return np.asarray(values)


def _edges(size: int, fewer: int) -> np.ndarray:
    """Where the cells of the lower level start and end. An odd side may be rounded either way."""
    factor = max(round(size / fewer), 1)
    if fewer in (size // factor, -(-size // factor)):
        return np.minimum(np.arange(fewer + 1) * factor, size)
    return np.arange(fewer + 1) * size // fewer
