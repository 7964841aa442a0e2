"""Files that hold one image between them: a DICOM series, or an OME-TIFF set."""

import contextlib
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from . import decoding, format_of, write
from .atomic import replacing
from .formats import NAMED, Format, by_suffix
from .picture import FileError, Picture


def among(paths: Sequence[Path]) -> Iterator[list[Path]]:
    if len(paths) < 2:
        return
    if scans := [path for path in paths if by_suffix(path) in (None, NAMED["dicom"])]:
        from . import dicom

        yield from dicom.series_in([path for path in scans if _is_dicom(path)])
    if tiffs := [path for path in paths if by_suffix(path) == NAMED["tiff"]]:
        from . import ome

        yield from ome.sets_in(tiffs)


def _is_dicom(path: Path) -> bool:
    with contextlib.suppress(FileError):
        return path.is_file() and format_of(path).name == "dicom"
    return False


def read(paths: Sequence[Path], most_megapixels: float) -> Picture:
    from . import dicom, ome

    module = dicom if format_of(paths[0]).name == "dicom" else ome
    with decoding():
        picture: Picture = module.read_set(paths, most_megapixels * 1e6)
    return picture


def write_each(picture: Picture, sources: Sequence[Path], targets: Sequence[Path | None]) -> None:
    """None stands for a file that is already there."""
    from . import dicom_write, ome

    members = dicom_write.split(picture) if picture.format == "dicom" else ome.split(picture)
    for member, source, target in zip(members, sources, targets, strict=True):
        if target is None:
            continue
        companion = ome.companion_of(source) if picture.format == "tiff" else None
        if companion and companion.suffix.lower() == ".ome":
            with companion.open("rb") as old, replacing(target.with_name(companion.name)) as new:
                shutil.copyfileobj(old, new)
        write(member, target, NAMED[picture.format])


def as_one(picture: Picture, format: Format) -> None:
    """Make a set ready to be written as one file, which its own format cannot describe."""
    if format.name == "dicom":
        raise FileError("a series is written as several files. Name a folder, or a .nii, with -o.")
    picture.format = f"{picture.format} set"
