"""Files that hold one image between them, such as a DICOM series or an OME-TIFF set.

A format that has them names a module in its row, with `find`, `read`, `split` and `sidecars`.
"""

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from . import decoding, format_of, write
from .atomic import replacing
from .formats import FORMATS, NAMED, Format, by_suffix
from .picture import FileError, Picture


def among(paths: Sequence[Path]) -> Iterator[list[Path]]:
    for format in FORMATS if len(paths) > 1 else ():
        if format.sets and (members := [path for path in paths if _may_be_in(format, path)]):
            yield from format.set_module().find(members)


def _may_be_in(format: Format, path: Path) -> bool:
    if not format.suffix_optional:
        return by_suffix(path) == format
    try:
        return by_suffix(path) in (None, format) and path.is_file() and format_of(path) == format
    except FileError:
        return False


def read(paths: Sequence[Path], most_megapixels: float) -> Picture:
    module = format_of(paths[0]).set_module()
    with decoding():
        picture: Picture = module.read([path.absolute() for path in paths], most_megapixels * 1e6)
    return picture


def write_each(
    picture: Picture, sources: Sequence[Path], targets: Sequence[Path | None], overwrite: bool
) -> None:
    """None stands for a file that is already there."""
    format = NAMED[picture.format]
    module = format.set_module()
    for member, source, target in zip(module.split(picture), sources, targets, strict=True):
        if target is None:
            continue
        for sidecar in module.sidecars(source):
            with sidecar.open("rb") as old, replacing(target.with_name(sidecar.name)) as new:
                shutil.copyfileobj(old, new)
        member.record = picture.record
        write(member, target, format, overwrite)


def as_one(picture: Picture, format: Format) -> None:
    """Make a set ready to be written as one file, which its own format cannot describe."""
    if not format.joins_sets:
        raise FileError(
            "a series is written as several files. Name a folder, or a .nii, with `destination`."
        )
    picture.format = f"{picture.format} set"
