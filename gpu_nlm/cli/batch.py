"""Takes many files through the filter, with reading and writing beside the filtering."""

import itertools
import sys
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import click
import numpy as np

from .. import backends, io
from ..denoiser import Denoiser
from ..io.picture import Picture
from ..options import Options
from ..progress import BAR_DELAY
from ..task import Task, prepare
from . import parts
from .paths import Pair
from .text import describe, printable

AHEAD = 2
"""Files being read, and files being written, while one is filtered."""

FILE_ERRORS = (io.FileError, ValueError, TypeError, MemoryError)


@dataclass
class Work:
    """A file between reading and writing."""

    pair: Pair
    picture: Picture
    arranged: list[parts.Arranged]
    tasks: list[Task]
    results: list[np.ndarray] = field(default_factory=list)


class Batch:
    """Reads on some threads, filters through `Denoiser.map`, and writes on others."""

    def __init__(self, options: Options, max_megapixels: float, quiet: bool, files: int) -> None:
        from tqdm import tqdm

        self.options, self.max_megapixels, self.quiet = options, max_megapixels, quiet
        self.companions: dict[str, Picture] = {}
        self.written = self.failed = 0
        self.bar = tqdm(
            total=files, delay=BAR_DELAY, leave=False, disable=quiet,
            mininterval=0.1 if sys.stderr.isatty() else 5,
            bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
        )  # fmt: skip

    def say(self, message: str, problem: bool = False) -> None:
        if self.quiet and not problem:
            return
        if not self.quiet and sys.stderr.isatty() and self.bar.format_dict["elapsed"] >= BAR_DELAY:
            self.bar.write(printable(message), sys.stderr if problem else sys.stdout)
        else:
            click.echo(printable(message), err=problem)

    def fail(self, pair: Pair, reason: object) -> None:
        self.failed += 1
        self.say(f"Error: {pair.source}: {str(reason) or 'out of memory'}", problem=True)

    def run(self, pairs: list[Pair]) -> None:
        pool = ThreadPoolExecutor(2 * AHEAD)
        writing: deque[tuple[Work, Future[None]]] = deque()
        try:
            for work in self._filtered(self._loaded(pairs, pool)):
                writing.append((work, pool.submit(self._write, work)))
                while writing and (len(writing) > AHEAD or writing[0][1].done()):
                    self._report(*writing.popleft())
            while writing:
                self._report(*writing.popleft())
        finally:
            pool.shutdown(cancel_futures=True)

    def _loaded(self, pairs: list[Pair], pool: ThreadPoolExecutor) -> Iterator[Work]:
        reading = deque(pool.submit(self._load, pair) for pair in pairs[:AHEAD])
        for index, pair in enumerate(pairs):
            reading.extend(pool.submit(self._load, p) for p in pairs[index + AHEAD :][:1])
            try:
                yield reading.popleft().result()
            except FILE_ERRORS as error:
                self.fail(pair, error)
                self.bar.update()

    def _load(self, pair: Pair) -> Work:
        picture = io.read(pair.source, self.max_megapixels)
        io.check_fits(picture, pair.target)
        arranged = [parts.arrange(part, self.options) for part in picture.parts]
        tasks = [
            prepare(
                a.array, a.options, progress=self._tracker(1 / len(arranged)), **self._beside(a, i)
            )
            for i, a in enumerate(arranged)
        ]
        return Work(pair, picture, arranged, tasks)

    def _beside(self, arranged: parts.Arranged, index: int) -> dict[str, np.ndarray]:
        """The arrays that go with a part, arranged as it is."""
        return {
            name: parts.companion(picture.parts[min(index, len(picture.parts) - 1)], self.options)
            for name, picture in self.companions.items()
            if not arranged.part.bilevel
        }

    def _tracker(self, share: float) -> Any:
        shown = 0.0

        def track(done: int, total: int) -> None:
            nonlocal shown
            step, shown = share * done / total - shown, share * done / total
            self.bar.update(min(step, self.bar.total - self.bar.n))

        return track

    def _filtered(self, works: Iterator[Work]) -> Iterator[Work]:
        started: deque[Work] = deque()

        def tasks() -> Iterator[Task]:
            for work in works:
                started.append(work)
                yield from work.tasks

        # The first file is read before a back end starts, so that a bad one fails at once.
        remaining = tasks()
        if (first := next(remaining, None)) is None:
            return
        backend = backends.select(self.options.backend, self.options.threads)
        self.say(f"Back end: {backend.describe()}")
        denoiser = Denoiser(backend=self.options.backend, threads=self.options.threads)
        frames: Iterator[Task] = itertools.chain([first], remaining)
        while True:
            try:
                for result in denoiser.map(frames):
                    started[0].results.append(result)
                    if len(started[0].results) == len(started[0].tasks):
                        yield started.popleft()
                return
            except MemoryError as error:
                self.fail(started.popleft().pair, error)
                frames = tasks()

    def _write(self, work: Work) -> None:
        pairs = zip(work.arranged, work.results, strict=True)
        work.picture.parts = [arranged.restored(result) for arranged, result in pairs]
        io.write(work.picture, work.pair.target)

    def _report(self, work: Work, writing: Future[None]) -> None:
        try:
            writing.result()
        except FILE_ERRORS as error:
            return self.fail(work.pair, error)
        self.written += 1
        done = [
            "bilevel, so copied unchanged"
            if arranged.part.bilevel
            else f"{self.options.preset}, {describe(task.jobs)}"
            for arranged, task in zip(work.arranged, work.tasks, strict=True)
        ]
        self.say(f"{work.pair.source} -> {work.pair.target}: {'; '.join(dict.fromkeys(done))}")
        for note in work.picture.notes:
            self.say(f"Note: {work.pair.source}: {note}.", problem=True)
