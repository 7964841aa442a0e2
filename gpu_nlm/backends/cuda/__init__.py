"""The `cuda` back end: launches the kernels in kernels/ through CuPy."""

import functools
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from ..check import self_check
from ..interface import TOLERANCE, Array, Backend, BackendError, Filter, Leaves, Tick, Wiener
from . import machine, plan, startup
from .sources import source

T = TypeVar("T")

SMALL_JOB = 64 * 2**20
"""A job of fewer bytes is just tried, as asking what is free would take much of its time."""

_outcomes: dict[int | None, Any] = {}
"""What loading CuPy (under None) and checking each device gave in this process."""
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_outcomes.clear)


class Cuda(Backend):
    """Queues its work on one device's current stream, and waits only to hand data to the host."""

    name = "cuda"

    def __init__(self, device: int | None = None) -> None:
        self.xp = cupy()
        self.device: int = self.xp.cuda.runtime.getDevice() if device is None else device
        self.limits: plan.Device = _once(self.device, self._start)

    def describe(self) -> str:
        gpu = machine.inspect().gpu_at(self.xp.cuda.Device(self.device).pci_bus_id)
        return f"cuda (device {self.device}" + (f", {gpu.name})" if gpu and gpu.name else ")")

    def change(self, nlm: Filter, guide: Array, values: Array, tick: Tick) -> Array:
        separate = 0 if values is guide else values.shape[1]
        launches = plan.launches(nlm, guide.shape[1], separate, self.limits)
        return self._run(launches, nlm, guide, values)

    def change_in_leaves(self, nlm: Filter, guide: Array, values: Array, leaves: Leaves) -> Array:
        lists = {
            name: self.fetch(item) for name, item in vars(leaves).items() if name != "locality"
        }
        locality = np.float32(leaves.locality * guide.shape[1])
        return self._run(plan.leaf_launches(nlm), nlm, guide, values, locality=locality, **lists)

    def shrink(self, wiener: Wiener, guide: Array, values: Array) -> Array:
        planes = [array.reshape((-1, 1, *array.shape[2:])) for array in (guide, values)]
        no_filter = Filter((0, 0, 0), (0, 0, 0), 1.0)
        change = self._run(plan.wiener_launches(wiener), no_filter, *planes, bank=plan.bank(wiener))
        return change.reshape(values.shape)

    def _run(
        self, launches: list[plan.Launch], nlm: Filter, guide: Array, values: Array, **more: Any
    ) -> Array:
        problem = plan.problem(nlm, guide.shape, values.shape[1])
        arrays: dict[Any, Array] = {"guide": guide, "values": values, None: None, **more}
        for launch in launches:
            shape = (len(guide), launch.channels(nlm, values.shape[1]), *guide.shape[2:])
            arrays[launch.arrays[-1]] = self.xp.empty(shape, np.float32)
            _kernel(self.xp, self.device, launch)(
                (launch.blocks(guide.shape),),
                (launch.threads,),
                (problem, *(arrays[name] for name in launch.arrays)),
                shared_mem=launch.shared_bytes,
            )
        return arrays["change"]

    def planes_needed(self, nlm: Filter, guide_channels: int, separate_channels: int) -> int:
        launches = plan.launches(nlm, guide_channels, separate_channels, self.limits)
        return sum(step.channels(nlm, separate_channels or guide_channels) for step in launches)

    def budget(self, wanted: int) -> int:
        if wanted <= SMALL_JOB:
            return wanted
        pool = self.xp.get_default_memory_pool()
        free = self.xp.cuda.Device(self.device).mem_info[0] + pool.free_bytes()
        if pool.get_limit():
            free = min(free, pool.get_limit() - pool.used_bytes())
        return min(wanted, int(0.8 * free))

    def active(self) -> AbstractContextManager[Any]:
        return self.xp.cuda.Device(self.device)

    def fetch(self, array: Array) -> Array:
        if not isinstance(array, np.ndarray):
            return array
        order = _memory_order(array)
        host = np.ascontiguousarray(array.transpose(order), array.dtype.newbyteorder("="))
        uploaded = self.xp.empty(host.shape, host.dtype)
        uploaded.set(host)
        return uploaded.transpose([order.index(axis) for axis in range(array.ndim)])

    def store(self, target: Array, result: Array) -> None:
        if not isinstance(target, np.ndarray):
            target[...] = result
            return
        order = _memory_order(target)
        target = target.transpose(order)
        result = result.transpose(order).astype(target.dtype.newbyteorder("="), order="C")
        if target.flags.c_contiguous and target.dtype.isnative:
            result.get(out=target)
        else:
            target[...] = result.get()

    def _start(self) -> plan.Device:
        count = self.xp.cuda.runtime.getDeviceCount()
        if not 0 <= self.device < count:
            raise BackendError(f"There is no CUDA device {self.device}: CUDA sees {count}.")
        try:
            with self.active():
                attributes = self.xp.cuda.Device(self.device).attributes
                self.limits = plan.Device(
                    attributes["MaxSharedMemoryPerBlockOptin"]
                    or attributes["MaxSharedMemoryPerBlock"],
                    attributes["MaxSharedMemoryPerMultiprocessor"],
                )
                error = self_check(self)
        except Exception as cause:  # CuPy's errors share no base class.
            full = isinstance(cause, MemoryError) or "MemoryAllocation" in str(cause)
            cure = "Free some of its memory." if full else startup.install_advice()
            reason = f"CUDA device {self.device} cannot run a kernel ({startup.first_line(cause)})."
            raise BackendError(f"{reason} {cure}") from cause
        if not error <= TOLERANCE:
            raise BackendError(
                f"CUDA device {self.device} failed its self-check, by {error:.2g} of the data "
                "range. Update the driver, and report this with what `gpu-nlm doctor` prints."
            )
        return self.limits


def cupy() -> ModuleType:
    """CuPy, ready to use, or a BackendError."""
    return _once(None, startup.load_cupy)


def _once(key: int | None, attempt: Callable[[], T]) -> T:
    if key not in _outcomes:
        try:
            _outcomes[key] = attempt()
        except BackendError as error:
            if not isinstance(error.__cause__, MemoryError):  # That one may pass.
                _outcomes[key] = str(error)
            raise
    if isinstance(_outcomes[key], str):
        raise BackendError(_outcomes[key])
    return _outcomes[key]


@functools.cache
def _kernel(xp: ModuleType, device: int, launch: plan.Launch) -> Any:
    """Kept for each device, since the shared-memory limit is set on the current one only."""
    kernel = xp.RawKernel(source(launch.file), launch.kernel, options=launch.options)
    if launch.shared_bytes > 48 * 1024:
        kernel.max_dynamic_shared_size_bytes = launch.shared_bytes
    return kernel


def _memory_order(array: np.ndarray) -> list[int]:
    """Axes from slowest to fastest. Copies keep this order, so the GPU does the transposing."""
    return sorted(range(array.ndim), key=lambda axis: -abs(array.strides[axis]))
