"""Finds the image in an HDF5 or NeXus file, and what its axes are."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING

import numpy as np

from ..arrays.names import letters_for
from .picture import FileError, Unsuited

if TYPE_CHECKING:
    import h5py

SHORTEST_SIDE = 16
"""A dataset without two axes this long is taken for a table."""
BLOCK = 2**21
"""Samples read at once from a dataset that has no chunks of its own."""


def image_in(file: h5py.File, named: str | None) -> str:
    """The path of the dataset that is `named`, or that NeXus would plot, or of the only image."""
    import h5py

    found: list[str] = []

    def note(name: str, item: h5py.HLObject) -> None:
        if _is_array(item) and sorted(item.shape)[-2] >= SHORTEST_SIDE:
            found.append(f"/{name}")

    file.visititems(note)
    listed = ", ".join(f"{name} {file[name].shape}" for name in found[:8])
    if named is not None:
        item = file.get(named)
        signal = _signal(item) if isinstance(item, h5py.Group) else None
        if not (signal or _is_array(item)):
            raise FileError(f"`dataset` {named} names no image in it. It has: {listed or 'none'}.")
        return signal or named
    if signal := _signal(file):
        return signal
    if not found:
        raise Unsuited("it holds no image. If a small dataset is one, name it with `dataset`.")
    if len(found) > 1:
        raise FileError(f"it holds {len(found)} images. Name one with `dataset`: {listed}.")
    return found[0]


def _is_array(item: h5py.HLObject) -> bool:
    shape = getattr(item, "shape", None) or ()
    return len(shape) >= 2 and all(shape) and item.dtype.kind in "iuf"


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _signal(group: h5py.Group) -> str | None:
    """NeXus leads from the root by `default` to a group, whose `signal` names its data."""
    for _ in range(8):
        if (name := _text(group.attrs.get("signal", ""))) and _is_array(group.get(name)):
            return f"{group.name.rstrip('/')}/{name}"
        if (
            "default" not in group.attrs
            or (group := group.get(_text(group.attrs["default"]))) is None
        ):
            break
    return None


def letters_of(file: h5py.File, name: str) -> str | None:
    """From NeXus, HDF5's own image standard, ilastik's tags, or the labels of its dimensions."""
    dataset = file[name]
    said = {
        key: _text(dataset.attrs.get(key, ""))
        for key in ("interpretation", "INTERLACE_MODE", "axistags")
    }
    ends = {"image": "YX", "rgb-image": "YXC", "rgba-image": "YXC"}
    ends |= {"INTERLACE_PIXEL": "YXC", "INTERLACE_PLANE": "CYX"}
    if end := ends.get(said["interpretation"]) or ends.get(said["INTERLACE_MODE"]):
        return end.rjust(dataset.ndim, "Q") if len(end) <= dataset.ndim else None
    group = file[name.rpartition("/")[0] or "/"]
    candidates = [
        [axis["key"] for axis in json.loads(said["axistags"] or "{}").get("axes", [])],
        [dimension.label for dimension in dataset.dims],
        [_text(axis) for axis in np.atleast_1d(group.attrs.get("axes", []))],
    ]
    spelled = (letters_for(names) for names in candidates if len(names) == dataset.ndim)
    return next((letters for letters in spelled if letters.strip("?")), None)


def blocks_of(dataset: h5py.Dataset) -> tuple[int, ...]:
    blocks = list(dataset.chunks or dataset.shape)
    while math.prod(blocks) > BLOCK and not dataset.compression:
        blocks[blocks.index(max(blocks))] = -(-max(blocks) // 2)
    return tuple(blocks)


def check_place(file: h5py.File, name: str) -> None:
    """Refuse a dataset that a copy of this file would not hold."""
    import h5py

    is_linked = file[name].id.fileno != file.id.fileno
    if is_linked and not isinstance(file.get(name, getlink=True), h5py.ExternalLink):
        raise FileError(f"{name} lies in {file[name].file.filename}. Denoise that file.")


def place_for(copy: h5py.File, file: h5py.File, name: str, dtype: str | None) -> h5py.Dataset:
    """The dataset to write to. One whose data lie in other files is made anew, to spare those."""
    import h5py

    old = file[name]
    linked = old.id.fileno != file.id.fileno
    elsewhere = linked or old.is_virtual or old.external
    if not elsewhere and dtype in (None, old.dtype.name):
        return copy[name]
    aliases: list[str] = []
    if not linked:
        own = copy[name]
        copy.visititems_links(
            lambda path, kind: (
                aliases.append(path)
                if isinstance(kind, h5py.HardLink) and copy[path] == own
                else None
            )
        )
    for path in aliases or [name]:
        del copy[path]
    first, *others = aliases or [name]
    layout = {"chunks": old.chunks, "shuffle": old.shuffle, "fletcher32": old.fletcher32}
    if old.chunks and old.id.get_create_plist().get_nfilters():
        layout["compression"] = "gzip"
    new = copy.create_dataset(
        first, old.shape, dtype or old.dtype, maxshape=old.chunks and old.maxshape, **layout
    )
    for key in old.attrs.keys() - {"DIMENSION_LIST"}:
        new.attrs.create(key, old.attrs[key], dtype=old.attrs.get_id(key).dtype)
    for dimension, scales in zip(new.dims, old.dims, strict=True):
        for scale in scales.values() if not elsewhere else []:
            dimension.attach_scale(copy[scale.name])
    for path in others:
        copy[path] = new
    return new
