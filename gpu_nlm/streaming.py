"""Streams host frames through GPUs, so that uploads, kernels and downloads overlap."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .backends.cuda import Cuda
from .backends.interface import Array
from .runner import run
from .task import Task

SLOTS_PER_DEVICE = 3
"""One frame going up, one being filtered and one coming down."""

LARGEST_FRAME = 256 * 2**20
"""Bytes. Pinned memory cannot be paged out, so larger frames take the ordinary way."""


class Slot:
    """A stream with its pinned buffers. It carries one frame at a time, from `send` to `receive`.

    All of a frame's work is on the one stream, so CuPy's pool, which reuses memory only within a
    stream, needs no events to keep it safe.
    """

    def __init__(self, backend: Cuda) -> None:
        self.backend = backend
        with backend.active():
            self.stream = backend.xp.cuda.Stream(non_blocking=True)
        self.pinned = np.empty((2, 0), np.uint8)

    def send(self, task: Task) -> np.ndarray:
        """Queue the frame's work. The array that this returns is valid after `receive`."""
        up, down = self._buffers(task.image)
        up[...] = task.image
        with self.backend.active(), self.stream:
            frame = self.backend.xp.empty(up.shape, up.dtype)
            frame.set(up)
            run(replace(task, image=frame), self.backend).get(out=down, blocking=False)
        return down

    def receive(self, down: np.ndarray, dtype: np.dtype) -> np.ndarray:
        self.stream.synchronize()
        return down.astype(dtype)

    def _buffers(self, frame: Array) -> Sequence[np.ndarray]:
        if self.pinned.shape[1] < frame.nbytes:
            import cupyx

            with self.backend.active():
                self.pinned = cupyx.empty_pinned((2, 512 * math.ceil(frame.nbytes / 512)), np.uint8)
        dtype = frame.dtype.newbyteorder("=")
        return [half[: frame.nbytes].view(dtype).reshape(frame.shape) for half in self.pinned]


def make_slots(backends: Sequence[Cuda]) -> list[Slot]:
    """Slots that alternate between the devices."""
    return [Slot(backend) for _ in range(SLOTS_PER_DEVICE) for backend in backends]
