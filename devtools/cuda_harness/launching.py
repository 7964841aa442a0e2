"""The CUDA driver, for the real CuPy. Our kernels go to the emulator, with the bytes CuPy packed.

CuPy passes whatever it is given, so each argument is first checked against the compiled kernel.
"""

import ctypes
import functools
import itertools
from types import SimpleNamespace

import numpy as np
from cupy_backends.cuda.api import driver

from . import elementwise, emulator, graphs
from .gpus import current_device, local, machine, stream_at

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
TAKE_STRIDES = ("Loading", "Storing", "Surveying", "Walk")
"""The first parameters of the kernels that read pixels."""

_loaded, _handles = {}, itertools.count(4096, 16)
"""Modules and functions, by handle."""


@functools.cache
def _built(code, name, options, checks):
    return emulator.Kernel(code, name, options)


def checking(raw_kernel):
    """A subclass of CuPy's RawKernel that tells `launchKernel` what is launched, and on what."""

    class RawKernel(raw_kernel):
        def __call__(self, grid, block, args, **more):
            if machine.compile_error:
                raise machine.compile_error
            code = machine.edit_source(self.code)
            kernel = _built(code, self.name, self.options, emulator.checks)
            if len(args) != len(kernel.parameters):
                raise TypeError(f"{self.name} takes {len(kernel.parameters)} arguments")
            for arg, parameter in zip(args, kernel.parameters, strict=True):
                _check(arg, *parameter, strided=kernel.parameters[0][0] in TAKE_STRIDES)
            local.ours = (
                kernel,
                [_bounds(arg) for arg in args if hasattr(arg, "__cuda_array_interface__")],
            )
            try:
                super().__call__(grid, block, args, **more)
            finally:
                local.ours = None

    return RawKernel


def _check(arg, c_type, size, strided):
    if not c_type.endswith("*"):
        is_struct = isinstance(arg, np.ndarray) and arg.dtype.kind == "V"
        fits = (
            type(arg) is C_TYPES[c_type]
            if c_type in C_TYPES
            else is_struct and (arg.size, arg.nbytes) == (1, size)
        )
        if not fits:
            raise TypeError(f"a {c_type} of {size} bytes was given {type(arg).__name__}")
    elif arg is not None:
        # A table of structs comes as bytes, and so does any mask of one byte a pixel.
        wanted = C_TYPES.get(c_type.removeprefix("const ").removesuffix("*"), np.uint8)
        alike = ("u1", "i1", "?") if wanted is np.uint8 and strided else (wanted,)
        if not hasattr(arg, "__cuda_array_interface__") or arg.dtype not in alike:
            raise TypeError(
                f"a {c_type} was given {type(arg).__name__} of {getattr(arg, 'dtype', '?')}"
            )
        if not (strided or arg.flags.c_contiguous):
            raise TypeError(f"a {c_type} was given an array with strides, which a kernel ignores")
        assert arg.device.id == current_device(), "the array is on another device"


def _bounds(array):
    reaches = [(size - 1) * step for size, step in zip(array.shape, array.strides, strict=True)]
    back, forth = sum(min(r, 0) for r in reaches), sum(max(r, 0) for r in reaches)
    return array.data.ptr + back, array.data.ptr + forth + array.itemsize


def launchKernel(handle, blocks, rows, slabs, threads, high, deep, shared, on, parameters, _):
    function, stream = _loaded[handle], stream_at(on)
    assert function.device == stream.device == current_device(), "not on the current device"
    graphs.check_use_of(stream)
    assert (rows, slabs, high, deep) == (1, 1, 1, 1)
    assert 0 < blocks < 2**31, f"a grid of {blocks} blocks"
    assert 0 < threads <= 1024, f"a block of {threads} threads"
    assert shared <= function.shared_limit, "too much shared memory"
    addresses = ctypes.cast(parameters, ctypes.POINTER(ctypes.c_void_p))
    if getattr(local, "ours", None):
        assert threads % 32 == 0
        kernel, bounds = local.ours
        values = [
            ctypes.string_at(addresses[i], size) for i, (_, size) in enumerate(kernel.parameters)
        ]
        work = functools.partial(
            kernel.run, values, bounds, machine.blocks_to_run(range(blocks)), threads, shared
        )
    else:
        work = elementwise.work_of(function.name, function.source, addresses)
    machine.launches.append((function.name, stream.device, stream))
    stream.put(work)


def _load(**facts):
    _loaded[handle := next(_handles)] = SimpleNamespace(device=current_device(), **facts)
    return handle


def moduleLoadData(cubin):
    machine.counts["compiles"] += 1
    return _load(source=local.source)


def moduleGetFunction(module, name):
    return _load(source=_loaded[module].source, name=name, shared_limit=48 * 1024)


def funcSetAttribute(handle, attribute, value):
    assert attribute == driver.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
    assert value <= machine.shared_per_block, "more shared memory than the device has"
    _loaded[handle].shared_limit = value


ENTRIES = {
    entry.__name__: entry
    for entry in (launchKernel, moduleLoadData, moduleGetFunction, funcSetAttribute)
} | {"moduleUnload": lambda handle: None}


def for_cupy(nvrtc):
    """NVRTC as CuPy's compiler module sees it. It passes over kernels unless a test wants it."""

    def create(source, *more):
        local.source, local.skips = source, "__global__" in source and not machine.compiles_for_real
        return nvrtc.createProgram(source, *more)

    def version():
        if machine.nvrtc_error:
            raise machine.nvrtc_error
        return nvrtc.getVersion()

    changed = {
        "createProgram": create,
        "compileProgram": lambda *given: local.skips or nvrtc.compileProgram(*given),
        "getCUBIN": lambda program: b"skipped" if local.skips else nvrtc.getCUBIN(program),
        "getVersion": version,
    }
    return SimpleNamespace(**vars(nvrtc) | changed)
