"""Takes a video through the filter, with decoding and encoding on threads beside it."""

import contextlib
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..io import FileError, video
from ..io.video import Clip, Frame
from ..plan.options import MAX_STRENGTH, Options
from ..run.call import borrow_call
from ..run.complete import Outcome
from ..run.engine import Engine
from ..run.video import Video
from . import preview
from .order import Order
from .paths import Job
from .report import Report
from .text import describe

AHEAD = 3
"""Frames that wait to be filtered, and frames that wait to be encoded."""


class Share(NamedTuple):
    """Samples of a frame that are filtered together."""

    planes: list[int]
    rows: slice

    def of(self, frame: Frame) -> np.ndarray:
        planes = [frame.planes[index][self.rows] for index in self.planes]
        return np.stack(planes) if len(planes) > 1 else planes[0][None]


def run(job: Job, order: Order, report: Report) -> None:
    options, (source,), (target,) = order.options, job.sources, job.targets
    order.refuse_companions("video")
    if options.dtype or options.names_axes:
        raise FileError(
            "a video keeps its own type and axes. Leave out --dtype and the axis flags."
        )
    video.check_target(target, order.encoding)
    with contextlib.ExitStack() as stack:
        clip = stack.enter_context(video.reading(source, order.max_megapixels * 1e6))
        filter = Filter(clip, options, previews=bool(order.preview) and not report.written)
        write = stack.enter_context(video.writing(clip, target, order.encoding))
        report.starting_on(filter.engine.backend().describe())
        bar = stack.enter_context(report.new_bar(total=clip.count or None, unit=" frames"))
        frames = stack.enter_context(_read_ahead(clip.frames, waits=clip.source is not None))
        filtered = stack.enter_context(contextlib.closing(filter.frames(frames)))
        count = _write_behind(filtered, write, bar.update)
    how = f"{count} frames, {options.preset}, {filter.description}; {clip.encoded_as}"
    report.done(job, how, count * clip.height * clip.width, clip.notes)
    if order.preview and filter.preview:
        preview.save(filter.preview, order.preview)
        report.say(f"Preview of {source}: {order.preview}")


class Filter:
    """Luma, chroma and each field are clips of their own, with their own noise. Alpha is left."""

    def __init__(self, clip: Clip, options: Options, previews: bool = False) -> None:
        model, bits, _ = clip.samples
        self._groups = {"gray": [[0]], "rgb": [[2, 0, 1]]}.get(model, [[0], [1, 2]])
        self._white, self._previews = 2**bits - 1, previews
        self._options = replace(
            options,
            channel_axis=0,
            data_range=options.data_range or self._white,
            mosaic=options.mosaic is True,
        )
        planes = sum(map(len, self._groups))
        if isinstance(options.sigma, tuple) and len(options.sigma) != planes:
            raise FileError(f"--sigma has {len(options.sigma)} numbers, for {planes} planes.")
        self.engine = Engine(options)
        self._streams: list[tuple[Share, Video, deque[Outcome]]] = []
        self._waiting: deque[Frame] = deque()
        self.description = ""
        self.preview: Any = None

    def frames(self, frames: Iterator[Frame]) -> Any:
        """A generator. Each frame's planes are written over with their result."""
        fields = False
        try:
            for frame in frames:
                # Once there are fields there always are, as some encoders mark frame by frame.
                has_fields = frame.interlaced and len(frame.planes[-1]) > 3
                if not self._streams or (has_fields and not fields):
                    yield from self._finished(ended=True)
                    self._start(fields := has_fields)
                self._waiting.append(frame)
                for share, stream, _ in self._streams:
                    stream.add(share.of(frame))
                yield from self._finished()
            yield from self._finished(ended=True)
        finally:
            self._close()

    def _start(self, fields: bool) -> None:
        self._close()
        halves = [slice(0, None, 2), slice(1, None, 2)] if fields else [slice(None)]
        for number, planes in enumerate(self._groups):
            options = self._options
            if isinstance(options.sigma, tuple):
                options = replace(options, sigma=options.sigma[number:][: len(planes)])
            if number:  # The two planes of chroma.
                strength = min(options.strength * options.chroma_strength, MAX_STRENGTH)
                options = replace(options, strength=strength)
            for rows in halves:
                self._streams.append((Share(planes, rows), Video(self.engine, options), deque()))

    def _close(self) -> None:
        while self._streams:
            self._streams.pop()[1].close()

    def _finished(self, ended: bool = False) -> Iterator[Frame]:
        for _, stream, ready in self._streams:
            ready.extend(stream.outcomes(ended))
        while self._waiting and all(ready for _, _, ready in self._streams):
            frame = self._waiting.popleft()
            if not self.description:
                self._describe(frame)
            for share, _, ready in self._streams:
                for index, plane in zip(share.planes, ready.popleft().result, strict=True):
                    np.minimum(plane, self._white, out=frame.planes[index][share.rows])
            yield frame

    def _describe(self, frame: Frame) -> None:
        share, stream, (outcome, *_) = self._streams[0]
        method = describe(stream.first, outcome.measurements)
        self.description = f"at first {method.replace(', so copied unchanged', '')}"
        if self._previews:
            self.preview = preview.draw(
                borrow_call(share.of(frame), Options(channel_axis=0)), outcome
            )


@contextlib.contextmanager
def _read_ahead(frames: Iterator[Frame], waits: bool) -> Iterator[Iterator[Frame]]:
    """The thread is left behind unless it `waits`, as a pipe may never give its next frame."""
    ready: queue.Queue[Any] = queue.Queue()
    room, stopped = threading.Semaphore(AHEAD), threading.Event()

    def read() -> None:
        try:
            while room.acquire() and not stopped.is_set():
                ready.put(frame := next(frames, None))
                if frame is None:
                    return
        except Exception as error:
            ready.put(error)

    def taken() -> Iterator[Frame]:
        while (item := ready.get()) is not None:
            if isinstance(item, Exception):
                raise item
            room.release()
            yield item

    thread = threading.Thread(target=read, daemon=True)
    thread.start()
    try:
        yield taken()
    finally:
        stopped.set()
        room.release()
        if waits:
            thread.join()


def _write_behind(
    frames: Iterator[Frame], write: Callable[[Frame], None], tick: Callable[[], Any]
) -> int:
    pool, count = ThreadPoolExecutor(1), 0
    writing: deque[Future[None]] = deque()
    try:
        for frame in frames:
            writing.append(pool.submit(write, frame))
            while writing and (len(writing) > AHEAD or writing[0].done()):
                writing.popleft().result()
            count += 1
            tick()
        for future in writing:
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)
    return count
