"""A hidden folder beside an output, where a long job keeps its chunks until all are done."""

import contextlib
import errno
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ..io import FileError


class Checkpoint:
    """The journal has a line for the input and the settings, and one for each finished piece."""

    def __init__(self, folder: Path, identity: str) -> None:
        self.folder, self.data, self._journal = folder, folder / "data", folder / "journal"
        # A line counts only with its end, as a kill may have cut it short.
        lines = (
            self._journal.read_text("ascii", "replace").split("\n")
            if self._journal.exists()
            else []
        )
        is_same = lines[:1] == [identity] and self.data.exists()
        self._done = set(lines[1:-1]) if is_same else set()
        self.remark = "; resumed" if self._done else ""
        if self._done:
            os.truncate(self._journal, sum(len(line) + 1 for line in lines[:-1]))
            return
        self.close()
        for old in folder.glob("*/"):
            shutil.rmtree(old)
        self._append(identity)

    def __contains__(self, piece: str) -> bool:
        """Whether an earlier run has finished it."""
        return piece in self._done

    def add(self, piece: str) -> None:
        self._append(piece)

    def close(self) -> None:
        """Nothing is to be resumed from here on."""
        self._journal.unlink(missing_ok=True)

    def _append(self, line: str) -> None:
        with self._journal.open("a", encoding="ascii") as file:
            file.write(f"{line}\n")


@contextlib.contextmanager
def checkpoint(source: Path, target: Path, settings: str) -> Iterator[Checkpoint]:
    """It is this run's alone. It stays after a signal or a kill, and goes after an error."""
    name = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]
    identity = hashlib.sha256(repr((source, *last_change(source), settings)).encode()).hexdigest()
    with _locked(target.with_name(f".gpu-nlm-{name}.part"), target) as folder:
        try:
            yield Checkpoint(folder, identity)
        except Exception:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder, ignore_errors=True)


def last_change(path: Path) -> tuple[int, int]:
    """Of a file, or of all files in a store: the latest time in nanoseconds, and the bytes."""
    if not path.is_dir():
        return path.stat().st_mtime_ns, path.stat().st_size
    latest = size = 0
    for folder, _, names in os.walk(path):
        for name in names:
            found = os.lstat(os.path.join(folder, name))
            latest, size = max(latest, found.st_mtime_ns), size + found.st_size
    return latest, size


@contextlib.contextmanager
def _locked(folder: Path, target: Path) -> Iterator[Path]:
    """The system frees a lock when its process dies. Without locks, each run has a new folder."""
    busy = FileError(f"another run is writing {target}.")
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("a") as lock:
        try:
            _lock(lock.fileno())
        except BlockingIOError:
            raise busy from None
        except OSError:
            shutil.rmtree(folder, ignore_errors=True)
            with tempfile.TemporaryDirectory(".part", ".gpu-nlm-", folder.parent) as own:
                yield Path(own)
            return
        if not os.fstat(lock.fileno()).st_nlink:  # That run has just ended, and removed it.
            raise busy
        yield folder


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        raise OSError(errno.ENOSYS, "no locks")
    import fcntl

    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
