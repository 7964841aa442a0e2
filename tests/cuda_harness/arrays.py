"""cupy.ndarray and the functions on it, as far as gpu-nlm uses them.

Host and device arrays never mix, and every operation is queued on the current stream.
"""

import math
from types import SimpleNamespace

import numpy as np

from .gpus import Allocation, Device, machine


def empty(shape, dtype=float):
    dtype = np.dtype(dtype)
    if not dtype.isnative or dtype.itemsize > 8:
        raise TypeError(f"Unsupported dtype {dtype}")
    allocation = Allocation(math.prod(shape) * dtype.itemsize)
    return ndarray(allocation.memory.view(dtype).reshape(shape), allocation)


def empty_like(prototype, dtype=None):
    order = sorted(range(prototype.ndim), key=lambda axis: -abs(prototype.strides[axis]))
    result = empty([prototype.shape[axis] for axis in order], dtype or prototype.dtype)
    return result.transpose([order.index(axis) for axis in range(prototype.ndim)])


def asarray(a):
    if isinstance(a, ndarray):
        return a
    result = empty(a.shape, a.dtype.newbyteorder("="))
    target, staged = operand(result), a.copy()  # CuPy stages it in pinned memory, with no wait.
    machine.counts["uploaded"] += a.nbytes
    machine.stream.put(lambda: np.copyto(target, staged))
    return result


def broadcast_to(array, shape):
    return ndarray(np.broadcast_to(array._host, shape), array._allocation)


def from_dlpack(array):
    with Device(array.__dlpack_device__()[1]):
        return array.__dlpack__(stream=machine.stream.ptr or 1).array[...]


def operand(value):
    """What a queued operation may hold: the memory, but not the claim on it."""
    if isinstance(value, ndarray):
        if value._allocation.device != machine.device:
            raise ValueError("the array is not on the current device")
        return value._host
    if isinstance(value, int | float | np.generic):
        return value
    raise TypeError(f"Unsupported type {type(value)}")


def elementwise(function):
    def apply(*args, out=None):
        inputs = [operand(arg) for arg in args]
        with np.errstate(all="ignore"):
            dtype = function(
                *(np.ones(1, a.dtype) if isinstance(a, np.ndarray) else a for a in inputs)
            ).dtype
        if out is None:
            out = empty(np.broadcast_shapes(*map(np.shape, inputs)), dtype)
        if not np.can_cast(dtype, out.dtype, "same_kind"):
            raise TypeError(f"cannot cast {dtype} to {out.dtype}")
        target = operand(out)
        machine.launches.append((function.__name__, machine.device, machine.stream))
        machine.stream.put(lambda: np.copyto(target, function(*inputs)))
        return out

    return apply


class ndarray:
    __array_priority__ = 100
    __array_ufunc__ = None

    def __init__(self, host, allocation):
        self._host, self._allocation = host, allocation

    shape = property(lambda self: self._host.shape)
    strides = property(lambda self: self._host.strides)
    dtype = property(lambda self: self._host.dtype)
    ndim = property(lambda self: self._host.ndim)
    size = property(lambda self: self._host.size)
    nbytes = property(lambda self: self._host.nbytes)
    device = property(lambda self: Device(self._allocation.device))
    data = property(lambda self: SimpleNamespace(ptr=self._host.ctypes.data))

    def __len__(self):
        return len(self._host)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __bool__(self):
        raise TypeError("this would wait for the device: say so with .get()")

    def __dlpack_device__(self):
        return 2, self._allocation.device

    def __dlpack__(self, *, stream=None):
        machine.stream_at(stream).follow(machine.stream)
        return SimpleNamespace(array=self)

    def __getitem__(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        assert all(isinstance(i, int | slice | type(None) | type(...)) for i in parts), index
        return ndarray(self._host[index], self._allocation)

    def __setitem__(self, index, value):
        target, source = operand(self[index]), operand(value)
        machine.launches.append(("copy", machine.device, machine.stream))
        machine.stream.put(lambda: np.copyto(target, source, casting="unsafe"))

    def transpose(self, axes):
        return ndarray(self._host.transpose(axes), self._allocation)

    def reshape(self, shape):
        return ndarray(self._host.reshape(shape, copy=False), self._allocation)

    def astype(self, dtype, order="K", copy=True):
        if not copy and self.dtype == dtype and (order == "K" or self._host.flags.c_contiguous):
            return self
        like = SimpleNamespace(shape=self.shape, strides=self.strides, ndim=self.ndim, dtype=dtype)
        result = empty(self.shape, dtype) if order == "C" else empty_like(like)
        result[...] = self
        return result

    def min(self):
        return self._reduced(np.min, (), self.dtype)

    def max(self):
        return self._reduced(np.max, (), self.dtype)

    def _reduced(self, function, shape, dtype):
        result = empty(shape, dtype)
        source, target = operand(self), operand(result)
        machine.launches.append(("reduce", machine.device, machine.stream))
        machine.stream.put(lambda: np.copyto(target, function(source)))
        return result

    def copy(self):
        return self.astype(self.dtype, order="C")

    def set(self, arr):
        assert isinstance(arr, np.ndarray)
        assert (arr.shape, arr.dtype) == (self.shape, self.dtype)
        assert self._host.flags.c_contiguous
        machine.counts["uploaded"] += arr.nbytes
        if not machine.is_pinned(arr):  # CUDA may wait for the stream, then stages a copy.
            machine.counts["waits"] += 1
            arr = arr.copy()
        target = operand(self)
        machine.stream.put(lambda: np.copyto(target, arr))

    def get(self, out=None, blocking=True):
        out = np.empty(self.shape, self.dtype) if out is None else out
        assert (out.shape, out.dtype) == (self.shape, self.dtype)
        assert out.flags.c_contiguous
        source = operand(self if self._host.flags.c_contiguous else self.copy())
        machine.counts["downloaded"] += out.nbytes
        machine.stream.put(lambda: np.copyto(out, source))
        if blocking or not machine.is_pinned(out):
            machine.stream.synchronize()
        return out


def _define_operators():
    binary = {
        "add": np.add,
        "sub": np.subtract,
        "mul": np.multiply,
        "truediv": np.divide,
        "xor": np.bitwise_xor,
        "and": np.bitwise_and,
        "rshift": np.right_shift,
    }
    for name, function in binary.items():
        apply = elementwise(function)
        setattr(ndarray, f"__{name}__", lambda a, b, f=apply: f(a, b))
        setattr(ndarray, f"__r{name}__", lambda a, b, f=apply: f(b, a))
        setattr(ndarray, f"__i{name}__", lambda a, b, f=apply: f(a, b, out=a))
    for name, function in {"neg": np.negative, "invert": np.invert}.items():
        apply = elementwise(function)
        setattr(ndarray, f"__{name}__", lambda *args, f=apply: f(*args))


_define_operators()
