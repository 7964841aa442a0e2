"""Takes many files through the filter, with reading and writing beside the filtering."""

import itertools
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import io
from ..io import sets, video
from ..io.formats import NAMED, Format
from ..io.picture import Part, Picture
from ..run.call import Call, borrow_call
from ..run.complete import Outcome
from ..run.engine import Engine
from . import converting, parts, preview
from .order import Order
from .paths import Job
from .report import FILE_ERRORS, Report
from .text import advice, describe, glance

AHEAD = 2
"""Files being read, and files being written, while one is filtered."""


@dataclass
class File:
    """A file between reading and writing."""

    job: Job
    picture: Picture
    format: Format
    """The output's."""
    arranged: list[parts.Arranged]
    calls: list[Call]
    glances: list[np.ndarray]
    """At the pixels of each call, which its result may replace."""
    results: list[Part] = field(default_factory=list)
    descriptions: list[str] = field(default_factory=list)
    preview: Any = None


class Batch:
    """Reads on some threads, filters through `Engine.map`, and writes on others."""

    def __init__(self, order: Order, report: Report) -> None:
        self.order, self.report = order, report

    def run(self, jobs: list[Job]) -> None:
        pool = ThreadPoolExecutor(2 * AHEAD)
        writing: deque[tuple[File, Future[None]]] = deque()
        try:
            for file in self._filtered(self._loaded(jobs, pool)):
                writing.append((file, pool.submit(self._write, file)))
                while writing and (len(writing) > AHEAD or writing[0][1].done()):
                    self._report(*writing.popleft())
            while writing:
                self._report(*writing.popleft())
        finally:
            pool.shutdown(cancel_futures=True)

    def _loaded(self, jobs: list[Job], pool: ThreadPoolExecutor) -> Iterator[File]:
        reading = deque(pool.submit(self._load, job) for job in jobs[:AHEAD])
        for index, job in enumerate(jobs):
            reading.extend(pool.submit(self._load, j) for j in jobs[index + AHEAD :][:1])
            try:
                yield reading.popleft().result()
            except FILE_ERRORS as error:
                self.report.fail(job, error)
                self.report.advance(1)

    def _load(self, job: Job) -> File:
        order, (source, *others), (target, *further) = self.order, job.sources, job.targets
        if video.is_video(target):
            raise io.FileError(f"it is no video, and {target} is for video. Name an image with -o.")
        if others:
            picture = sets.read(job.sources, order.max_megapixels)
        else:
            picture = io.read(source, order.max_megapixels)
        picture.history = order.history
        format = NAMED[picture.format] if further else io.format_for(picture, source, target)
        if others and not further:
            sets.as_one(picture, format)

        dtypes = converting.prepare(picture, format, order.options.dtype)
        arranged = [
            parts.arrange(part, order.options, dtype)
            for part, dtype in zip(picture.parts, dtypes, strict=True)
        ]
        # A preview shows the old pixels, and a lossy file is copied if they have not changed.
        compared = order.preview is not None or format.lossy
        calls = [
            borrow_call(
                a.array, a.options, progress=self._tracker(1 / len(arranged)), **self._beside(a, i)
            )._replace(zero=-a.scale[1] / a.scale[0], expendable=a.expendable and not compared)
            for i, a in enumerate(arranged)
        ]
        return File(job, picture, format, arranged, calls, [glance(a.array) for a in arranged])

    def _beside(self, arranged: parts.Arranged, index: int) -> dict[str, Any]:
        """The arrays that go with a part, arranged as it is."""
        beside = {
            name: parts.companion(
                picture.parts[min(index, len(picture.parts) - 1)],
                self.order.options,
                arranged.scale if name == "guide" else (1, 0),
            )
            for name, picture in self.order.companions.items()
            if not arranged.part.bilevel
        }
        return beside | {"mask": arranged.within(beside.get("mask"))}

    def _tracker(self, share: float) -> Any:
        shown = 0.0

        def track(done: int, total: int) -> None:
            nonlocal shown
            step, shown = share * done / total - shown, share * done / total
            self.report.advance(step)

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
        engine = Engine(self.order.options)
        self.report.starting_on(engine.backend().describe())
        remaining = itertools.chain(iter([first]), remaining)
        del first  # Or the first file would be held to the end.
        while True:
            try:
                for outcome in engine.map(remaining):
                    self._take(started[0], outcome)
                    del outcome  # So that a writer has its memory.
                    if len(started[0].results) == len(started[0].calls):
                        yield started.popleft()
                return
            except FILE_ERRORS as error:
                self.report.fail(started.popleft().job, error)
                remaining = calls()

    def _take(self, file: File, outcome: Outcome) -> None:
        arranged, call = file.arranged[len(file.results)], file.calls[len(file.results)]
        if self.order.preview and not self.report.written and not file.results:
            file.preview = preview.draw(call, outcome, arranged.scale)
        if call.expendable or arranged.changes(outcome.result):
            file.picture.original = None
        if arranged.part.bilevel and not arranged.part.role:
            is_map = file.picture.format == "tiff" and "georeferencing" in file.picture.own
            what = "a map of classes" if is_map else "bilevel"
            file.descriptions.append(f"{what}, so copied unchanged")
        elif not arranged.part.role:
            method = describe(call, outcome.measurements, arranged.scale)
            if "unchanged" not in method:
                before = file.glances[len(file.results)]
                method += advice(before, glance(outcome.result), call.options)
            file.descriptions.append(f"{self.order.options.preset}, {method}")
        file.results.append(arranged.restored(outcome.result))

    def _write(self, file: File) -> None:
        file.picture.parts, job = file.results, file.job
        if len(job.targets) == 1:
            return io.write(file.picture, job.targets[0], file.format)
        missing = [
            path if self.order.overwrite or not path.exists() else None for path in job.targets
        ]
        sets.write_each(file.picture, job.sources, missing)

    def _report(self, file: File, writing: Future[None]) -> None:
        try:
            writing.result()
        except FILE_ERRORS as error:
            return self.report.fail(file.job, error)
        is_first = not self.report.written
        pixels = sum(call.image.size // call.request.channels for call in file.calls)
        how = "; ".join(dict.fromkeys(file.descriptions))
        self.report.done(file.job, how, pixels, file.picture.notes)
        if self.order.preview and is_first:
            preview.save(file.preview, self.order.preview)
            self.report.say(f"Preview of {file.job.source_name}: {self.order.preview}")
