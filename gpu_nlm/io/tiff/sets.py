"""OME-TIFF sets: which pages of which files make up an image."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile

from ..picture import FileError, Part, Picture, check_size
from . import reading
from .ome import files_named_in

MOST_PLANES = 10**7


class Stack(NamedTuple):
    """One image."""

    axes: str
    """Some order of Z, C and T."""
    shape: tuple[int, ...]
    pages: list[tuple[str, int]]
    """The file's name and the page, for each plane in order."""


@dataclass(frozen=True)
class Members:
    pictures: list[Picture]
    """Each file's, without its pixels."""
    names: list[str]
    stacks: list[Stack]


def companion_of(path: Path) -> Path | None:
    """The file beside it that holds the metadata, where it holds none itself."""
    with tifffile.TiffFile(path) as tiff:
        xml = tiff.ome_metadata or ""
    pointer = ElementTree.fromstring(xml).find("{*}BinaryOnly") if "BinaryOnly" in xml else None
    return None if pointer is None else path.with_name(Path(pointer.get("MetadataFile", "")).name)


def _stacks(path: Path) -> list[Stack]:
    """Of the set that a file belongs to. There are none if it stands alone."""
    holder = companion_of(path) or path
    if holder.suffix.lower() == ".ome":
        xml = holder.read_text("utf-8")
    else:
        with tifffile.TiffFile(holder) as tiff:
            xml = tiff.ome_metadata or ""
    if holder == path and len(files_named_in(xml)) < 2:
        return []
    return [_stack(pixels) for pixels in ElementTree.fromstring(xml).iterfind(".//{*}Pixels")]


def _stack(pixels: ElementTree.Element) -> Stack:
    axes = pixels.attrib["DimensionOrder"][:1:-1]
    sizes = {axis: int(pixels.attrib[f"Size{axis}"]) for axis in axes}
    sizes["C"] = len(pixels.findall("{*}Channel")) or sizes["C"]  # Samples share a plane.
    shape, pages = tuple(sizes.values()), {}
    if math.prod(shape) > MOST_PLANES:
        raise FileError(f"it is corrupt: its OME-XML claims {math.prod(shape):,} planes.")
    for data in pixels.iterfind("{*}TiffData"):
        name = next(data.iterfind("{*}UUID")).attrib["FileName"]
        first = int(np.ravel_multi_index([int(data.get(f"First{a}", 0)) for a in axes], shape))
        count = int(data.get("PlaneCount", 1 if "IFD" in data.attrib else math.prod(shape)))
        for step in range(min(count, math.prod(shape) - first)):
            pages[first + step] = name, int(data.get("IFD", 0)) + step
    return Stack(axes, shape, [pages.get(plane, ("", 0)) for plane in range(math.prod(shape))])


def find(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Files that hold whole images between them, and nothing else."""
    left, seen = set(paths), set()
    for path in paths:
        if path in seen:
            continue
        # What is wrong with a file is said when it is read by itself.
        with contextlib.suppress(Exception):
            for stacks in _connected(_stacks(path)):
                names = dict.fromkeys(name for stack in stacks for name, _ in stack.pages)
                files = [path.parent / name for name in names]
                seen.update(files)
                if left.issuperset(files):
                    left.difference_update(files)
                    yield files


def _connected(stacks: list[Stack]) -> list[list[Stack]]:
    groups: list[tuple[set[str], list[Stack]]] = []
    for stack in stacks:
        names, members = {name for name, _ in stack.pages}, [stack]
        for other in [group for group in groups if group[0] & names - {""}]:
            groups.remove(other)
            names, members = names | other[0], other[1] + members
        groups.append((names, members))
    return [members for _, members in groups]


def read(paths: Sequence[Path], most_pixels: float) -> Picture:
    names = [path.name for path in paths]
    stacks = [stack for stack in _stacks(paths[0]) if stack.pages[0][0] in names]
    parts: list[Part | None] = [None] * len(stacks)
    pictures = []
    for path, wanted in zip(paths, _places(names, stacks), strict=True):
        picture = reading.read(path, most_pixels, in_set=True)
        if sorted(wanted) != list(range(len(picture.native.runs))):
            raise FileError(f"{path.name} does not have the pages that its set lists.")
        for page, (number, plane) in wanted.items():
            run, stack = picture.native.runs[page], stacks[number]
            own = picture.parts[run.part]
            if (part := parts[number]) is None:
                check_size((len(stack.pages), *run.page_shape), 1, most_pixels)
                pixels = np.empty((*stack.shape, *run.page_shape), own.pixels.dtype)
                axes = stack.axes + (own.axes or "")[-len(run.page_shape) :]
                part = parts[number] = replace(own, pixels=pixels, axes=axes)
            part.pixels[np.unravel_index(plane, stack.shape)] = run.planes_of(own)[0]
        picture.parts = [part.stand_in(part.pixels.dtype) for part in picture.parts]
        pictures.append(picture)
    return replace(
        pictures[0],
        parts=[part for part in parts if part],
        native=Members(pictures, names, stacks),
    )


def _places(names: list[str], stacks: list[Stack]) -> list[dict[int, tuple[int, int]]]:
    """For each file, the stack and the plane of each page."""
    places: dict[str, dict[int, tuple[int, int]]] = {name: {} for name in names}
    for number, stack in enumerate(stacks):
        for plane, (name, page) in enumerate(stack.pages):
            places[name][page] = number, plane
    return list(places.values())


def split(picture: Picture) -> Iterator[Picture]:
    """One for each file of a set."""
    members, like = picture.native, picture.parts[0]
    for member, wanted in zip(
        members.pictures, _places(members.names, members.stacks), strict=True
    ):
        parts = [
            replace(part, pixels=np.empty(part.pixels.shape, like.pixels.dtype), bits=like.bits)
            for part in member.parts
        ]
        for page, (number, plane) in wanted.items():
            run, at = (
                member.native.runs[page],
                np.unravel_index(plane, members.stacks[number].shape),
            )
            run.planes_of(parts[run.part])[0] = picture.parts[number].pixels[at]
        yield replace(member, parts=parts, retyped=picture.retyped)


def sidecars(path: Path) -> list[Path]:
    """Files with no pixels, that go wherever this member goes."""
    companion = companion_of(path)
    return [companion] if companion and companion.suffix.lower() == ".ome" else []
