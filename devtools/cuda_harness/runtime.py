"""The CUDA runtime, for the real CuPy on pretend GPUs. Device memory is host memory."""

import ctypes
import itertools
from types import SimpleNamespace

import numpy as np
from cupy_backends.cuda.api import _runtime_enum as enums
from cupy_backends.cuda.api import driver, runtime

from . import gpus, graphs
from .gpus import current_device, machine, stream_at

OUT_OF_MEMORY, BUSY, NO_SUCH_DEVICE, NOT_READY = 2, 46, 101, 600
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


def open_context(device=None):
    """Any use of a device does, and so does making it current."""
    device = current_device() if device is None else device
    if device in machine.held_by_others:
        raise runtime.CUDARuntimeError(BUSY)
    machine.contexts.add(device)


def cuDevicePrimaryCtxGetState(device, flags, active):
    active[0] = device in machine.contexts


def mallocAsync(size, handle):
    """Only as a graph's own memory, which holds nothing from one replay to the next."""
    graph, address = stream_at(handle).graph, _allocate(size, current_device())
    machine.earlier.add(address)
    graph.unfreed[address] = size
    graph.poison(address, size)
    return address


def freeAsync(address, handle):
    if graph := stream_at(handle).graph:
        graph.poison(address, graph.unfreed.pop(address))


def malloc(size):
    open_context()
    graphs.forbid_in_any(unless_relaxed=True)
    if allocated(current_device()) + size > machine.capacity:
        raise runtime.CUDARuntimeError(OUT_OF_MEMORY)
    machine.counts["mallocs"] += 1
    return _allocate(size, current_device())


def hostAlloc(size, flags):
    open_context()
    graphs.forbid_in_any(unless_relaxed=True)
    machine.counts["pinned"] += size
    return _allocate(size, HOST)


def free(address):
    graphs.forbid_in_any(unless_relaxed=True)
    gpus.drain_all()  # As cudaFree waits for the device.
    del memory[address]


def deviceSynchronize():
    open_context()
    graphs.forbid_in_any()
    gpus.drain_all()


def getDeviceCount():
    if machine.start_error:
        raise runtime.CUDARuntimeError(machine.start_error)
    return len(machine.bus_ids)


def setDevice(device):
    if not 0 <= device < len(machine.bus_ids):
        raise runtime.CUDARuntimeError(NO_SUCH_DEVICE)
    open_context(device)
    gpus.local.device = device


def deviceGetAttribute(attribute, device):
    of_sm_89 = {
        75: 8,
        76: 9,  # The compute capability, whose two names CuPy does not export.
        enums.cudaDevAttrMemoryPoolsSupported: 1,
        enums.cudaDevAttrComputeMode: machine.compute_mode,
        enums.cudaDevAttrMaxThreadsPerBlock: 1024,
        enums.cudaDevAttrMaxSharedMemoryPerBlock: 48 * 1024,
        enums.cudaDevAttrMaxSharedMemoryPerBlockOptin: machine.shared_per_block,
        enums.cudaDevAttrMaxSharedMemoryPerMultiprocessor: machine.shared_per_multiprocessor,
    }
    return of_sm_89.get(attribute, 0)


def memGetInfo():
    open_context()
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
    graphs.check_use_of(stream)
    if not (isinstance(origin, int) and isinstance(destination, int)):
        graphs.forbid(stream.graph)
    machine.counts["uploaded"] += size * (not isinstance(origin, int))
    machine.counts["downloaded"] += size * (not isinstance(destination, int))
    if origin == "pageable":
        machine.counts["waits"] += 1
        source = ctypes.string_at(source, size)
    stream.put(lambda: ctypes.memmove(target, source, size))
    if destination == "pageable":
        _wait(stream, stream.mark())


def memsetAsync(target, value, size, handle):
    stream_at(handle).put(lambda: ctypes.memset(target, value, size))


def memcpy(target, source, size, kind):
    memcpyAsync(target, source, size, kind, 0)
    stream_at(0).drain()


def _wait(stream, mark):
    """Waiting for what is known to be done costs nothing."""
    machine.counts["waits"] += not stream.has_reached(mark)
    stream.run_until(mark)


def streamCreate(flags, priority=0):
    open_context()
    handle = next(_handles)
    gpus.streams[handle] = gpus.Stream(current_device(), handle, flags == runtime.streamDefault)
    return handle


def streamSynchronize(handle):
    open_context()
    graphs.forbid(stream_at(handle).graph)
    _wait(stream_at(handle), stream_at(handle).mark())


def eventRecord(handle, stream_handle):
    """Its clock counts operations, so that a benchmark's logic can be tested. It is no timing."""
    stream = stream_at(stream_handle)
    event = _events[handle] = SimpleNamespace(stream=stream, mark=stream.mark() + 1)
    event.graph = stream.graph
    stream.put(lambda: setattr(event, "tick", machine.ticks))


def streamWaitEvent(handle, event_handle):
    event, stream = _events[event_handle], stream_at(handle)
    if stream.graph and event.graph is not stream.graph:
        stream.graph.breach(graphs.ISOLATION)
    if event.graph and not stream.graph:
        event.graph.error = graphs.UNJOINED
    elif event.stream is not stream:
        stream.put(lambda: event.stream.run_until(event.mark))


def eventSynchronize(handle):
    graphs.forbid(_events[handle].graph)
    _wait(_events[handle].stream, _events[handle].mark)


def eventQuery(handle):
    graphs.forbid(_events[handle].graph)
    return 0 if _events[handle].stream.has_reached(_events[handle].mark) else NOT_READY


def _may_fail(name, entry):
    def call(*arguments):
        if name in machine.errors:
            raise runtime.CUDARuntimeError(machine.errors[name])
        return entry(*arguments)

    return call


_NAMED = [malloc, hostAlloc, free, getDeviceCount, setDevice, deviceGetAttribute, memGetInfo]
_NAMED += [pointerGetMemoryType, pointerGetAttributes, memcpy, memcpyAsync]
_NAMED += [streamSynchronize, streamWaitEvent, eventRecord, eventQuery, eventSynchronize]
_NAMED += [deviceSynchronize, mallocAsync, freeAsync, memsetAsync]
_OTHERS = {
    "_ensure_context": open_context,
    "driverGetVersion": lambda: machine.driver_version,
    "runtimeGetVersion": driver.get_build_version,
    "getDevice": current_device,
    "deviceGetPCIBusId": lambda device: machine.bus_ids[device],
    "freeHost": free,
    "streamCreateWithFlags": streamCreate,
    "streamCreateWithPriority": streamCreate,
    "streamDestroy": lambda handle: None,
    "eventCreateWithFlags": lambda flags: next(_handles),
    "eventDestroy": lambda handle: _events.pop(handle, None) and None,
    "eventElapsedTime": lambda start, end: float(_events[end].tick - _events[start].tick),
}
ENTRIES = {
    name: _may_fail(name, entry)
    for name, entry in (
        {entry.__name__: entry for entry in _NAMED} | _OTHERS | graphs.ENTRIES
    ).items()
}
