"""Where a video's latest frames are held, and how frames get there and results come back."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..arrays.borrowing import callers_stream
from ..arrays.kinds import Foreign
from ..arrays.memory import library_of, on_device
from ..backends.cuda import Cuda, context, startup
from ..backends.interface import Array, Backend, DeviceArray
from .streams import LARGEST_FRAME, SLOTS_PER_DEVICE

if TYPE_CHECKING:
    from cupy.cuda import Stream

Receive = Callable[[], Array]


class RingBuffer:
    """Holds frames where they come from. Each is there twice, so that any run is one view."""

    in_flight = 0
    """How many rounds of work may be queued while the next frames are read."""

    def __init__(self, like: Foreign, frame: Array, reach: int, step: int) -> None:
        self._like, self._event = like, None
        self._length = 2 * reach + step * (1 + self.in_flight)
        self._ring = self._allocate(frame, (2, self._length, *frame.shape))

    def _allocate(self, frame: Array, shape: tuple[int, ...]) -> Array:
        return library_of(frame).empty(shape, frame.dtype)

    @contextlib.contextmanager
    def turn(self, *others: Foreign) -> Iterator[None]:
        """The context for all its other methods, and for work on its frames and those arrays."""
        with callers_stream(self._like, *others):
            self._catch_up()
            yield
            self._mark()  # The caller may be on another stream next time.

    def put(self, index: int, frame: Array) -> None:
        self._ring[:, index % self._length] = frame

    def frames(self, wanted: range) -> Array:
        start = wanted.start % self._length
        return self._ring.reshape(-1, *self._ring.shape[2:])[start : start + len(wanted)]

    def send_back(self, results: Array) -> Receive:
        return lambda: results

    def close(self) -> None:
        pass

    def _mark(self) -> None:
        if on_device(self._ring):
            self._event = library_of(self._ring).cuda.get_current_stream().record()

    def _catch_up(self) -> None:
        if self._event:
            library_of(self._ring).cuda.get_current_stream().wait_event(self._event)


class DeviceRingBuffer(RingBuffer):
    """Holds host frames on a GPU. Rounds take turns on some streams, so copies overlap kernels.

    A round waits for the uploads before it, and for nothing else. It has been received before a
    frame that it reads is overwritten.
    """

    in_flight = SLOTS_PER_DEVICE - 1

    def __init__(self, backend: Cuda, frame: np.ndarray, reach: int, step: int) -> None:
        self._backend, self._round = backend, 0
        with backend.active():
            self._streams = context.streams_for(self, backend.xp, backend.device, SLOTS_PER_DEVICE)
        self._pinned: list[np.ndarray] = []
        with self._on_stream():
            super().__init__(None, frame, reach, step)

    def _allocate(self, frame: Array, shape: tuple[int, ...]) -> Array:
        return self._backend.empty(shape, self._backend.held_as(frame.dtype))

    @contextlib.contextmanager
    def _on_stream(self) -> Iterator[None]:
        with self._backend.active(), context.on_stream(self._backend.xp, self._stream):
            yield

    @property
    def _stream(self) -> Stream:
        return self._streams[self._round % len(self._streams)]

    @contextlib.contextmanager
    def turn(self, *others: Foreign) -> Iterator[None]:
        with self._on_stream():
            self._catch_up()
            yield

    def put(self, index: int, frame: Array) -> None:
        staged, (first, second) = (
            self._pin(frame.shape, self._ring.dtype),
            self._ring[:, index % self._length],
        )
        staged[...] = frame
        first.set(staged)
        second[...] = first
        self._mark()

    def send_back(self, results: DeviceArray) -> Receive:
        down = self._pin(results.shape, results.dtype)
        results.get(out=down, blocking=False)
        stream, pinned, self._pinned = self._stream, self._pinned, []
        self._round += 1

        def receive() -> np.ndarray:
            stream.synchronize()
            return pinned[-1]  # Until now, the others had to stay as well.

        return receive

    def close(self) -> None:
        for stream in self._streams:
            stream.synchronize()

    def _pin(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        import cupyx

        try:
            self._pinned.append(cupyx.empty_pinned(shape, dtype))
        except self._backend.xp.cuda.runtime.CUDARuntimeError as error:
            if error.status != startup.OUT_OF_MEMORY:
                raise
            self._pinned.append(np.empty(shape, dtype))  # Slower, as the copy then waits.
        return self._pinned[-1]


def ring_buffer_for(
    backend: Backend, like: Foreign, frame: Array, reach: int, step: int
) -> RingBuffer:
    """A round filters `step` frames, and reads `reach` more on each side."""
    if isinstance(backend, Cuda) and not on_device(frame) and frame.nbytes <= LARGEST_FRAME:
        with contextlib.suppress(MemoryError):
            return DeviceRingBuffer(backend, frame, reach, step)
    return RingBuffer(like, frame, reach, step)
