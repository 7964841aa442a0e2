"""What `denoise` tells its user: a line for each file, a bar, and a summary."""

import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from ..io import FileError, Unsuited
from ..run.progress import BAR_DELAY
from .paths import Job
from .text import printable, reason_for

FILE_ERRORS = (FileError, ValueError, TypeError, MemoryError)
"""Those that end one file, and not the run."""
NAMED = 10
"""Skipped files are named up to this many."""


class Report:
    def __init__(self, quiet: bool, files: int, owns_stdout: bool = True) -> None:
        self.quiet, self._owns_stdout = quiet, owns_stdout
        self.written = self.failed = self.kept = self.skipped = 0
        self._pixels, self._start = 0, time.perf_counter()
        self._backend: str | None = None
        self.bar = self.new_bar(
            total=files, bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        )

    def new_bar(self, **options: Any) -> Any:
        from tqdm import tqdm

        every = 0.1 if sys.stderr.isatty() else 5
        return tqdm(delay=BAR_DELAY, leave=False, disable=self.quiet, mininterval=every, **options)

    def advance(self, files: float) -> None:
        self.bar.update(min(files, self.bar.total - self.bar.n))

    def say(self, message: str, problem: bool = False) -> None:
        if self.quiet and not problem:
            return
        to_stderr = problem or not self._owns_stdout
        if not self.quiet and sys.stderr.isatty() and self.bar.format_dict["elapsed"] >= BAR_DELAY:
            self.bar.write(printable(message), sys.stderr if to_stderr else sys.stdout)
        else:
            click.echo(printable(message), err=to_stderr)

    def starting_on(self, backend: str) -> None:
        if backend != self._backend:
            self.say(f"Back end: {backend}")
        self._backend = backend

    def done(self, job: Job, how: str, pixels: int, notes: Sequence[str] = ()) -> None:
        self.written += len(job.sources)
        self._pixels += pixels
        self.say(f"{job.source_name} -> {job.target_name}: {how}")
        for note in dict.fromkeys(notes):
            self.say(f"Note: {job.source_name}: {note}.", problem=True)

    def fail(self, job: Job, error: BaseException) -> None:
        if isinstance(error, Unsuited) and job.found:
            self.skipped += len(job.sources)
            self.say(f"Skipped {job.source_name}: {error}", problem=True)
        else:
            self.failed += len(job.sources)
            self.say(f"Error: {job.source_name}: {reason_for(error)}", problem=True)

    def skip(self, paths: Sequence[Path]) -> None:
        """One of each ending comes first, so that a thousand logs cannot hide one photograph."""
        self.skipped += len(paths)
        firsts = {path.suffix.lower(): path for path in reversed(paths)}
        named = list(dict.fromkeys([*sorted(firsts.values()), *paths]))[: max(NAMED, len(firsts))]
        more = f" and {len(paths) - len(named)} more" if len(paths) > len(named) else ""
        if paths:
            listed = ", ".join(map(str, named))
            self.say(f"Skipped, as not in a format that is read: {listed}{more}", problem=True)

    def summary(self) -> None:
        seconds = time.perf_counter() - self._start
        speed = f", {self._pixels / 1e6 / seconds:.3g} megapixels a second" if self._pixels else ""
        self.say(
            f"Done: {self.written} written, {self.kept} already there, {self.failed} failed, "
            f"{self.skipped} skipped, in {seconds:.1f} s{speed}"
        )
