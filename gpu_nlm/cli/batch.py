"""Takes many files through the filter, with reading and writing beside the filtering."""

import itertools
import sys
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import click
import numpy as np

from .. import io
from ..io.picture import Picture
from ..io.retyping import retyped
from ..plan.options import Options
from ..run.call import Call, borrow_call
from ..run.complete import Outcome
from ..run.engine import Engine
from ..run.progress import BAR_DELAY
from . import parts, preview
from .paths import Pair
from .text import describe, printable

AHEAD = 2
"""Files being read, and files being written, while one is filtered."""

FILE_ERRORS = (io.FileError, ValueError, TypeError, MemoryError)


@dataclass
class File:
    """A file between reading and writing."""

    pair: Pair
    picture: Picture
    arranged: list[parts.Arranged]
    calls: list[Call]
    outcomes: list[Outcome] = field(default_factory=list)


class Batch:
    """Reads on some threads, filters through `Engine.map`, and writes on others."""

    def __init__(self, options: Options, max_megapixels: float, quiet: bool, files: int) -> None:
        from tqdm import tqdm

        self.options, self.max_megapixels, self.quiet = options, max_megapixels, quiet
        self.companions: dict[str, Picture] = {}
        self.preview: Path | None = None
        """Where to draw the first file that is written."""
        self.written = self.failed = 0
        self.bar = tqdm(
            total=files,
            delay=BAR_DELAY,
            leave=False,
            disable=quiet,
            mininterval=0.1 if sys.stderr.isatty() else 5,
            bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
        )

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
        writing: deque[tuple[File, Future[None]]] = deque()
        try:
            for file in self._filtered(self._loaded(pairs, pool)):
                writing.append((file, pool.submit(self._write, file)))
                while writing and (len(writing) > AHEAD or writing[0][1].done()):
                    self._report(*writing.popleft())
            while writing:
                self._report(*writing.popleft())
        finally:
            pool.shutdown(cancel_futures=True)

    def _loaded(self, pairs: list[Pair], pool: ThreadPoolExecutor) -> Iterator[File]:
        reading = deque(pool.submit(self._load, pair) for pair in pairs[:AHEAD])
        for index, pair in enumerate(pairs):
            reading.extend(pool.submit(self._load, p) for p in pairs[index + AHEAD :][:1])
            try:
                yield reading.popleft().result()
            except FILE_ERRORS as error:
                self.fail(pair, error)
                self.bar.update()

    def _load(self, pair: Pair) -> File:
        picture = io.read(pair.source, self.max_megapixels)
        arranged = [parts.arrange(part, self.options) for part in picture.parts]
        if self.options.dtype:
            picture = retyped(picture, self.options.dtype)
        io.check_fits(picture, pair.target)
        calls = [
            borrow_call(
                a.array, a.options, progress=self._tracker(1 / len(arranged)), **self._beside(a, i)
            )
            for i, a in enumerate(arranged)
        ]
        return File(pair, picture, arranged, calls)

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

    def _filtered(self, opened: Iterator[File]) -> Iterator[File]:
        started: deque[File] = deque()

        def calls() -> Iterator[Call]:
            for file in opened:
                started.append(file)
                yield from file.calls

        # The first file is read before a back end starts, so that a bad one fails at once.
        remaining = calls()
        if (first := next(remaining, None)) is None:
            return
        engine = Engine(self.options)
        self.say(f"Back end: {engine.backend().describe()}")
        remaining = itertools.chain([first], remaining)
        while True:
            try:
                for outcome in engine.map(remaining):
                    started[0].outcomes.append(outcome)
                    if len(started[0].outcomes) == len(started[0].calls):
                        yield started.popleft()
                return
            except FILE_ERRORS as error:
                self.fail(started.popleft().pair, error)
                remaining = calls()

    def _write(self, file: File) -> None:
        pairs = zip(file.arranged, file.outcomes, strict=True)
        file.picture.parts = [arranged.restored(outcome.result) for arranged, outcome in pairs]
        io.write(file.picture, file.pair.target)

    def _report(self, file: File, writing: Future[None]) -> None:
        try:
            writing.result()
        except FILE_ERRORS as error:
            return self.fail(file.pair, error)
        self.written += 1
        done = [
            "bilevel, so copied unchanged"
            if arranged.part.bilevel
            else f"{self.options.preset}, {describe(call, outcome.measurements)}"
            for arranged, call, outcome in zip(
                file.arranged, file.calls, file.outcomes, strict=True
            )
        ]
        self.say(f"{file.pair.source} -> {file.pair.target}: {'; '.join(dict.fromkeys(done))}")
        if self.preview and self.written == 1:
            preview.write(file.calls[0], file.outcomes[0], self.preview)
            self.say(f"Preview of {file.pair.source}: {self.preview}")
        for note in file.picture.notes:
            self.say(f"Note: {file.pair.source}: {note}.", problem=True)
