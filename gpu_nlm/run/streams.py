"""Streams calls on host arrays through GPUs, so that uploads, kernels and downloads overlap."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import numpy as np

from ..arrays import borrowing
from ..backends.cuda import Cuda, context, startup
from ..backends.cuda.arguments import memory_order
from .call import Call, Outcome
from .filtering import filter_planar
from .measure import measure, must_survey

SLOTS_PER_DEVICE = 3
"""One frame going up, one being filtered and one coming down."""

LARGEST_FRAME = 256 * 2**20
"""Bytes. Pinned memory cannot be paged out, so larger frames take the ordinary way."""


class Slot:
    """A stream with its pinned buffers. It carries one frame at a time.

    All of a frame's work is on the one stream, so CuPy's pool, which reuses memory only within a
    stream, needs no events to keep it safe.
    """

    def __init__(self, backend: Cuda) -> None:
        self.backend = backend
        self.stream: Any = None
        self.pinned = np.empty((2, 0), np.uint8)

    def send(self, call: Call) -> Callable[[], Outcome] | None:
        """Queue the call's work, and return a function that waits for it. None if it cannot go."""
        if not isinstance(call.image, np.ndarray) or call.image.nbytes > LARGEST_FRAME:
            return None
        try:
            if self.stream is None:
                with self.backend.active():
                    (self.stream,) = context.streams_for(
                        self, self.backend.xp, self.backend.device, 1
                    )
            return self._queue(call)
        except (MemoryError, self.backend.xp.cuda.runtime.CUDARuntimeError) as error:
            # Pinned memory and streams run out with CUDA's own error.
            if getattr(error, "status", startup.OUT_OF_MEMORY) != startup.OUT_OF_MEMORY:
                raise
            self.wait()
            return None

    def wait(self) -> None:
        if self.stream is not None:
            self.stream.synchronize()

    def _queue(self, call: Call) -> Callable[[], Outcome]:
        order = memory_order(call.image)
        back = np.argsort(order).tolist()
        up, down = self._buffers(call.image.transpose(order), call.dtype)
        up[...] = call.image.transpose(order)
        with self.backend.active(), context.on_stream(self.backend.xp, self.stream):
            frame = self.backend.empty(up.shape, up.dtype)
            frame.set(up)
            image = frame.transpose(back)
            arrays = call.arrays | {"image": call.layout.planar(image)}
            uploaded = call._replace(image=image, arrays=arrays)
            # All else that is measured costs no wait on the host's copy.
            measurements = measure(uploaded if must_survey(call) else call)
            result = self.backend.empty_like(image, call.dtype)
            with call.layout.planar_target(result) as target:
                filter_planar(
                    arrays, target, call.request, measurements, self.backend, progress=call.progress
                )
            result.transpose(order).get(out=down, blocking=False)

        def receive() -> Outcome:
            self.stream.synchronize()
            result = call.image if call.expendable else np.empty_like(call.image, call.dtype)
            result[...] = down.transpose(back)
            return Outcome(
                borrowing.convert_like(result, call.original, call.options.dtype), measurements
            )

        return receive

    def _buffers(self, frame: np.ndarray, result: np.dtype) -> Sequence[np.ndarray]:
        dtypes = [dtype.newbyteorder("=") for dtype in (frame.dtype, result)]
        most = frame.size * max(dtype.itemsize for dtype in dtypes)
        if self.pinned.shape[1] < most:
            import cupyx

            with self.backend.active():
                self.pinned = cupyx.empty_pinned((2, 512 * math.ceil(most / 512)), np.uint8)
        halves = zip(self.pinned, dtypes, strict=True)
        return [half.view(dtype)[: frame.size].reshape(frame.shape) for half, dtype in halves]


class Streams:
    """Slots on some devices, kept from one `map` to the next. Several may run at once."""

    def __init__(self, devices: Sequence[int] | Literal["all"] | None = None) -> None:
        self.devices = devices
        self._idle: list[list[Slot]] = []

    def map(
        self, calls: Iterator[Call], first: Cuda, ordinary: Callable[[Call], Outcome]
    ) -> Iterator[Outcome]:
        """In order, errors too. What needs no slot, or fits none, goes the `ordinary` way."""
        slots = self._take(first)
        pending: deque[Callable[[], Outcome]] = deque()

        def drained() -> Iterator[Outcome]:
            while pending:
                yield pending.popleft()()

        try:
            for slot in itertools.cycle(slots):
                if len(pending) == len(slots):
                    yield pending.popleft()()
                try:
                    call = next(calls)
                    receive = slot.send(call)
                except StopIteration:
                    break
                except Exception:
                    yield from drained()
                    raise
                if receive:
                    pending.append(receive)
                else:
                    yield from drained()
                    yield ordinary(call)
            yield from drained()
        finally:
            for slot in slots:
                slot.wait()
            self._idle.append(slots)

    def _take(self, first: Cuda) -> list[Slot]:
        """The slots that an earlier `map` left, or new ones that alternate between the devices."""
        indices = self.devices or [first.device]
        if isinstance(indices, str):
            indices = range(first.xp.cuda.runtime.getDeviceCount())
        try:
            slots = self._idle.pop()
            if slots[0].backend.device == indices[0]:
                return slots
        except IndexError:
            pass
        backends = [Cuda(index) for index in indices]
        return [Slot(backend) for _ in range(SLOTS_PER_DEVICE) for backend in backends]
