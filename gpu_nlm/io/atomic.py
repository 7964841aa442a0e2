"""Writes a file all at once or not at all."""

import contextlib
import errno
import io
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from .picture import FileError

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class _Checked(io.FileIO):
    """Keeps its first error, as some libraries swallow one, or raise another in its place."""

    error: OSError | None = None

    def write(self, data: "ReadableBuffer") -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.error = self.error or error
            raise


class _Output(io.BufferedRandom):
    def fileno(self) -> int:
        """Libraries that write to the descriptor themselves take a short write for a whole one."""
        raise io.UnsupportedOperation("fileno")


def is_pipe(path: Path) -> bool:
    """Or a device, such as /dev/null."""
    return path.is_fifo() or path.is_char_device()


@contextlib.contextmanager
def replacing(path: Path, overwrite: bool = True) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on the disk.

    On Linux it has no name until then, so not even a kill leaves anything behind. A pipe or a
    device is not replaced, but is sent the whole file. Without `overwrite`, a file that has come
    in the meantime stays, and this one is refused.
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
    raw = _Checked(scratch, "x+") if nameless is None else _Checked(nameless, "r+")
    try:
        with _Output(raw) as file:
            yield file
            file.flush()
            if raw.error:
                raise raw.error
            os.fsync(raw.fileno())
            if nameless is not None:
                _give_name(file, nameless, scratch)
        _publish(scratch, path, overwrite)
    except Exception:
        if raw.error:
            raise raw.error from None
        raise
    finally:
        scratch.unlink(missing_ok=True)


def check_place(path: Path) -> None:
    """Refuse before the work an output that could not be made after it."""
    try:
        if is_pipe(path):
            return
        if path.is_dir():
            raise FileError(f"{path} cannot be written: it is a folder.")
        folder = next(filter(Path.exists, Path(os.path.realpath(path)).parents))
    except OSError as error:  # Such as too long a name.
        raise FileError(f"{path} cannot be written: {error.strerror}.") from error
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise FileError(f"{path} cannot be written: {folder} is no folder that may be written to.")


def appeared(path: Path) -> FileError:
    return FileError(f"{path} has appeared during the run. To replace it, pass `overwrite=True`.")


def _publish(scratch: Path, path: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            return os.link(scratch, path)  # Unlike a rename, this never replaces.
        except OSError as error:  # Or the file system has no links.
            if error.errno == errno.EEXIST or path.exists():
                raise appeared(path) from None
    elif path.exists():
        shutil.copymode(path, scratch)
    scratch.replace(path)


def _nameless_file(folder: Path) -> int | None:
    try:
        return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
    except (AttributeError, OSError):  # Not on this system, or not on this file system.
        return None


def _give_name(file: BinaryIO, descriptor: int, path: Path) -> None:
    try:
        # With a dir_fd Python calls linkat, which follows /proc's link. The path being absolute,
        # the descriptor itself is ignored.
        os.link(f"/proc/self/fd/{descriptor}", path, src_dir_fd=descriptor)
    except OSError:
        file.seek(0)
        with path.open("xb") as copy:
            shutil.copyfileobj(file, copy)
            copy.flush()
            os.fsync(copy.fileno())
