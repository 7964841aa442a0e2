"""Takes a video through the filter, with decoding and encoding on threads beside it."""

import contextlib
import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from PIL import Image

from ..backends.cuda import Cuda
from ..io import FileError, video
from ..io.video import Clip, Frame
from ..plan.options import MAX_STRENGTH, Options
from ..run.call import Outcome, borrow_call
from ..run.video import Video
from . import preview
from .description import Description, describe
from .task import Result, Task

AHEAD = 3
"""Frames that wait to be filtered, and frames that wait to be encoded."""


class PlaneGroup(NamedTuple):
    """Samples of a frame that are filtered together."""

    planes: list[int]
    rows: slice

    def of(self, frame: Frame) -> np.ndarray:
        planes = [frame.planes[index][self.rows] for index in self.planes]
        return np.stack(planes) if len(planes) > 1 else planes[0][None]


class Filtered(NamedTuple):
    """A frame and its results. The thread that encodes it puts them together."""

    frame: Frame
    results: list[tuple[PlaneGroup, np.ndarray]]
    white: int

    def assembled(self) -> Frame:
        """Its planes are written over."""
        for group, result in self.results:
            for index, plane in zip(group.planes, result, strict=True):
                np.minimum(plane, self.white, out=self.frame.planes[index][group.rows])
        return self.frame


def denoise(task: Task) -> Result:
    settings, (source,), (target,) = task.settings, task.job.sources, task.job.targets
    options = settings.options
    settings.refuse_companions("video")
    if options.dtype or options.names_axes:
        raise FileError("a video keeps its own type and axes. Leave out `dtype` and any axis.")
    video.check_target(target, settings.encoding)
    with contextlib.ExitStack() as stack:
        backend = task.engine.backend()
        device = backend.device if isinstance(backend, Cuda) else None
        clip = stack.enter_context(video.reading(source, task.max_megapixels * 1e6, device))
        filter = ClipFilter(clip, task)
        write = stack.enter_context(video.writing(clip, target, settings.encoding, task.overwrite))
        task.on_start(backend.describe())
        frames = stack.enter_context(_read_ahead(clip.frames, waits=clip.source is not None))
        filtered = stack.enter_context(contextlib.closing(filter.frames(frames)))
        count = _write_behind(filtered, write, lambda done: task.on_progress(done, clip.count or 0))
    first = filter.description
    how = f"at first {first.found}, {first.method}".removesuffix(", ") if first else ""
    return Result(
        summary=f"{count} frames, {options.preset}, {how}; {clip.encoded_as}",
        noise=first.noise if first else None,
        pixels=count * clip.height * clip.width,
        advice=first.advice if first else "",
        notes=clip.notes,
        preview=filter.preview,
    )


class ClipFilter:
    """Luma, chroma and each field are clips of their own, with their own noise. Alpha is left."""

    def __init__(self, clip: Clip, task: Task) -> None:
        self._clip, self._task, options = clip, task, task.settings.options
        model, bits, _ = clip.samples
        self._groups = {"gray": [[0]], "rgb": [[2, 0, 1]]}.get(model, [[0], [1, 2]])
        self._white = 2**bits - 1
        self._options = replace(
            options,
            channel_axis=0,
            data_range=options.data_range or self._white,
            mosaic=options.mosaic is True,
        )
        planes = sum(map(len, self._groups))
        if isinstance(options.sigma, tuple | list) and len(options.sigma) != planes:
            raise FileError(f"`sigma` has {len(options.sigma)} numbers, for {planes} planes.")
        self._streams: list[tuple[PlaneGroup, Video, deque[Outcome]]] = []
        self._waiting: deque[Frame] = deque()
        self.description: Description | None = None
        self.preview: Image.Image | None = None

    def frames(self, frames: Iterator[Frame]) -> Generator[Filtered, None, None]:
        fields = False
        try:
            for frame in frames:
                # Once there are fields there always are, as some encoders mark frame by frame.
                has_fields = frame.interlaced and len(frame.planes[-1]) > 3
                if not self._streams or (has_fields and not fields):
                    yield from self._finished(ended=True)
                    self._start(fields := has_fields)
                self._waiting.append(frame)
                for group, stream, _ in self._streams:
                    stream.add(group.of(frame))
                yield from self._finished()
            yield from self._finished(ended=True)
        finally:
            self._close()

    def _start(self, fields: bool) -> None:
        self._close()
        halves = [slice(0, None, 2), slice(1, None, 2)] if fields else [slice(None)]
        for number, planes in enumerate(self._groups):
            options = self._options
            if isinstance(options.sigma, tuple | list):
                options = replace(options, sigma=options.sigma[number:][: len(planes)])
            if number and options.models:  # A model is the luma's, as `estimate` measures that.
                options = replace(options, noise=None)
            if number:  # The two planes of chroma.
                strength = min(options.strength * options.chroma_strength, MAX_STRENGTH)
                options = replace(options, strength=strength)
            for rows in halves:
                self._streams.append(
                    (
                        PlaneGroup(planes, rows),
                        Video(self._task.engine, options, for_a_file=True),
                        deque(),
                    )
                )

    def _close(self) -> None:
        while self._streams:
            self._streams.pop()[1].close()

    def _finished(self, ended: bool = False) -> Iterator[Filtered]:
        for _, stream, ready in self._streams:
            ready.extend(stream.outcomes(ended))
        while self._waiting and all(ready for _, _, ready in self._streams):
            frame = self._waiting.popleft()
            if not self.description:
                self._describe(frame)
            results = [(group, ready.popleft().result) for group, _, ready in self._streams]
            yield Filtered(frame, results, self._white)

    def _describe(self, frame: Frame) -> None:
        group, stream, (outcome, *_) = self._streams[0]
        self.description = describe(stream.first, [outcome.measurements])
        self._clip.record = self._task.settings.record(self.description.noise)
        if self._task.wants_preview:
            self.preview = preview.draw(
                borrow_call(group.of(frame), Options(channel_axis=0)), outcome
            )


@contextlib.contextmanager
def _read_ahead(frames: Iterator[Frame], waits: bool) -> Iterator[Iterator[Frame]]:
    """The thread is left behind unless it `waits`, as a pipe may never give its next frame."""
    ready: queue.Queue[Frame | Exception | None] = queue.Queue()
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
    frames: Iterator[Filtered], write: Callable[[Frame], None], tick: Callable[[int], None]
) -> int:
    pool, count = ThreadPoolExecutor(1), 0
    writing: deque[Future[None]] = deque()
    try:
        for frame in frames:
            writing.append(pool.submit(lambda one: write(one.assembled()), frame))
            while writing and (len(writing) > AHEAD or writing[0].done()):
                writing.popleft().result()
            count += 1
            tick(count)
        for future in writing:
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)
    return count
