"""Runs the product's CUDA path under the real CuPy, with no GPU. docs/architecture.md says how."""

import ctypes
import os

from gpu_nlm.arrays import foreign
from gpu_nlm.backends.cuda import context

from . import gpus
from .gpus import machine


def install():
    """Put pretend GPUs under CuPy, for the rest of this process. They start switched off."""
    from cupy_backends.cuda.api import driver
    from cupy_backends.cuda.api import runtime as real_runtime

    from . import entries, launching, runtime

    os.environ["CUPY_CACHE_IN_MEMORY"] = "1"  # What was not compiled must not reach a real cache.
    os.environ["CUPY_ACCELERATORS"] = ""
    entries.replace(real_runtime, runtime.ENTRIES)
    entries.replace(driver, launching.ENTRIES)

    context.driver = lambda: runtime

    import cupy

    cupy.RawKernel = launching.checking(cupy.RawKernel)
    cupy.cuda.nvrtc = cupy.cuda.compiler.nvrtc = launching.for_cupy(cupy.cuda.nvrtc)
    pool = cupy.get_default_memory_pool()

    def allocate(size):
        """CuPy's own pool, with a note of its peak. What it hands out is poisoned with NaN."""
        memory, device = pool.malloc(size), gpus.current_device()
        machine.peak[device] = max(machine.peak[device], pool.used_bytes())
        if 0 < size < 2**30:  # Larger ones stay untouched, so that the system never backs them.
            address, stream = memory.ptr, gpus.stream_at(cupy.cuda.get_current_stream().ptr)
            stream.put(lambda: ctypes.memset(address, 0xFF, size))
        return memory

    cupy.cuda.set_allocator(allocate)


def switch_on():
    from . import runtime

    machine.__init__()
    machine.start_error, machine.driver_version, machine.earlier = None, 13000, set(runtime.memory)


def switch_off(cupy):
    """Finish all work, and leave CuPy as a new process would find it."""
    machine.errors.clear()
    machine.held_by_others.clear()
    for stream in gpus.streams.values():
        stream.graph = None
    machine.bus_ids = ["", ""]
    try:
        gpus.drain_all()
    finally:
        gpus.streams.clear()
        foreign._in_use.clear()
        context.spare_streams.clear()
        for device in (1, 0):
            gpus.local.device = device
            cupy.cuda.Stream.null.use()
            cupy.get_default_memory_pool().set_limit(size=0)
            cupy.get_default_memory_pool().free_all_blocks()
        cupy.get_default_pinned_memory_pool().free_all_blocks()
        machine.__init__()
