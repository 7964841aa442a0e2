"""The CUDA runtime, for the real CuPy on pretend GPUs. Device memory is host memory."""

import ctypes
import itertools
from types import SimpleNamespace

import numpy as np
from cupy_backends.cuda.api import _runtime_enum as enums
from cupy_backends.cuda.api import driver, runtime

from . import gpus
from .gpus import current_device, machine, stream_at

OUT_OF_MEMORY, NO_SUCH_DEVICE, NOT_READY = 2, 101, 600
HOST = None

memory = {}
"""By address: the array that backs it, and its device or HOST."""
_events, _handles = {}, itertools.count(4096, 16)


def allocated(device):
    return sum(
        array.nbytes
        for at, (array, owner) in list(memory.items())
        if owner == device and at not in machine.earlier
    )


def _owner(address):
    """A device, HOST for pinned memory, or "pageable"."""
    for start, (array, owner) in list(memory.items()):
        if start <= address < start + array.nbytes:
            return owner
    return "pageable"


def _allocate(size, owner):
    array = np.empty(size, np.uint8)
    memory[array.ctypes.data] = array, owner
    return array.ctypes.data


def malloc(size):
    if allocated(current_device()) + size > machine.capacity:
        raise runtime.CUDARuntimeError(OUT_OF_MEMORY)
    machine.counts["mallocs"] += 1
    return _allocate(size, current_device())


def hostAlloc(size, flags):
    machine.counts["pinned"] += size
    return _allocate(size, HOST)


def free(address):
    gpus.drain_all()  # As cudaFree waits for the device.
    del memory[address]


def getDeviceCount():
    if machine.start_error:
        raise runtime.CUDARuntimeError(machine.start_error)
    return len(machine.bus_ids)


def setDevice(device):
    if not 0 <= device < len(machine.bus_ids):
        raise runtime.CUDARuntimeError(NO_SUCH_DEVICE)
    gpus.local.device = device


def deviceGetAttribute(attribute, device):
    of_sm_89 = {
        75: 8,
        76: 9,  # The compute capability, whose two names CuPy does not export.
        enums.cudaDevAttrComputeMode: machine.compute_mode,
        enums.cudaDevAttrMaxThreadsPerBlock: 1024,
        enums.cudaDevAttrMaxSharedMemoryPerBlock: 48 * 1024,
        enums.cudaDevAttrMaxSharedMemoryPerBlockOptin: machine.shared_per_block,
        enums.cudaDevAttrMaxSharedMemoryPerMultiprocessor: machine.shared_per_multiprocessor,
    }
    return of_sm_89.get(attribute, 0)


def memGetInfo():
    return machine.reported_free or machine.capacity - allocated(current_device()), machine.capacity


def pointerGetMemoryType(address):
    kinds = {"pageable": runtime.memoryTypeUnregistered, HOST: runtime.memoryTypeHost}
    return kinds.get(_owner(address), runtime.memoryTypeDevice)


def pointerGetAttributes(address):
    device = owner if isinstance(owner := _owner(address), int) else 0
    return runtime.PointerAttributes(device, address, address, pointerGetMemoryType(address))


def memcpyAsync(target, source, size, kind, handle):
    """With pageable memory, CUDA may wait for the stream, and is done with the memory on return."""
    stream, origin, destination = stream_at(handle), _owner(source), _owner(target)
    machine.counts["uploaded"] += size * (not isinstance(origin, int))
    machine.counts["downloaded"] += size * (not isinstance(destination, int))
    if origin == "pageable":
        machine.counts["waits"] += 1
        source = ctypes.string_at(source, size)
    stream.put(lambda: ctypes.memmove(target, source, size))
    if destination == "pageable":
        _wait(stream, stream.mark())


def memcpy(target, source, size, kind):
    memcpyAsync(target, source, size, kind, 0)
    stream_at(0).drain()


def _wait(stream, mark):
    """Waiting for what is known to be done costs nothing."""
    machine.counts["waits"] += not stream.has_reached(mark)
    stream.run_until(mark)


def streamCreate(*_):
    handle = next(_handles)
    gpus.streams[handle] = gpus.Stream(current_device(), handle)
    return handle


def streamSynchronize(handle):
    _wait(stream_at(handle), stream_at(handle).mark())


def eventRecord(handle, stream_handle):
    """Its clock counts operations, so that a benchmark's logic can be tested. It is no timing."""
    stream = stream_at(stream_handle)
    event = _events[handle] = SimpleNamespace(stream=stream, mark=stream.mark() + 1)
    stream.put(lambda: setattr(event, "tick", machine.ticks))


def streamWaitEvent(handle, event_handle):
    event = _events[event_handle]
    if event.stream is not stream_at(handle):
        stream_at(handle).put(lambda: event.stream.run_until(event.mark))


def eventQuery(handle):
    return 0 if _events[handle].stream.has_reached(_events[handle].mark) else NOT_READY


def _may_fail(name, entry):
    def call(*arguments):
        if name in machine.errors:
            raise runtime.CUDARuntimeError(machine.errors[name])
        return entry(*arguments)

    return call


_NAMED = [malloc, hostAlloc, free, getDeviceCount, setDevice, deviceGetAttribute, memGetInfo]
_NAMED += [pointerGetMemoryType, pointerGetAttributes, memcpy, memcpyAsync]
_NAMED += [streamSynchronize, streamWaitEvent, eventRecord, eventQuery]
_OTHERS = {
    "_ensure_context": lambda: None,
    "driverGetVersion": lambda: machine.driver_version,
    "runtimeGetVersion": driver.get_build_version,
    "getDevice": current_device,
    "deviceGetPCIBusId": lambda device: machine.bus_ids[device],
    "deviceSynchronize": gpus.drain_all,
    "freeHost": free,
    "streamCreateWithFlags": streamCreate,
    "streamCreateWithPriority": streamCreate,
    "streamDestroy": lambda handle: None,
    "streamIsCapturing": lambda handle: stream_at(handle).capturing,
    "streamBeginCapture": lambda handle, *_: setattr(stream_at(handle), "capturing", True),
    "streamEndCapture": lambda handle: setattr(stream_at(handle), "capturing", False) or 0,
    "eventCreateWithFlags": lambda flags: next(_handles),
    "eventDestroy": lambda handle: _events.pop(handle, None) and None,
    "eventSynchronize": lambda handle: _wait(_events[handle].stream, _events[handle].mark),
    "eventElapsedTime": lambda start, end: float(_events[end].tick - _events[start].tick),
}
ENTRIES = {
    name: _may_fail(name, entry)
    for name, entry in ({entry.__name__: entry for entry in _NAMED} | _OTHERS).items()
}
