"""A denoiser with fixed settings, for many images."""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields
from typing import Any, Literal

from . import backends, chunked, interop, streaming
from .backends import cuda
from .backends.interface import Backend
from .options import Options, integer
from .progress import Progress, reporting
from .runner import run
from .sampling import is_lazy
from .task import prepare


class Denoiser:
    """`denoise` with its settings checked once, and its kernels and buffers kept between calls.

    It takes `denoise`'s arguments, apart from those that belong to one image. `devices` lists the
    CUDA devices for host arrays, or is "all": `map` deals frames out to them, and a plain call uses
    the first. By default CuPy's current device is used. A device array is always filtered where it
    is, and with no GPU `devices` has no effect.

    One Denoiser may be used from several threads.

    >>> denoiser = Denoiser(sigma=12, preset="fast")
    >>> clean = denoiser(image)
    >>> for clean in denoiser.map(video):
    ...     pass
    """

    def __init__(
        self,
        sigma: Any = None,
        *,
        devices: Sequence[int] | Literal["all"] | None = None,
        **options: Any,
    ) -> None:
        if unknown := options.keys() - {field.name for field in fields(Options)}:
            raise TypeError(f"Denoiser has no setting {', '.join(map(repr, sorted(unknown)))}.")
        self._options = Options(sigma, **options)
        self._devices = _checked_devices(devices)
        self._idle_slots: list[list[streaming.Slot]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the settings alone, so that worker processes can be sent a Denoiser."""
        return functools.partial(Denoiser, devices=self._devices, **vars(self._options)), ()

    def __call__(
        self,
        image: Any,
        *,
        guide: Any = None,
        mask: Any = None,
        progress: bool | Progress | None = None,
        out: Any = None,
    ) -> Any:
        """Denoise one array. The arguments are those of `denoise`."""
        with reporting(progress) as report, interop.callers_stream(image):
            task = prepare(image, self._options, guide, mask, report)
            if is_lazy(task.image):
                if out is not None or report:
                    raise ValueError("out and progress are not for Dask arrays, which are lazy.")
                return chunked.lazily(task, self._options)
            target = None if out is None else interop.borrow_output(out, image, task.image)
            result = run(task, self._backend(interop.device_of(image)), target)
            if out is None:
                return interop.hand_back(result, image)
            return interop.finish_output(out, result, image)

    def map(self, frames: Iterable[Any]) -> Iterator[Any]:
        """Denoise each frame of any iterable, lazily and in order.

        On a GPU, up to three frames a device are read ahead, so that copying overlaps computing.
        Each is copied as it is read, so the source may reuse its buffer. An error is raised where
        its frame's result would have come, after all earlier results.
        """
        frames = iter(frames)
        first = self._backend(None)
        if not isinstance(first, cuda.Cuda):
            return (self(frame) for frame in frames)
        return self._stream(frames, first)

    def _backend(self, device: int | None) -> Backend:
        if device is None and isinstance(self._devices, tuple):
            device = self._devices[0]
        return backends.select(self._options.backend, self._options.threads, device)

    def _stream(self, frames: Iterator[Any], first: cuda.Cuda) -> Iterator[Any]:
        slots = self._take_slots(first)
        results: deque[Callable[[], Any]] = deque()
        try:
            for slot in itertools.cycle(slots):
                if len(results) == len(slots):
                    yield results.popleft()()
                try:
                    frame = next(frames)
                    receive = self._send(slot, frame)
                except StopIteration:
                    break
                except Exception:
                    while results:
                        yield results.popleft()()
                    raise
                if receive:
                    results.append(receive)
                    continue
                # What needs no slot, or does not fit one, goes the ordinary way in its turn.
                while results:
                    yield results.popleft()()
                yield self(frame)
            while results:
                yield results.popleft()()
        finally:
            for slot in slots:
                slot.stream.synchronize()
            self._idle_slots.append(slots)

    def _send(self, slot: streaming.Slot, frame: Any) -> Callable[[], Any] | None:
        """Start a frame, and return a function that waits for its result. None if it cannot go."""
        if interop.device_of(frame) is not None or is_lazy(frame):
            return None
        task = prepare(frame, self._options)
        if task.image.nbytes > streaming.LARGEST_FRAME:
            return None
        try:
            down = slot.send(task)
        except MemoryError:
            slot.stream.synchronize()
            return None
        return lambda: interop.hand_back(slot.receive(down, task.image.dtype), frame)

    def _take_slots(self, first: cuda.Cuda) -> list[streaming.Slot]:
        """The slots that an earlier `map` left, or new ones while those are in use."""
        indices = self._devices or [first.device]
        if isinstance(indices, str):
            indices = range(first.xp.cuda.runtime.getDeviceCount())
        try:
            slots = self._idle_slots.pop()
            if slots[0].backend.device == indices[0]:
                return slots
        except IndexError:
            pass
        return streaming.make_slots([cuda.Cuda(index) for index in indices])


def _checked_devices(devices: Any) -> Any:
    if devices is None or (isinstance(devices, str) and devices == "all"):
        return devices
    if isinstance(devices, str) or not isinstance(devices, Iterable):
        raise TypeError(f"devices must be a list of CUDA indices or 'all', not {devices!r}.")
    indices = tuple(integer("devices", index, 0, 1023) for index in devices)
    if not indices:
        raise ValueError("devices is empty. Name at least one, or pass None.")
    return indices
