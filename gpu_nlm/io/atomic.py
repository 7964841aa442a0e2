"""Writes a file all at once or not at all."""

import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def is_pipe(path: Path) -> bool:
    """Or a device, such as /dev/null."""
    return path.is_fifo() or path.is_char_device()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on the disk.

    On Linux it has no name until then, so not even a kill leaves anything behind. A pipe or a
    device is not replaced, but is sent the whole file.
    """
    if is_pipe(path):
        with tempfile.TemporaryFile() as spool:
            yield spool
            spool.seek(0)
            with path.open("wb") as pipe:
                shutil.copyfileobj(spool, pipe)
        return
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".gpu-nlm-{secrets.token_hex(8)}.part")
    nameless = _nameless_file(path.parent)
    try:
        with open(scratch, "x+b") if nameless is None else open(nameless, "r+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if nameless is not None:
                _give_name(file, scratch)
        if path.exists():
            shutil.copymode(path, scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing_folder(path: Path) -> Iterator[Path]:
    """A hidden name to build a folder under. It takes the place of `path` once it is whole."""
    scratch, old = (path.with_name(f".{path.name}.{ending}") for ending in ("part", "old"))
    shutil.rmtree(scratch, ignore_errors=True)
    try:
        yield scratch
        if path.exists():
            shutil.rmtree(old, ignore_errors=True)
            path.rename(old)
        scratch.rename(path)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _nameless_file(folder: Path) -> int | None:
    try:
        return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
    except (AttributeError, OSError):  # Not on this system, or not on this file system.
        return None


def _give_name(file: BinaryIO, path: Path) -> None:
    try:
        # With a dir_fd Python calls linkat, which follows /proc's link. The path being absolute,
        # the descriptor itself is ignored.
        os.link(f"/proc/self/fd/{file.fileno()}", path, src_dir_fd=file.fileno())
    except OSError:
        file.seek(0)
        with path.open("xb") as copy:
            shutil.copyfileobj(file, copy)
            copy.flush()
            os.fsync(copy.fileno())
