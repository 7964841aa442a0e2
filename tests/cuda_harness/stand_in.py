"""A strict stand-in for CuPy. It has only what gpu-nlm uses, and test_cupy_surface.py checks
all of that against the real package.
"""

import functools
import weakref
from types import ModuleType, SimpleNamespace

import numpy as np

from . import arrays, emulator, gpus
from .gpus import machine

ELEMENTWISE = ["fmax"]
OTHERS = [
    "asarray",
    "broadcast_to",
    "empty",
    "empty_like",
    "from_dlpack",
    "ndarray",
]

C_TYPES = {
    "float": np.float32,
    "double": np.float64,
    "float16": np.float16,
    "signed char": np.int8,
    "unsigned char": np.uint8,
    "short int": np.int16,
    "short unsigned int": np.uint16,
    "int": np.int32,
    "unsigned int": np.uint32,
    "long long int": np.int64,
    "long long unsigned int": np.uint64,
}


@functools.cache
def _compiled(code, name, options, checks):
    return emulator.Kernel(code, name, options)


class RawKernel:
    """CuPy passes whatever it is given. This checks each argument against the compiled kernel."""

    def __init__(self, code, name, options=()):
        self._source, self._name = (machine.edit_source(code), name, tuple(options)), name
        self._shared_limits, self._devices = {}, set()

    @property
    def max_dynamic_shared_size_bytes(self):
        return self._shared_limits.get(machine.device, 48 * 1024)

    @max_dynamic_shared_size_bytes.setter
    def max_dynamic_shared_size_bytes(self, size):
        assert size <= machine.shared_per_block, "more shared memory than the device has"
        self._shared_limits[machine.device] = size

    def __call__(self, grid, block, args, *, shared_mem=0):
        if machine.compile_error:
            raise machine.compile_error
        machine.counts["compiles"] += machine.device not in self._devices
        self._devices.add(machine.device)
        kernel = _compiled(*self._source, emulator.checks)
        (blocks,), (threads,) = grid, block
        assert 0 < blocks < 2**31, f"a grid of {blocks} blocks"
        assert 0 < threads <= 1024, f"a block of {threads} threads"
        assert threads % 32 == 0
        assert shared_mem <= self.max_dynamic_shared_size_bytes, "too much shared memory"
        if len(args) != len(kernel.parameters):
            raise TypeError(f"{self._name} takes {len(kernel.parameters)} arguments")

        strided = kernel.parameters[0][0] in ("Loading", "Storing", "Surveying", "Walk")
        values = [
            _bytes(arg, *kind, strided) for arg, kind in zip(args, kernel.parameters, strict=True)
        ]
        buffers = [arrays.operand(arg) for arg in args if isinstance(arg, arrays.ndarray)]
        chosen = machine.blocks_to_run(range(blocks))
        machine.launches.append((self._name, machine.device, machine.stream))
        machine.stream.put(lambda: kernel.run(values, buffers, chosen, threads, shared_mem))


def _bytes(arg, c_type, size, strided):
    if c_type.endswith("*"):
        if arg is None:
            return bytes(size)
        # A table of structs comes as bytes, and so does any mask of one byte a pixel.
        wanted = C_TYPES.get(c_type.removeprefix("const ").removesuffix("*"), np.uint8)
        alike = ("u1", "i1", "?") if wanted is np.uint8 and strided else (wanted,)
        if not isinstance(arg, arrays.ndarray) or arg.dtype not in alike:
            raise TypeError(
                f"a {c_type} was given {type(arg).__name__} of {getattr(arg, 'dtype', '?')}"
            )
        if not (strided or arg._host.flags.c_contiguous):
            raise TypeError(f"a {c_type} was given an array with strides, which a kernel ignores")
        return np.uint64(arg.data.ptr).tobytes()
    if c_type in C_TYPES:
        fits = type(arg) is C_TYPES[c_type]
    else:
        fits = (
            isinstance(arg, np.ndarray)
            and arg.dtype.kind == "V"
            and (arg.size, arg.nbytes) == (1, size)
        )
    if not fits:
        raise TypeError(f"a {c_type} of {size} bytes was given {type(arg).__name__}")
    return arg.tobytes()


def _device_count():
    if machine.start_error:
        raise gpus.CUDARuntimeError(machine.start_error)
    return len(machine.bus_ids)


def _nvrtc_version():
    if machine.nvrtc_error:
        raise machine.nvrtc_error
    return 13, 0


def empty_pinned(shape, dtype=float):
    array = np.empty(shape, dtype)
    machine.counts["pinned"] += array.nbytes
    machine.pinned.append(weakref.ref(array))
    return array


def modules():
    """New `cupy` and `cupyx` modules, for sys.modules."""
    cupy, cupyx = ModuleType("cupy"), ModuleType("cupyx")
    for name in OTHERS:
        setattr(cupy, name, getattr(arrays, name))
    for name in ELEMENTWISE:
        setattr(cupy, name, arrays.elementwise(getattr(np, name)))
    cupy.__version__ = "14.0.0"
    cupy.RawKernel = RawKernel
    cupy.get_default_memory_pool = lambda: gpus.MemoryPool()
    cupy.cuda = SimpleNamespace(
        Device=gpus.Device,
        Stream=gpus.Stream,
        Event=gpus.Event,
        get_elapsed_time=gpus.get_elapsed_time,
        nvrtc=SimpleNamespace(getVersion=_nvrtc_version),
        runtime=SimpleNamespace(
            CUDARuntimeError=gpus.CUDARuntimeError,
            getDevice=lambda: machine.device,
            getDeviceCount=_device_count,
            driverGetVersion=lambda: machine.driver_version,
        ),
    )
    cupyx.empty_pinned = empty_pinned
    return {"cupy": cupy, "cupyx": cupyx}
