"""Pretend array libraries on the pretend GPUs, with a stream and an allocator of their own.

Like PyTorch's and JAX's, the allocator takes freed memory to be ready for its own stream at once.
"""

import contextlib
from types import ModuleType, SimpleNamespace

import numpy as np

from gpu_nlm.backends import cuda
from gpu_nlm.backends.cuda.context import on_stream


class OutOfMemoryError(RuntimeError):
    pass


def begin_strict_capture(stream):
    """As PyTorch does. The mode that CuPy's own method passes on does not reach the harness."""
    runtime = cuda.cupy().cuda.runtime
    runtime.streamBeginCapture(stream.ptr, runtime.streamCaptureModeGlobal)


def dlpack_library():
    """It speaks only DLPack and the array API."""
    cupy, module = cuda.cupy(), ModuleType("foreign")
    module.stream, module.pool = cupy.cuda.Stream(non_blocking=True), cupy.cuda.MemoryPool()
    module.uint8 = np.uint8

    class Tensor:
        __module__ = "foreign"

        def __init__(self, array, allocated=False):
            self.array, self.dtype, self.allocated = array, array.dtype, allocated
            self.device, self.ndim = array.device.id, array.ndim

        def __dlpack_device__(self):
            return self.array.__dlpack_device__()

        def __dlpack__(self, **given):
            with on_stream(cupy, module.stream):
                return self.array.__dlpack__(**given)

        def __array_namespace__(self):
            return module

        def __getitem__(self, index):
            return Tensor(self.array[index])

        def read(self):
            with on_stream(cupy, module.stream):
                return self.array.get()

    def own(make):
        with on_stream(cupy, module.stream), cupy.cuda.using_allocator(module.pool.malloc):
            try:
                return Tensor(make(), allocated=True)
            except MemoryError as error:
                raise OutOfMemoryError(str(error)) from None

    def from_dlpack(array):
        array.__dlpack__(stream=module.stream.ptr)  # CuPy makes that stream wait for its own.
        return Tensor(array)

    module.Tensor, module.own, module.from_dlpack = Tensor, own, from_dlpack
    module.tensor = lambda values: own(lambda: cupy.asarray(values / 2) * 2.0)  # Still queued.
    module.empty = lambda shape, dtype, device: own(lambda: cupy.empty(shape, dtype))
    return module


def like_torch(on_default_stream=False):
    """What gpu-nlm uses of PyTorch on a GPU. A test checks the names against the real one."""
    cupy, module = cuda.cupy(), dlpack_library()
    if on_default_stream:
        module.stream = cupy.cuda.Stream.from_external(
            SimpleNamespace(__cuda_stream__=lambda: (0, 1))
        )
    tensor, export = module.Tensor, module.Tensor.__dlpack__

    def export_to(self, stream=None, **more):
        if stream == 2:
            raise BufferError("per-thread default stream is not supported.")
        return export(self, stream=stream, **more)

    @contextlib.contextmanager
    def graph(graphs):
        """Its memory comes from a pool of its own, and no other allocation is allowed."""
        private, usual = cupy.cuda.MemoryPool(), module.pool
        with on_stream(cupy, module.stream):
            private.malloc(2**24)
        module.pool = private
        begin_strict_capture(module.stream)
        try:
            yield
        finally:
            module.pool = usual
            graphs += module.stream.end_capture(), private

    tensor.__dlpack__, tensor.requires_grad = export_to, False
    tensor.detach = tensor.resolve_conj = tensor.resolve_neg = tensor.to = lambda self, *_: self
    tensor.is_neg = lambda self: False
    tensor.data_ptr = lambda self: self.array.data.ptr
    tensor.permute = lambda self, axes: tensor(self.array.transpose(axes), self.allocated)
    module.bfloat16, module.float16, module.float32 = object(), np.float16, np.float32
    module.cuda = SimpleNamespace(
        OutOfMemoryError=OutOfMemoryError,
        current_stream=lambda device: SimpleNamespace(
            cuda_stream=0 if on_default_stream else module.stream.ptr
        ),
        memory_reserved=lambda device: module.pool.total_bytes(),
        memory_allocated=lambda device: module.pool.used_bytes(),
        is_initialized=lambda: True,
        is_current_stream_capturing=lambda: module.stream.is_capturing(),
        graph=graph,
    )
    module.jit = SimpleNamespace(is_tracing=lambda: False)
    module._C = SimpleNamespace(
        _functorch=SimpleNamespace(is_functorch_wrapped_tensor=lambda tensor: False)
    )
    module.autograd = SimpleNamespace(
        graph=SimpleNamespace(increment_version=lambda tensor: None),
        forward_ad=SimpleNamespace(unpack_dual=lambda tensor: SimpleNamespace(tangent=None)),
    )
    return module
