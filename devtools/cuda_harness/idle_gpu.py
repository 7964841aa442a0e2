"""The real CuPy on a GPU that does nothing: launches and waits are noted, and nothing runs."""

import ctypes
import itertools
from types import ModuleType
from typing import Any

from gpu_nlm.backends import cuda

from . import entries

launches: list[str] = []
waits: list[int] = []

ATTRIBUTES = {75: 8, 76: 9, 8: 49152, 97: 101376, 81: 102400, 16: 58, 1: 1024, 10: 32, 115: 1}
"""Those of an sm_89 device, by their numbers in cudaDeviceAttr."""


def start() -> ModuleType:
    """CuPy, which must not have been imported yet."""
    from cupy_backends.cuda.api import driver, runtime

    libc, handles, names = ctypes.CDLL(None), itertools.count(4096, 16), {}
    libc.calloc.restype, libc.calloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t] * 2

    capturing: set[int] = set()

    def nothing(*_: Any) -> None:
        pass

    def handle(*_: Any) -> int:
        return next(handles)

    def allocate(size: int, *_: Any) -> int:
        return libc.calloc(size, 1)

    def function(_: int, name: str) -> int:
        names[found := next(handles)] = name
        return found

    def blocking_copy(target: int, source: int, size: int, _: int) -> None:
        ctypes.memmove(target, source, size)
        waits.append(0)

    def queued_copy(target: int, source: int, size: int, kind: int, _: int) -> None:
        if kind == runtime.memcpyDeviceToHost and size < 2**16:  # Short answers must be numbers.
            ctypes.memset(target, 0, size)

    ignored = ("setDevice", "_ensure_context", "free", "freeHost", "memsetAsync")
    ignored += ("eventRecord", "eventDestroy", "streamWaitEvent", "streamDestroy", "freeAsync")
    answers = {
        "getDevice": lambda: 0,
        "getDeviceCount": lambda: 1,
        "driverGetVersion": driver.get_build_version,
        "runtimeGetVersion": driver.get_build_version,
        "deviceGetAttribute": lambda attribute, _: ATTRIBUTES.get(attribute, 0),
        "memGetInfo": lambda: (2**34, 2**34),
        "streamIsCapturing": capturing.__contains__,
        "streamBeginCapture": capturing.add,
        "streamEndCapture": lambda stream: capturing.remove(stream) or 0,
        "graphInstantiate": lambda _: 0,
        "mallocAsync": handle,
        "pointerGetMemoryType": lambda _: runtime.memoryTypeDevice,
        "eventQuery": lambda _: 0,
        "eventCreateWithFlags": handle,
        "streamCreateWithFlags": handle,
        "streamCreateWithPriority": handle,
        "deviceGetPCIBusId": lambda _: "0000:00:00.0",
        "malloc": allocate,
        "hostAlloc": allocate,
        "memcpy": blocking_copy,
        "memcpyAsync": queued_copy,
        "streamSynchronize": waits.append,
        "eventSynchronize": waits.append,
    }
    entries.replace(runtime, dict.fromkeys(ignored, nothing) | answers)
    of_driver = {
        "moduleLoadData": handle,
        "moduleUnload": nothing,
        "moduleGetFunction": function,
        "funcSetAttribute": nothing,
        "launchKernel": lambda kernel, *_: launches.append(names[kernel]),
    }
    entries.replace(driver, of_driver)

    import cupy

    cuda.self_check = lambda _: 0.0  # No kernel runs, so it would fail.
    return cupy
