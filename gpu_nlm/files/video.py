"""Takes a video through the filter, with decoding and encoding on threads beside it."""

import contextlib
import itertools
from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from PIL import Image

from ..backends.cuda import Cuda
from ..io import FileError, video
from ..io.picture import Part, Picture, guess_axes
from ..io.video import Clip, Frame
from ..plan.options import MAX_STRENGTH
from ..run.call import Outcome
from ..run.video import Video
from . import preview
from .description import Description, describe
from .overlap import read_ahead, write_behind
from .task import Result, Task
from .units import in_stored_units

DEPTHS = {"uint8": 8, "uint16": 16}


class PlaneGroup(NamedTuple):
    """Samples of a frame that are filtered together."""

    planes: list[int]
    rows: slice

    def of(self, frame: Frame) -> np.ndarray:
        planes = [frame.planes[index][self.rows] for index in self.planes]
        return np.stack(planes) if len(planes) > 1 else planes[0][None]

    def masked(self, frame: Frame, valid: np.ndarray) -> np.ndarray:
        """A sample of chroma takes part if all of its pixels do."""
        for axis, size in enumerate(frame.planes[self.planes[0]].shape):
            starts = np.arange(size) * -(-valid.shape[axis] // size)
            valid = (
                np.logical_and.reduceat(valid, starts, axis) if size < valid.shape[axis] else valid
            )
        planes = self.of(frame)
        return np.ma.array(planes, mask=np.broadcast_to(~valid[self.rows], planes.shape))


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
    settings.refuse("video", "guide")
    if options.names_axes:
        raise FileError("a video keeps its own axes. Leave out any axis.")
    if options.dtype not in (None, *DEPTHS):
        raise FileError("video holds integers. Pass `dtype=uint8` or `dtype=uint16`.")
    muxer = video.muxer_for(source, target, settings.encoding)
    with contextlib.ExitStack() as stack:
        backend = task.engine.backend()
        device = backend.device if isinstance(backend, Cuda) else None
        clip = stack.enter_context(video.reading(source, task.max_megapixels * 1e6, device))
        factor = video.change_depth(clip, DEPTHS[options.dtype]) if options.dtype else 1
        filter = ClipFilter(clip, task, factor)
        write = stack.enter_context(
            video.writing(clip, target, muxer, settings.encoding, task.overwrite)
        )
        task.on_start(backend.describe())
        frames = stack.enter_context(read_ahead(clip.frames, waits=clip.source is not None))
        filtered = stack.enter_context(contextlib.closing(filter.frames(frames)))
        count = write_behind(
            filtered,
            lambda frame: write(frame.assembled()),
            lambda done: task.on_progress(done, clip.count or 0),
        )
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

    def __init__(self, clip: Clip, task: Task, factor: float) -> None:
        """The clip's values are those of the file, times `factor`."""
        self._clip, self._task, options = clip, task, task.settings.options
        self._scale, self._masks = (1 / factor, 0), _masks(task, clip)
        if factor != 1:
            options = in_stored_units(options, *self._scale)
        model, bits, _ = clip.samples
        self._groups = {"gray": [[0]], "rgb": [[2, 0, 1]]}.get(model, [[0], [1, 2]])
        self._white = 2**bits - 1
        self._options = replace(
            options,
            channel_axis=0,
            dtype=None,
            data_range=options.data_range or self._white,
            mosaic=options.mosaic is True,
        )
        planes = sum(map(len, self._groups))
        if np.ndim(options.sigma) == 1 and len(options.sigma) != planes:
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
                valid = self._valid(frame)
                for group, stream, _ in self._streams:
                    stream.add(group.of(frame) if valid is None else group.masked(frame, valid))
                yield from self._finished()
            yield from self._finished(ended=True)
        finally:
            self._close()

    def _valid(self, frame: Frame) -> np.ndarray | None:
        """Where the mask lets pixels take part, and they are not wholly transparent."""
        valid = next(self._masks)
        if self._clip.samples.alpha and not (shown := frame.planes[-1] > 0).all() and shown.any():
            return shown if valid is None else valid & shown
        return valid

    def _start(self, fields: bool) -> None:
        self._close()
        halves = [slice(0, None, 2), slice(1, None, 2)] if fields else [slice(None)]
        for number, planes in enumerate(self._groups):
            options = self._options
            if np.ndim(options.sigma) == 1:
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
        self.description = describe(stream.first, [outcome.measurements], self._scale)
        self._clip.record = self._task.settings.record(self.description.noise)
        if self._task.wants_preview:
            old, new = (planes[None, :, None] for planes in (group.of(frame), outcome.result))
            self.preview = preview.draw(old, new, outcome.measurements, self._scale)


def _masks(task: Task, clip: Clip) -> Iterator[np.ndarray | None]:
    """For each frame. The user's is one picture for all, or a stack of one for each."""
    if (given := task.settings.companions.get("mask")) is None:
        return itertools.repeat(None)
    part = given.parts[0].ordered() if isinstance(given, Picture) else Part(given, None)
    pixels = part.pixels != 0
    if "S" in (part.axes or guess_axes(pixels)):
        pixels = pixels[..., : pixels.shape[-1] - part.alpha].any(-1)
    count = pixels.size // (clip.height * clip.width)
    if pixels.shape[-2:] != (clip.height, clip.width) or count not in (1, clip.count):
        raise FileError(
            f"`mask` has shape {pixels.shape}, but must be one picture of "
            f"{(clip.height, clip.width)}, or a stack with one for each frame."
        )
    return itertools.cycle(pixels.reshape(-1, clip.height, clip.width))
