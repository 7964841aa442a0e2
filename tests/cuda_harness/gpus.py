"""Pretend GPUs: streams that put off their work, and a memory pool like CuPy's.

Nothing runs until something waits for it, and then only what is waited for. So a missing wait, or
a buffer that is reused too early, gives a wrong result every time.
"""

import itertools
import math
import threading
import weakref
from collections import Counter, defaultdict, deque

import numpy as np


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"cudaError {status}")
        self.status = status


class OutOfMemoryError(MemoryError):
    pass


class Machine:
    """All the state. Tests set the first group of attributes and read the second."""

    def __init__(self):
        self.bus_ids = ["0000:3B:00.0", "0000:AF:00.0"]
        self.capacity = 2**34
        self.reported_free = None  # What mem_info says, where another process is about to take it.
        self.pool_limit = 0
        self.shared_per_block, self.shared_per_multiprocessor = 99 * 1024, 100 * 1024
        self.driver_version = 13000
        self.start_error = None
        self.nvrtc_error = self.compile_error = None
        self.edit_source = lambda code: code
        self.blocks_to_run = lambda blocks: blocks

        self.counts = Counter()  # waits, uploaded, downloaded, mallocs, compiles, pinned
        self.launches = []  # (name, device, stream)
        self.used, self.peak = Counter(), Counter()

        self.local = threading.local()
        self.streams = weakref.WeakValueDictionary()
        self.null_streams = {}
        self.spare = defaultdict(list)  # (device, stream, size): memory
        self.pinned = []
        self.ticks = 0

    @property
    def device(self):
        return getattr(self.local, "device", 0)

    @property
    def stream(self):
        chosen = getattr(self.local, "streams", {}).get(self.device)
        if chosen is None and self.device not in self.null_streams:
            self.null_streams[self.device] = Stream()
            self.null_streams[self.device].ptr = 0
        return chosen or self.null_streams[self.device]

    def stream_at(self, pointer):
        """The stream with this handle. 0 and DLPack's 1 both mean the default stream."""
        if pointer in (None, 0, 1):
            with _Chosen(None):
                return self.stream
        return self.streams[pointer]

    def spare_bytes(self, device):
        return sum(key[2] * len(kept) for key, kept in self.spare.items() if key[0] == device)

    def is_pinned(self, array):
        return any(np.may_share_memory(array, ref()) for ref in self.pinned if ref() is not None)


machine = Machine()


def reset():
    machine.__init__()
    return machine


class Allocation:
    """Memory that returns to its stream's pool with its last array, pending work or not."""

    def __init__(self, nbytes):
        device, size = machine.device, 512 * math.ceil(nbytes / 512)
        if machine.used[device] + size > min(machine.capacity, machine.pool_limit or math.inf):
            raise OutOfMemoryError(f"Out of memory allocating {size} bytes")
        self.device, self.size, self.used = device, size, machine.used
        self.home = machine.spare[device, machine.stream.ptr, size]
        reusable = [i for i, memory in enumerate(self.home) if len(memory) == nbytes]
        machine.counts["mallocs"] += not reusable
        self.memory = memory = self.home.pop(reusable[-1]) if reusable else np.empty(nbytes, "u1")
        machine.used[device] += size
        machine.peak[device] = max(machine.peak[device], machine.used[device])
        if nbytes < 2**30:  # Larger ones stay untouched, so that the system never backs them.
            machine.stream.put(lambda: memory.fill(0xFF))

    def __del__(self):
        if hasattr(self, "memory"):
            self.used[self.device] -= self.size
            self.home.append(self.memory)


class _Chosen:
    def __init__(self, stream):
        self.stream = stream

    def __enter__(self):
        chosen = machine.local.__dict__.setdefault("streams", {})
        self.device, self.before = machine.device, chosen.get(machine.device)
        chosen[self.device] = self.stream

    def __exit__(self, *error):
        machine.local.streams[self.device] = self.before


class Stream:
    _pointers = itertools.count(16, 16)

    def __init__(self, non_blocking=False):
        self.ptr, self._device = next(self._pointers), machine.device
        self._queue, self._finished, self._entered = deque(), 0, []
        self._lock = threading.RLock()
        machine.streams[self.ptr] = self

    @classmethod
    def from_external(cls, obj):
        version, pointer = obj.__cuda_stream__()
        assert version == 0
        return machine.stream_at(pointer)

    def __enter__(self):
        assert self._device == machine.device, "the stream belongs to another device"
        self._entered.append(_Chosen(self))
        self._entered[-1].__enter__()
        return self

    def __exit__(self, *error):
        self._entered.pop().__exit__()

    def synchronize(self):
        machine.counts["waits"] += 1
        self.run_until(self.mark())

    # The rest is not CuPy's.

    def put(self, work):
        self._queue.append(work)

    def mark(self):
        with self._lock:
            return self._finished + len(self._queue)

    def follow(self, other):
        """Later work on this stream waits for all that is now on the other."""
        if other is not self:
            mark = other.mark()
            self.put(lambda: other.run_until(mark))

    def run_until(self, mark):
        with self._lock, np.errstate(all="ignore"):
            while self._finished < mark:
                self._finished += 1
                machine.ticks += 1
                self._queue.popleft()()


class Event:
    """Its clock counts operations, so that a benchmark's logic can be tested. It is no timing."""

    def record(self):
        self._stream = machine.stream
        self._stream.put(lambda: setattr(self, "_tick", machine.ticks))
        self._mark = self._stream.mark()

    def synchronize(self):
        machine.counts["waits"] += 1
        self._stream.run_until(self._mark)


def get_elapsed_time(start_event, end_event):
    return float(end_event._tick - start_event._tick)


class Device:
    def __init__(self, device=None):
        self.id = machine.device if device is None else device

    def __enter__(self):
        if not 0 <= self.id < len(machine.bus_ids):
            raise CUDARuntimeError(101)
        self._before, machine.local.device = machine.device, self.id
        return self

    def __exit__(self, *error):
        machine.local.device = self._before

    @property
    def attributes(self):
        return {
            "MaxSharedMemoryPerBlock": 48 * 1024,
            "MaxSharedMemoryPerBlockOptin": machine.shared_per_block,
            "MaxSharedMemoryPerMultiprocessor": machine.shared_per_multiprocessor,
        }

    @property
    def mem_info(self):
        free = machine.capacity - machine.used[self.id] - machine.spare_bytes(self.id)
        return machine.reported_free or free, machine.capacity

    @property
    def pci_bus_id(self):
        return machine.bus_ids[self.id]


class MemoryPool:
    def get_limit(self):
        return machine.pool_limit

    def used_bytes(self):
        return machine.used[machine.device]

    def free_bytes(self):
        return machine.spare_bytes(machine.device)
