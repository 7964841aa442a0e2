"""Pretend GPUs, whose streams put off their work.

Nothing runs until something waits for it, and then only what is waited for. So a missing wait, or
a buffer that is reused too early, gives a wrong result every time.
"""

import threading
from collections import Counter, deque

import numpy as np


class Stream:
    def __init__(self, device, ptr, is_blocking=False):
        self.device, self.ptr, self.is_blocking = device, ptr, is_blocking
        self.graph = None  # What it is being captured in.
        self._queue, self._finished, self._lock = deque(), 0, threading.RLock()

    def put(self, work):
        (self.graph.nodes if self.graph else self._queue).append(work)

    def mark(self):
        """How much work it has been given."""
        with self._lock:
            return self._finished + len(self._queue)

    def has_reached(self, mark):
        with self._lock:
            return self._finished >= mark

    @property
    def idle(self):
        return not self._queue

    def run_until(self, mark):
        with self._lock, np.errstate(all="ignore"):
            while self._finished < mark:
                self._finished += 1
                machine.ticks += 1
                try:
                    self._queue.popleft()()
                except AssertionError:  # As after a GPU's fault, the rest is not run.
                    self._finished += len(self._queue)
                    self._queue.clear()
                    raise

    def drain(self):
        self.run_until(self.mark())


class Machine:
    """What tests set, and then what they read. It starts with no driver."""

    def __init__(self):
        self.start_error, self.driver_version = 35, 0
        self.errors = {}  # The name of an entry of the runtime: the cudaError_t that it gives.
        self.bus_ids = ["0000:3B:00.0", "0000:AF:00.0"]
        self.capacity, self.compute_mode = 2**34, 0
        self.reported_free = None  # What mem_info says, where another process is about to take it.
        self.shared_per_block, self.shared_per_multiprocessor = 99 * 1024, 100 * 1024
        self.nvrtc_error = self.compile_error = None
        self.compiles_for_real = False  # NVRTC takes seconds, and the emulator has its own build.
        self.edit_source = lambda code: code
        self.blocks_to_run = lambda blocks: blocks
        self.held_by_others = set()  # Devices in exclusive mode, on which no context opens.

        self.contexts = set()  # The devices that have one.
        self.counts = Counter()  # waits, uploaded, downloaded, mallocs, compiles, pinned
        self.launches = []  # (name, device, stream)
        self.peak = Counter()  # Of what CuPy's pool has handed out, by device.
        self.ticks = 0
        self.earlier = set()  # The addresses of what other tests still hold, which takes no room.


machine = Machine()
local = threading.local()
streams = {}
"""By handle, and each device's default stream by (device,)."""


def current_device():
    return getattr(local, "device", 0)


def stream_at(handle):
    """0, and 1 and 2 as DLPack has them, mean the current device's default stream."""
    if handle > 2:
        return streams[handle]
    return streams.setdefault((current_device(),), Stream(current_device(), 0))


def drain_all():
    for stream in list(streams.values()):
        stream.drain()
