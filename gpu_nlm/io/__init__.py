"""Reads and writes image files, keeping all that they hold or saying what is lost."""

import contextlib
import gzip
import shutil
from collections.abc import Iterator
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

from . import formats, records, xmp
from .atomic import appeared, replacing
from .formats import Format
from .picture import FileError, Picture, Unsuited, guess_axes

__all__ = ["FileError", "Unsuited", "replacing"]

MOST_MEGAPIXELS = 1000
INDEXES = ("DICOMDIR",)
"""Names of files that are marked as images, but only list others."""


def start_of(path: Path) -> bytes:
    """Enough to tell a file by, or nothing if it cannot be read."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(formats.START)
    return b""


def format_of(path: Path) -> Format:
    """It is told from the content, so a misnamed file is still read rightly."""
    try:
        with path.open("rb") as file:
            start = file.read(formats.START)
    except OSError as error:
        raise FileError(f"it cannot be opened: {error.strerror}.") from error
    if not start:
        raise FileError("it is empty.")
    first, *rest = files_of(path)
    if rest and first.exists() and rest[0].exists() and (paired := formats.by_pair(path)):
        return paired
    if found := formats.by_content(start, path):
        return found
    named = formats.by_suffix(path)
    raise FileError(
        f"it is not {f'a {named.title} file, nor ' if named else ''}in any format that "
        "gpu-nlm reads. `gpu-nlm denoise --help` lists them."
    )


def is_image(path: Path) -> bool:
    """For a file in a folder. Where its ending proves nothing, its content decides."""
    named, (first, *rest) = formats.by_suffix(path), files_of(path)
    if rest and path.suffix.lower() == first.suffix and rest[0].exists():
        return True
    if named and not rest and path.suffix.lower() not in named.shared_suffixes.split():
        return True
    return path.name.upper() not in INDEXES and formats.by_marks(start_of(path)) is not None


@contextlib.contextmanager
def decoding() -> Iterator[None]:
    try:
        yield
    except (FileError, MemoryError):
        raise
    except Exception as error:  # Decoders raise errors of every kind on damaged data.
        reason = str(error).strip() or type(error).__name__
        raise FileError(f"it is truncated or corrupt ({reason}).") from error


def read(path: Path, most_megapixels: float = MOST_MEGAPIXELS) -> Picture:
    """Readers get an absolute path, which no library takes for a URL or a user's home."""
    format = format_of(path)
    with decoding(), path.open("rb") as file:
        picture: Picture = format.function("reader")(path.absolute(), most_megapixels * 1e6)
        picture.contents = _listed(format, file)
    picture.original, picture.xmp = path, picture.xmp and xmp.without_pointers(picture.xmp)
    records.forget(picture)
    return picture


def read_named(path: Path, most_megapixels: float) -> Picture:
    """`read`, for a caller that does not itself say which file an error is about."""
    try:
        return read(path, most_megapixels)
    except FileError as error:
        raise FileError(f"{path}: {error}") from error


def check_writable(path: Path) -> Format:
    if format := formats.by_suffix(path):
        return format
    listed = ", ".join(format.suffixes.split()[0] for format in formats.FORMATS)
    raise FileError(f"{path.name} has no known ending. Use one of {listed}.")


def format_for(picture: Picture, source: Path, target: Path) -> Format:
    """A file that keeps its name keeps its format, whatever that name says."""
    own, named = formats.NAMED[picture.format], formats.by_suffix(target)
    if source.name == target.name or (own.suffix_optional and named is None):
        if named not in (own, None):
            picture.notes.append(f"despite its name it is {own.title}, and so is the result")
        return own
    format = check_writable(target)
    if format.lossy and format != own and format == formats.by_suffix(source):
        picture.notes.append(f"despite its name it is {own.title}; the result is {format.title}")
    return format


def check_fits(picture: Picture, format: Format) -> None:
    """Refuse now what `write` would refuse after the work, by writing a corner of each page."""
    converts, corners = picture.format != format.name, []
    for part in picture.parts:
        axes = part.axes or guess_axes(part.pixels)
        sides = [side for a, side in zip(axes, part.pixels.shape, strict=False) if a in "YX"]
        if converts and max(sides, default=0) > format.longest_side:
            raise FileError(
                f"{format.title} cannot hold a side of over {format.longest_side} pixels. "
                "Write a .tif instead."
            )
        if part.pixels.dtype.kind == "c" and "complex" not in format.holds.split():
            raise FileError(f"{format.title} cannot hold complex numbers. Write a .tif instead.")
        corner = tuple(slice(8 if a in "YX" else None) for a in axes[: part.pixels.ndim])
        corners.append(replace(part, pixels=part.pixels[corner]))
    if converts and format.checker:
        format.function("checker")(picture)
    if not format.takes_all and (converts or (picture.retyped and format.types != "any")):
        format.function("writer")(replace(picture, parts=corners, notes=[]), BytesIO())


def write(picture: Picture, path: Path, format: Format, overwrite: bool = True) -> None:
    paths = files_of(path) if format.pair else [path]
    try:
        with contextlib.ExitStack() as stack:
            plain = [stack.enter_context(replacing(each, overwrite)) for each in paths]
            files: list[BinaryIO | gzip.GzipFile] = [*plain]
            if path.suffix.lower() == ".gz":
                files = [stack.enter_context(gzip.GzipFile("", "wb", 4, files[0], mtime=0))]
            is_same = format.name == picture.format
            if format.lossy and is_same and picture.original and picture.quality is None:
                picture.notes = [note for note in picture.notes if note.startswith("despite")]
                with picture.original.open("rb") as original:  # Encoding again could only lose.
                    return shutil.copyfileobj(original, files[0])
            format.function("writer")(picture, *files)
            kept = _listed(format, plain[0]) if picture.contents else []
            if len(files) > 1 and not overwrite and any(map(Path.exists, paths)):
                raise appeared(path)  # Before either half is there.
    except (FileError, MemoryError, BrokenPipeError):
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise FileError(f"{path} cannot be written: {reason}.") from error
    lost = [name for name in picture.contents if name not in kept]
    picture.note_lost(format.title, lost if is_same else picture.beyond(format.holds) + lost)


def _listed(format: Format, file: BinaryIO) -> list[str]:
    file.seek(0)
    return list(dict.fromkeys(format.function("lister")(file))) if format.lister else []


def files_of(path: Path) -> list[Path]:
    """Both files of a pair, with the header first."""
    paired = formats.by_pair(path)
    if not paired or formats.by_marks(start_of(path)):  # DICOM may have any ending.
        return [path]
    return [path.with_suffix(suffix) for suffix in paired.pair]
