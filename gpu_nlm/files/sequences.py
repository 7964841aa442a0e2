"""Takes numbered pictures through the filter as one clip or one volume, a few at a time."""

import contextlib
import functools
import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from .. import io
from ..arrays import layout
from ..arrays.stored import StoredArray
from ..io import FileError
from ..io.picture import TooLarge
from ..plan.measurements import Measurements
from ..plan.options import Options
from ..run.call import Call, borrow_call
from ..run.chunks import filter_chunk, halo_for
from ..run.measure import measure
from ..run.video import Video
from . import pictures, preview
from .description import Description, describe
from .jobs import Job
from .overlap import read_ahead, write_behind
from .parts import Arranged
from .task import Result, Task

LEAST_PIXELS = 2**22
"""Of the slices that are filtered at once, unless their halo asks for more."""


class Member(NamedTuple):
    """One file. `planes` has each part that is filtered, as (channel, y, x) with NaN in holes."""

    target: Path
    opened: pictures.Opened
    planes: list[np.ndarray]

    @property
    def arranged(self) -> list[Arranged]:
        return [one for one in self.opened.arranged if not one.part.bilevel]

    @property
    def form(self) -> str:
        pixels = (one.part.pixels for one in self.arranged)
        return ", ".join(f"{array.dtype.name} {array.shape}" for array in pixels)


Finished = tuple[Member, list[np.ndarray]]
"""With a result for each of its planes."""


def denoise(task: Task) -> Result:
    options = task.settings.options
    task.settings.refuse("a sequence", "guide")
    if options.batch_axis is not None or options.time_axis is not None:
        raise FileError("`sequence` says what the files are. Leave out the batch and time axes.")
    sequence = _Sequence(task)
    filtered = sequence.in_time() if task.settings.sequence == "time" else sequence.in_depth()
    with contextlib.closing(filtered):
        total = len(task.job.sources)
        count = write_behind(filtered, sequence.write, lambda done: task.on_progress(done, total))
    found, what = sequence.description, "frames" if task.settings.sequence == "time" else "slices"
    if found is None:
        raise FileError(next(iter(sequence.left_out.values())))
    return Result(
        summary=f"{count} {what}, {options.preset}, {found}",
        noise=found.noise,
        pixels=sequence.pixels,
        advice=found.advice,
        notes=list(sequence.notes),
        preview=sequence.preview,
        left_out=sequence.left_out,
    )


class _Sequence:
    def __init__(self, task: Task) -> None:
        self._task, self._form = task, ""
        self.description: Description | None = None
        self.preview: Image.Image | None = None
        self.pixels = 0
        self.notes: dict[str, None] = {}
        self.left_out: dict[Path, str] = {}

    def in_time(self) -> Generator[Finished, None, None]:
        """Each part is a clip of its own. A frame that cannot be read is passed over."""
        streams: list[tuple[Video, deque[np.ndarray]]] = []
        waiting: deque[Member] = deque()
        with contextlib.ExitStack() as stack:
            members = stack.enter_context(read_ahead(self._readable(), waits=True))
            for member in itertools.chain(members, [None]):
                if member:
                    waiting.append(member)
                    for one in member.arranged[len(streams) :]:
                        stream = Video(self._task.engine, _options(one, channel_axis=0))
                        streams.append((stack.enter_context(contextlib.closing(stream)), deque()))
                    for (stream, _), planes in zip(streams, member.planes, strict=True):
                        stream.add(planes)
                for stream, ready in streams:
                    for result, measured in stream.outcomes(ended=member is None):
                        self._describe(stream.first, measured, waiting[0], result)
                        ready.append(result)
                while waiting and all(ready for _, ready in streams):
                    yield waiting.popleft(), [ready.popleft() for _, ready in streams]

    def in_depth(self) -> Generator[Finished, None, None]:
        """The whole volume is measured first, so the result is that of all slices at once."""
        count, first = len(self._task.job.sources), self._named(0)
        calls = [self._volume(first, number) for number in range(len(first.planes))]
        measured = list(map(measure, calls))
        halo = max(halo_for(c.request, m)[0] for c, m in zip(calls, measured, strict=True))
        step, held = max(2 * halo, LEAST_PIXELS // first.planes[0].size, 1), {0: first}
        for start in range(0, count, step):
            own = range(start, min(start + step, count))
            around = range(max(start - halo, 0), min(own.stop + halo, count))
            held = {index: held.get(index) or self._named(index) for index in around}
            results = []
            for number, (call, measurements) in enumerate(zip(calls, measured, strict=True)):
                slab = np.stack([member.planes[number] for member in held.values()], 1)[None]
                ranges = [own if axis == 2 else range(n) for axis, n in enumerate(slab.shape)]
                how = call.request, measurements, call.dtype, self._task.engine.backend()
                result = filter_chunk({"image": slab}, ranges, [0, 0, around.start, 0, 0], *how)
                results.append(result[0].swapaxes(0, 1))
            self._describe(calls[0], measured[0], held[start], results[0][0])
            for index, *planes in zip(own, *results, strict=True):
                yield held[index], planes

    def write(self, finished: Finished) -> None:
        member, results = finished
        picture, format, arranged = member.opened
        places = [place for place, one in enumerate(arranged) if not one.part.bilevel]
        for place, one, result in zip(places, member.arranged, results, strict=True):
            whole = one.array.astype(result.dtype)
            planar = layout.of_image(whole.shape, *one.options.axes).planar(whole)[0, :, 0]
            np.copyto(planar, result, where=np.isfinite(result))
            if one.changes(whole):
                picture.original = None
            picture.parts[place] = one.restored(whole)
            self.pixels += result[0].size
        picture.record = self._task.settings.record(self.description and self.description.noise)
        if self._task.overwrite or not member.target.exists():
            io.write(picture, member.target, format, self._task.overwrite)
            self.notes |= dict.fromkeys(picture.notes)

    def _readable(self) -> Iterator[Member]:
        for index, source in enumerate(self._task.job.sources):
            try:
                yield self._member(index)
            except FileError as error:
                if isinstance(error, TooLarge) and not self._form:
                    raise
                self.left_out[source] = str(error)

    def _named(self, index: int) -> Member:
        """An error says which file it is about."""
        try:
            return self._member(index)
        except TooLarge:
            raise
        except FileError as error:
            raise FileError(f"{self._task.job.sources[index].name}: {error}") from error

    def _member(self, index: int) -> Member:
        source, target = self._task.job.sources[index], self._task.job.targets[index]
        task = replace(self._task, job=Job((source,), (target,)))
        member = Member(target, pictures.opened(task, in_real_units=True), [])
        if not member.arranged:
            raise FileError("it is bilevel, so it has no noise to remove.")
        if not self._form:
            self._form = member.form
            task.on_start(task.engine.backend().describe())
        if member.form != self._form:
            raise FileError(f"it is {member.form}, but the first of its sequence is {self._form}.")
        member.planes.extend(_planes(task, one, n) for n, one in enumerate(member.arranged))
        return member

    def _volume(self, first: Member, number: int) -> Call:
        like = first.planes[number]
        read = functools.lru_cache(1)(lambda index: self._named(index).planes[number])
        slices = _Slices(read, (len(self._task.job.sources), *like.shape), like.dtype)
        options = _options(first.arranged[number], channel_axis=1, mosaic=False)
        return borrow_call(StoredArray.of(slices, (1, *like.shape), {}), options)

    def _describe(
        self, call: Call, measured: Measurements, member: Member, result: np.ndarray
    ) -> None:
        if self.description is None:
            self.description = describe(call, [measured])
            if self._task.wants_preview:
                old, new = (planes[None, :, None] for planes in (member.planes[0], result))
                self.preview = preview.draw(old, new, measured)


@dataclass
class _Slices:
    """Files as an array that reads them on demand."""

    read: Callable[[int], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.stack([self.read(z)[index[1:]] for z in range(self.shape[0])[index[0]]])

    def __setitem__(self, index: tuple[slice, ...], values: np.ndarray) -> None:
        raise TypeError("They are only read.")


def _planes(task: Task, one: Arranged, number: int) -> np.ndarray:
    """They are floats if any file of the kind could have holes, so that all are of one type."""
    call = borrow_call(
        one.array, one.options, mask=one.within(pictures.companions(task, one, number).get("mask"))
    )
    planar, part = call.arrays["image"], one.part
    if len(planar) * planar.shape[2] > 1:
        raise FileError("it holds several images, and `sequence` takes one from each file.")
    may_have_holes = part.alpha or part.nodata or "mask" in call.arrays
    planes = planar.astype(np.result_type(planar.dtype, "f4") if may_have_holes else planar.dtype)
    if "mask" in call.arrays:
        np.copyto(planes, np.nan, where=call.arrays["mask"] == 0)
    return planes[0, :, 0]


def _options(one: Arranged, channel_axis: int, mosaic: bool = True) -> Options:
    """For planes. Where they are floats for the sake of holes, so is the result."""
    options, has_bytes = one.options, one.array.dtype == np.uint8
    return replace(
        options,
        channel_axis=channel_axis,
        batch_axis=None,
        data_range=options.data_range or (255 if has_bytes else None),
        dtype=options.dtype if options.dtype and np.dtype(options.dtype).kind == "f" else None,
        mosaic=mosaic and options.mosaic,
    )
