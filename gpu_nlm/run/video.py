"""Denoises frames as they come, as `time_axis` would, and holds only those that it still needs."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import borrowing, layout
from ..arrays.kinds import Foreign
from ..arrays.memory import is_lazy, library_of
from ..backends.cuda import Cuda
from ..backends.interface import Array
from ..noise.model import NoiseModel
from ..plan.measurements import Measurements
from ..plan.options import Options
from . import execute
from .call import Call, Outcome, borrow_call
from .cuts import Cuts
from .engine import Engine
from .filtering import filter_planar, groups_for
from .measure import has_holes, measure, must_survey
from .ring_buffers import Receive, ring_buffer_for
from .scenes import Scenes

ENDLESS = 2**30
"""The frames that a map of the noise is taken to cover."""
FRAMES_A_ROUND, PIXELS_A_ROUND = 4, 2**23 + 2**20
"""The most that a file's round takes, for the sake of fewer launches."""


class FrameInfo(NamedTuple):
    """What is kept of one beside its pixels."""

    original: Foreign
    borrowed: Array
    """For its shape, type and order alone, as the source may have reused its memory."""
    holes: bool


def stream(engine: Engine, options: Options, frames: Iterable[Foreign]) -> Iterator[Outcome]:
    """An error in the source or in a frame is raised after the results of the frames before it."""
    video, remaining = Video(engine, options), iter(frames)
    try:
        while True:
            try:
                video.add(next(remaining))
            except StopIteration:
                break
            except Exception:
                yield from video.outcomes(ended=True)
                raise
            yield from video.outcomes()
        yield from video.outcomes(ended=True)
    finally:
        video.close()


class Video:
    """Call `add` with each frame, and take the `outcomes` after each.

    `for_a_file` spares the host's time where a GPU filters: several frames share their launches,
    and a result is a view of the pinned buffer that it came down in, so it should not be kept.
    """

    def __init__(self, engine: Engine, options: Options, for_a_file: bool = False) -> None:
        self._engine, self._options, self._for_a_file = engine, options, for_a_file
        self._added = self._queued = 0
        self._frames: dict[int, FrameInfo] = {}
        self._pending: deque[tuple[Receive, list[FrameInfo], Measurements]] = deque()
        self._scenes: list[Scenes] = []
        self._cuts = Cuts()

    def add(self, original: Foreign) -> None:
        if is_lazy(original):
            original = original.compute()
        with borrowing.callers_stream(original, self._options.sigma):
            frame = borrowing.borrow(original, f"frame {self._added}")
            if not self._added:
                self._start(original, frame)
            self._check(original, frame)
            planar = frame[(None,) * (5 - frame.ndim)]
            holes = borrowing.is_masked(original) or (
                self._given is not None and has_holes({"image": planar}, self._options.check_finite)
            )
        if isinstance(original, np.ndarray) and (holes or original.itemsize > 8):
            original = original.copy()  # Converting the result reads its mask, or its long floats.
        self._frames[self._added] = FrameInfo(original, frame, holes)
        with self._buffer.turn(self._options.sigma):
            self._buffer.put(self._added, frame)
            if self._given is None:
                self._measure(frame)
            borrowing.done_with(original)
        self._added += 1

    def outcomes(self, ended: bool = False) -> Iterator[Outcome]:
        """Those that are ready, or at the end all that remain."""
        while self._queued < self._added and (
            ended or self._added - self._queued >= self._reach + self._step
        ):
            self._queue(range(self._queued, min(self._queued + self._step, self._added)))
            while len(self._pending) > self._buffer.in_flight:
                yield from self._received()
        while ended and self._pending:
            yield from self._received()

    def close(self) -> None:
        if self._added:
            self._buffer.close()

    def _start(self, original: Foreign, frame: Array) -> None:
        self._options = _for_a_clip(self._options, frame.shape)
        self._kind = _kind_of(original, frame)
        twice = library_of(frame).broadcast_to(frame, (2, *frame.shape))
        self.first = call = self._call(twice, [FrameInfo(original, frame, False)] * 2)
        """A call on the first frame, which says how the clip is taken."""
        self._backend = self._engine.backend(borrowing.device_of(frame))
        self._given = None if must_survey(call) else measure(call)
        measured = self._given
        if measured is None:  # The reach is the same for any noise that may be found.
            any_noise = NoiseModel("gaussian", 1.0)
            options = replace(self._options, sigma=any_noise, noise=None, check_finite=False)
            measured = measure(call._replace(options=options))
        groups = groups_for(call.request, measured)
        self._reach = max(execute.halo_of(groups)[0], 1)
        # A window that stands still filters the frames of its halo too, so it takes more at once.
        wasteful = any(group.plan.halo[0] and not group.plan.searched for group in groups)
        self._step = 2 * self._reach if wasteful else 1
        if self._for_a_file and isinstance(self._backend, Cuda):
            self._step = max(self._step, min(PIXELS_A_ROUND // frame.size, FRAMES_A_ROUND))
        self._buffer = ring_buffer_for(self._backend, original, frame, self._reach, self._step)

    def _check(self, original: Foreign, frame: Array) -> None:
        if (kind := _kind_of(original, frame)) != self._kind:
            raise ValueError(
                f"Frame {self._added} is {kind}, but the first was {self._kind}. "
                "Start a new video where the frames change."
            )

    def _call(self, pixels: Array, frames: list[FrameInfo]) -> Call:
        """`pixels` has time as its first axis."""
        time, mask = self._options.time_axis or 0, None
        if any(borrowing.is_masked(frame.original) for frame in frames):
            masks = [np.ma.getmask(frame.original) for frame in frames]
            mask = ~np.stack([np.broadcast_to(one, pixels.shape[1:]) for one in masks], time)
        return borrow_call(library_of(pixels).moveaxis(pixels, 0, time), self._options, mask=mask)

    def _window(self, wanted: range) -> Call:
        return self._call(self._buffer.frames(wanted), [self._frames[index] for index in wanted])

    def _measure(self, frame: Array) -> None:
        """Frames with holes are all surveyed."""
        time = self._options.time_axis or 0
        planar = self.first.layout.planar(library_of(frame).moveaxis(frame[None], 0, time))
        measured = self._cuts.reusable(planar)
        if measured is None or measured.holes or self._has_holes(planar):
            call = self._window(range(max(self._added - 1, 0), self._added + 1))
            measured = measure(call._replace(last_frame=True), self._backend)
            measured = replace(measured, extent=(ENDLESS, *measured.extent[1:]))
            self._cuts.surveyed(measured)
        self._frames[self._added] = self._frames[self._added]._replace(holes=measured.holes)
        self._scenes = self._scenes or [Scenes() for _ in range(len(measured))]
        for item, scenes in enumerate(self._scenes):
            scenes.add(measured.of_items([item]) if len(measured) > 1 else measured)

    def _has_holes(self, planar: Array) -> bool:
        is_masked = self._frames[self._added].holes
        return is_masked or has_holes({"image": planar}, self._options.check_finite)

    def _queue(self, wanted: range) -> None:
        around = range(
            max(wanted.start - self._reach, 0), min(wanted.stop + self._reach, self._added)
        )
        holes = any(self._frames[index].holes for index in around)
        with self._buffer.turn(self._options.sigma):
            call, pixels = self._window(around), self._buffer.frames(wanted)
            results = library_of(pixels).empty(pixels.shape, call.dtype)
            in_order = library_of(pixels).moveaxis(results, 0, call.options.time_axis)
            with call.layout.planar_target(in_order) as target:
                for items, frames, measured in self._alike(wanted):
                    filter_planar(
                        {name: array[items] for name, array in call.arrays.items()},
                        target[items, :, frames.start - wanted.start : frames.stop - wanted.start],
                        call.request,
                        measured if measured.holes == holes else replace(measured, holes=holes),
                        self._backend,
                        execute.Region((around.start, 0, 0), frames.start - around.start),
                    )
            receive = self._buffer.send_back(results)
        self._pending.append((receive, [self._frames[index] for index in wanted], measured))
        self._queued = wanted.stop
        self._frames = {i: f for i, f in self._frames.items() if i >= wanted.stop - self._reach}

    def _alike(self, wanted: range) -> Iterator[tuple[slice, range, Measurements]]:
        """Items and frames that have the same measurements, and those."""
        if self._given is not None:
            yield slice(None), wanted, self._given
        for item, scenes in enumerate(self._scenes):
            items = slice(item, item + 1) if len(self._scenes) > 1 else slice(None)
            start = wanted.start
            for _, group in itertools.groupby([scenes.next() for _ in wanted], id):
                same = list(group)
                yield items, range(start, start + len(same)), same[0]
                start += len(same)

    def _received(self) -> Iterator[Outcome]:
        receive, frames, measured = self._pending.popleft()
        if self._for_a_file:
            return (Outcome(pixels, measured) for pixels in receive())
        outcomes, dtype = [], self._options.dtype
        for frame, pixels in zip(frames, receive(), strict=True):
            like = frame.original
            with borrowing.callers_stream(like):
                target, tensor = borrowing.new_result(like, frame.borrowed, self.first.dtype)
                target[...] = pixels
                result = borrowing.convert_like(target if tensor is None else tensor, like, dtype)
            outcomes.append(Outcome(result, measured))
        return iter(outcomes)


def _kind_of(original: Foreign, frame: Array) -> str:
    device = borrowing.device_of(original)
    return f"{frame.dtype.name} {frame.shape}" + ("" if device is None else f" on device {device}")


def _for_a_clip(options: Options, shape: tuple[int, ...]) -> Options:
    """Unless they name a time axis, the options count the axes of one frame."""
    if options.time_axis is not None:
        if not -len(shape) - 1 <= options.time_axis <= len(shape):
            raise ValueError(
                f"time_axis={options.time_axis} is out of range for frames of {shape}."
            )
        return options
    if layout.of_image(shape, *options.axes).third_axis:
        raise ValueError(
            f"A frame needs 2 spatial axes, but shape {shape} has 3. "
            "Name any others with channel_axis and batch_axis."
        )
    channel, batch = options.channel_axis, options.batch_axis
    return replace(
        options,
        time_axis=0,
        channel_axis=_behind_time(channel) if isinstance(channel, int) else channel,
        batch_axis=None if batch is None else tuple(map(_behind_time, np.ravel(batch).tolist())),
    )


def _behind_time(axis: int) -> int:
    return axis + 1 if axis >= 0 else axis
