"""Finds the image in an HDF5 or NeXus file, and what its axes are."""

from __future__ import annotations

import json
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..arrays.names import letters_for
from . import conventions
from .conventions import Coding, text
from .picture import FileError, Unsuited

if TYPE_CHECKING:
    import h5py

SHORTEST_SIDE = 16
"""A dataset without two axes this long is taken for a table."""
BLOCK = 2**21
"""Samples read at once from a dataset that has no chunks of its own."""
NEXUS_STEPS = ("NXentry", "NXdata")
NOT_MEASURED = 0xFFFF
"""The bits of NeXus's `pixel_mask` that mark gaps, and dead or hot pixels."""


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
    found = conventions.pictures_among({name: file[name].attrs for name in found})
    if len(found) > 1:
        raise FileError(f"it holds {len(found)} images. Name one with `dataset`: {listed}.")
    return found[0]


def _is_array(item: h5py.HLObject) -> bool:
    shape = getattr(item, "shape", None) or ()
    return len(shape) >= 2 and all(shape) and item.dtype.kind in "iufc"


def _signal(group: h5py.Group) -> str | None:
    """NeXus leads from the root to a group whose `signal` names its data.

    Each step is by `default`, or without that to the only entry or the only group of data.
    """
    for _ in range(8):
        items = {name: item for name, item in group.items() if item is not None}
        marked = [name for name, item in items.items() if text(item.attrs.get("signal")) == "1"]
        for name in [text(group.attrs.get("signal", "")), *marked]:
            if name and _is_array(group.get(name)):
                return f"{group.name.rstrip('/')}/{name}"
        steps = [n for n, i in items.items() if text(i.attrs.get("NX_class")) in NEXUS_STEPS]
        steps = [text(group.attrs["default"])] if "default" in group.attrs else steps
        if len(steps) != 1 or not hasattr(group := group.get(steps[0]), "items"):
            break
    return None


def letters_of(file: h5py.File, name: str) -> str | None:
    """From NeXus, HDF5's own image standard, ilastik's tags, or the labels of its dimensions."""
    dataset = file[name]
    said = {
        key: text(dataset.attrs.get(key, ""))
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
        [_scale_name(dimension) for dimension in dataset.dims],
        [text(axis) for axis in np.atleast_1d(group.attrs.get("axes", []))],
    ]
    spelled = (letters_for(names) for names in candidates if len(names) == dataset.ndim)
    return next((letters for letters in spelled if letters.strip("?")), None)


def _scale_name(dimension: h5py.Dataset) -> str:
    """netCDF names an axis by the dataset that holds its coordinates."""
    try:
        return str(dimension[0].name).rpartition("/")[2]
    except (RuntimeError, IndexError, KeyError, ValueError):
        return ""


def coding_of(file: h5py.File, name: str) -> Coding:
    """Detectors that count photons mark their gaps by a mask, or by their type's last value."""
    dataset, masks = file[name], []
    coding = conventions.coding_of(dataset.attrs, dataset.dtype)

    def note(path: str, item: h5py.HLObject) -> None:
        if path.endswith("/pixel_mask") and getattr(item, "shape", None) == dataset.shape[-2:]:
            masks.append(item[()].astype(np.uint32) & NOT_MEASURED != 0)

    file.visititems(note)
    if dataset.dtype.kind == "u" and dataset.dtype.itemsize in ((2, 4) if masks else (4,)):
        last = np.iinfo(dataset.dtype).max
        coding = replace(coding, fills=(*coding.fills, last))
    alpha = text(dataset.attrs.get("interpretation")) == "rgba-image" and dataset.shape[-1] == 4
    return replace(coding, gaps=masks[0] if len(masks) == 1 else None, alpha=alpha)


def check_stored(dataset: h5py.Dataset, most_pixels: float) -> None:
    """HDF5 would give fill values for what is not there."""
    if not (dataset.is_virtual or dataset.external):
        conventions.check_claim(dataset.size, dataset.id.get_storage_size(), most_pixels)
    sources = dataset.virtual_sources() if dataset.is_virtual else []
    for name, inner in dict.fromkeys((source.file_name, source.dset_name) for source in sources):
        path = Path(dataset.file.filename)
        places = [path.parent / name, Path(name), path.parent / Path(name).name]
        if "%" not in name + inner and not any(
            _holds(place, inner) for place in ([path] if name == "." else places)
        ):
            where = inner if name == "." else f"{inner} in {name}"
            raise FileError(f"{dataset.name} takes its data from {where}, which is not there.")


def _holds(path: Path, name: str) -> bool:
    import h5py

    try:
        with h5py.File(path.absolute(), "r") as file:
            return file.get(name) is not None
    except OSError:
        return False


def relink(copy: h5py.File, source: Path, target: Path, in_folder: bool) -> list[str]:
    """Mends the links to other files of a copy that lies elsewhere. Gives notes on them.

    In a folder's run, a link to another file's image leads to that file's own result.
    """
    import h5py

    links: dict[str, h5py.HardLink | h5py.SoftLink | h5py.ExternalLink] = {}
    copy.visititems_links(links.__setitem__)
    originals, broken = [], []
    for path, link in links.items() if source.parent != target.parent else ():
        if isinstance(link, h5py.ExternalLink) and not os.path.isabs(link.filename):
            other = source.parent / link.filename
            if not (in_folder and ".." not in link.filename and _is_its_image(other, link.path)):
                del copy[path]
                copy[path] = h5py.ExternalLink(os.path.relpath(other, target.parent), link.path)
                originals.append(link.filename)
        elif isinstance(link, h5py.HardLink) and isinstance(item := copy[path], h5py.Dataset):
            names = [one.file_name for one in item.virtual_sources()] if item.is_virtual else []
            names += [one[0] for one in item.external or ()]
            broken += [path] * any(not (target.parent / name).exists() for name in names)
    notes = {
        "its links to {} lead to the originals, which are not denoised": originals,
        "the data of its {} lie in other files, which are not beside the result": broken,
    }
    return [note.format(", ".join(list(dict.fromkeys(on))[:8])) for note, on in notes.items() if on]


def _is_its_image(path: Path, name: str) -> bool:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return image_in(file, None).strip("/") == name.strip("/")
    except (OSError, FileError):
        return False


def blocks_of(dataset: h5py.Dataset) -> tuple[int, ...]:
    blocks = list(dataset.chunks or dataset.shape)
    while math.prod(blocks) > BLOCK and not dataset.compression:
        blocks[blocks.index(max(blocks))] = -(-max(blocks) // 2)
    return tuple(blocks)


def check_place(file: h5py.File, name: str, dtype: str | None) -> None:
    """Refuse a dataset that a copy of this file would not hold."""
    import h5py

    if dtype:
        conventions.for_type(file[name].attrs, file[name].dtype, np.dtype(dtype))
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
    retyped = dtype not in (None, old.dtype.name)
    marks = conventions.for_type(old.attrs, old.dtype, np.dtype(dtype)) if retyped else {}
    if "_FillValue" in old.attrs:  # netCDF wants the two to agree.
        layout["fillvalue"] = marks.get("_FillValue", np.ravel(old.attrs["_FillValue"]))[0]
    new = copy.create_dataset(
        first, old.shape, dtype or old.dtype, maxshape=old.chunks and old.maxshape, **layout
    )
    stale = {"DIMENSION_LIST", *(["_Unsigned"] if retyped else [])}
    for key in old.attrs.keys() - stale:
        new.attrs.create(key, old.attrs[key], dtype=old.attrs.get_id(key).dtype)
    new.attrs.update(marks)
    for dimension, scales in zip(new.dims, old.dims, strict=True):
        for scale in scales.values() if not elsewhere else []:
            dimension.attach_scale(copy[scale.name])
    for path in others:
        copy[path] = new
    return new
