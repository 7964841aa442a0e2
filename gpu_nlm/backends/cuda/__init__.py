"""The `cuda` back end: launches the kernels in kernels/ through CuPy."""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from ..actions import (
    APART,
    BACKDROP_MARGIN,
    QUARTER,
    ROUGH,
    UNLIKE,
    Action,
    Blur,
    Conversion,
    Despike,
    Filter,
    Formula,
    Level,
    Load,
    MotionCompensate,
    Smoothed,
    Store,
    Tree,
    Wiener,
)
from ..check import self_check
from ..cpu import Cpu
from ..groups import Groups
from ..interface import (
    TOLERANCE,
    Array,
    Backend,
    BackendError,
    DeviceArray,
    Leaves,
    Place,
    Planes,
    Tick,
    as_device,
    warn_once,
)
from ..reference import Reference
from . import (
    arguments,
    capture,
    compensation,
    context,
    groups,
    launches,
    machine,
    reductions,
    startup,
    tiles,
)
from .arguments import (
    DESPIKING,
    LEVELLING,
    LOADING,
    OPERANDS,
    SHAPE,
    STORING,
    channels_of,
    is_wide,
    memory_order,
    real_of,
    strides_of,
    struct,
)
from .launches import Launch, Reads
from .sources import source

if TYPE_CHECKING:
    from cupy import RawKernel

T = TypeVar("T")

SMALL_CALL = 256 * 2**20
"""A call of fewer bytes is just tried, as asking what is free would take much of its time."""

_SINGLE_KERNELS: dict[type, str] = {
    Load: "load_pixels",
    Store: "store_pixels",
    Wiener: "wiener_shrink",
    Blur: "blur_axis",
    Despike: "despike_pixels",
    Level: "map_levels",
    Formula: "apply_formula",
    Smoothed: "smoothed_formula",
}

_outcomes: dict[int | None, Any] = {}
"""What loading CuPy (under None) and checking each device gave in this process."""


def _after_fork() -> None:
    used = _outcomes.keys() - {None}
    _outcomes.clear()
    if used:
        _outcomes[None] = startup.FORKED


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class Cuda(Backend):
    """Queues its work on one device's current stream, and waits only to hand data to the host."""

    name, fuses = "cuda", True

    def __init__(self, device: int | None = None) -> None:
        self.xp = cupy()
        try:
            self.device: int = self.xp.cuda.runtime.getDevice() if device is None else device
        except self.xp.cuda.runtime.CUDARuntimeError as cause:
            raise startup.explained("CUDA does not start", cause) from cause
        if capture.is_on() and self.device not in _outcomes:
            capture.refuse("it is the first on this device. Make the same call once beforehand")
        if not capture.is_on() and self._is_captured():
            capture.refuse(capture.ONLY_DENOISE)
        self.limits: launches.Device = _once(self.device, self._start)

    def _is_captured(self) -> bool:
        """A thread captures on its current device."""
        is_current = self.device == self.xp.cuda.runtime.getDevice()
        return is_current and capture.is_under_way(self.xp)

    def describe(self) -> str:
        name = _name_at(self.xp.cuda.Device(self.device).pci_bus_id)
        return f"cuda (device {self.device}" + (f", {name})" if name else ")")

    def load(
        self, load: Load, parameters: np.ndarray, place: Place, pixels: Array, mask: Array | None
    ) -> Array:
        conversion, shape = load.conversion, (place.count(pixels), *pixels.shape[2:])
        table = _conversion(conversion, parameters, place, is_wide(pixels.dtype))
        mask_type = None if mask is None else mask.dtype
        launch = launches.for_load(conversion, real_of(table), pixels.dtype, load.holes, mask_type)
        planes = self._planes(shape, len(conversion.channels) + int(load.holes))
        loading = struct(LOADING, *shape, strides_of(pixels), strides_of(mask), channels_of(mask))
        self.launch(
            launch, shape, loading, table.common, self._uploaded(table), pixels, mask, planes
        )
        return planes

    def store(
        self, store: Store, parameters: np.ndarray, place: Place, target: Array, *reads: Any
    ) -> None:
        pixels, valid = reads[0], reads[-1]
        wide = is_wide(pixels.dtype) or is_wide(target.dtype)
        table = _conversion(store.conversion, parameters, place, wide)
        launch = launches.for_store(store.conversion, real_of(table), pixels.dtype, target.dtype)
        part = (place.count(pixels), *target.shape[2:])
        whole, strides = (part[0], *pixels.shape[2:]), (strides_of(pixels), strides_of(target))
        storing = struct(STORING, *part, whole, *strides, place.corner, channels_of(valid))
        self.launch(launch, part, storing, table.common, self._uploaded(table), *reads, target)

    def filter(
        self, nlm: Filter, parameters: np.ndarray, place: Place, planes: Planes, tick: Tick
    ) -> Array:
        reads = Reads.of(tuple(map(channels_of, planes)), planes.values is planes.guide)
        steps = launches.for_filter(nlm, reads, self.limits)
        if steps[-1].file == "direct.cu":
            warn_once(_too_large(nlm))
        return self._filter(steps, nlm, parameters, planes)

    def grow(self, nlm: Filter, strength: np.void, guide: np.ndarray, blocks: np.ndarray) -> Leaves:
        try:
            return Cpu.grow(nlm, strength, guide, blocks)
        except BackendError:  # There is no Numba.
            return Reference.grow(nlm, strength, guide, blocks)

    def filter_leaves(
        self, nlm: Filter, parameters: np.ndarray, planes: Planes, leaves: Leaves
    ) -> Array:
        more = {name: self.fetch(array) for name, array in vars(leaves).items()}
        more["locality"] = np.float32(parameters["locality"][0] * planes.guide.shape[1])
        return self._filter(launches.for_leaves(nlm), nlm, parameters, planes, **more)

    def _filter(
        self,
        steps: tuple[Launch, ...],
        nlm: Filter,
        parameters: np.ndarray,
        planes: Planes,
        **more: object,
    ) -> Array:
        items, guide_channels, *sides = planes.guide.shape
        shape, value_channels = (items, *sides), planes.values.shape[1]
        problem = arguments.problem(nlm, planes.guide.shape, value_channels)
        table = arguments.weighting(parameters, nlm, guide_channels)
        named = {"table": self._uploaded(table), "common": table.common, **planes._asdict(), **more}
        for launch in steps:
            *read, written = launch.arguments
            result = self._planes(shape, launch.channels(nlm, value_channels))
            self.launch(launch, shape, problem, *map(named.get, read), result)
            named[written] = result
        return named["change"]

    def shrink(self, wiener: Wiener, parameters: np.ndarray, place: Place, planes: Planes) -> Array:
        launch = launches.for_wiener(
            wiener, planes.values is not planes.guide, planes.scale is not None, self.limits
        )
        shape, table = _channels_as_items(planes.values), arguments.spectra(parameters)
        bank = arguments.bank(wiener, planes.values.shape[1], place.origin)
        change = self.empty(planes.values.shape, np.float32)
        rows = self._uploaded(table)
        layers = (shape[0], -(-shape[1] // wiener.depth), *shape[2:])
        self.launch(
            launch, layers, struct(SHAPE, *shape), bank, rows, table.common, *planes, change
        )
        return change

    def blur(self, blur: Blur, values: Array) -> Array:
        shape, result = _channels_as_items(values), self.empty(values.shape, np.float32)
        bell = arguments.bell(blur)
        self.launch(launches.BLUR, shape, struct(SHAPE, *shape), bell, values, result)
        return result

    def despike(
        self, despike: Despike, parameters: np.ndarray, values: Array, scale: Array | None
    ) -> Array:
        shape, table = (len(values), *values.shape[2:]), arguments.numbers(parameters)
        despiking = struct(DESPIKING, *shape, values.shape[1], despike.together)
        rows, result = self._uploaded(table), self.empty(values.shape, np.float32)
        self.launch(launches.DESPIKE, shape, despiking, rows, table.common, values, scale, result)
        return result

    def apply(
        self, formula: Formula, parameters: np.ndarray, place: Place, *operands: Any
    ) -> Array:
        shape = (len(operands[0]), *operands[0].shape[2:])
        arrays = [*operands, *[None] * (6 - len(operands)), self._planes(shape, formula.channels)]
        table = arguments.numbers(parameters)
        self.launch(
            launches.for_formula(formula.name),
            shape,
            struct(SHAPE, *shape),
            struct(OPERANDS, tuple(map(channels_of, arrays)), place.origin),
            self._uploaded(table),
            table.common,
            *arrays,
        )
        return arrays[-1]

    def smoothed(self, action: Smoothed, parameters: np.ndarray, *reads: Any) -> Array:
        shape, table = (len(reads[0]), *reads[0].shape[2:]), arguments.both_numbers(parameters)
        channels = reads[0].shape[1], action.after.channels
        smoothing = struct(arguments.SMOOTHING, *shape, *channels, arguments.SMOOTHING_TAPS)
        launch, result = launches.for_smoothed(action), self._planes(shape, channels[1])
        self.launch(launch, shape, smoothing, self._uploaded(table), table.common, *reads, result)
        return result

    def level(self, level: Level, parameters: np.ndarray, place: Place, noisy: Array) -> Array:
        shape, by_item = (len(noisy), *noisy.shape[2:]), len(parameters) > 1
        where = place.origin, level.extent, parameters.shape[1:4]
        limits = APART, ROUGH, UNLIKE, QUARTER, BACKDROP_MARGIN
        levelling = struct(LEVELLING, *shape, noisy.shape[1], by_item, *where, *limits)
        grid, sigma = self.bytes_of(parameters.astype(np.float32)), self._planes(shape, 1)
        self.launch(launches.LEVELS, shape, levelling, grid, noisy, sigma)
        return sigma

    motion_compensate = compensation.motion_compensate
    refine = groups.refine
    survey = reductions.survey
    extremes = reductions.extremes

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        return self.xp.ndarray(shape, dtype)

    def bytes_of(self, table: np.ndarray) -> Array:
        """On the device. CuPy copies through a pinned buffer of its own, so nothing waits."""
        values, most = table.ravel().view(np.uint8), arguments.BYTES["values"].itemsize
        if not capture.is_on():
            return self.xp.asarray(values)
        written = self.empty(values.shape, np.uint8)
        for part in (slice(start, start + most) for start in range(0, len(values), most)):
            given = arguments.some_bytes(values[part])
            self.launch(launches.WRITE_BYTES, (1, 1, 1, 1), given, written[part])
        return written

    def launch(self, launch: Launch, shape: tuple[int, ...], *values: object) -> None:
        """`shape` is the items, depth, height and width that its tiles cover."""
        kernel, grid = _kernel(self.xp, self.device, launch), (launch.blocks(*shape),)
        kernel(grid, (launch.threads,), values, shared_mem=launch.shared_bytes)

    def _planes(self, shape: tuple[int, ...], channels: int) -> Array:
        return self.empty((shape[0], channels, *shape[1:]), np.float32)

    def _uploaded(self, table: arguments.Table) -> Array | None:
        return None if table.rows is None else self.bytes_of(table.rows)

    def scratch_planes(self, action: Action, channels: tuple[int, ...], shared: bool) -> int:
        if isinstance(action, Groups):
            return groups.SUM_PLANES * channels[0]
        if not isinstance(action, Filter):
            return super().scratch_planes(action, channels, shared)
        steps = launches.for_filter(action, Reads.of(channels, shared), self.limits)
        return sum(launch.channels(action, channels[1]) for launch in steps[:-1])

    def kernels(self, action: Action, channels: tuple[int, ...], shared: bool) -> list[str]:
        if isinstance(action, Filter):
            steps = launches.for_filter(action, Reads.of(channels, shared), self.limits)
            return [launch.kernel for launch in steps]
        if isinstance(action, Tree):
            return [launch.kernel for launch in launches.for_leaves(action.nlm)]
        if isinstance(action, Groups):
            return [launch.kernel for launch in groups.launches_for(action)]
        if isinstance(action, MotionCompensate):
            return compensation.KERNELS
        return [_SINGLE_KERNELS[type(action)]]

    def budget(self, wanted: int) -> int:
        if wanted <= SMALL_CALL or capture.is_on():
            return wanted
        return min(wanted, int(0.8 * context.free_bytes(self.xp, self.device)))

    def active(self) -> AbstractContextManager[object]:
        return context.on_device(self.xp, self.device)

    def owns(self, array: Array) -> bool:
        return isinstance(array, self.xp.ndarray)

    def held_as(self, dtype: np.dtype) -> np.dtype:
        return dtype.newbyteorder("=")

    def fetch(self, array: Array) -> Array:
        if self.owns(array):
            return array
        # Along an axis that is broadcast, one copy serves.
        distinct = array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]
        order = memory_order(distinct)
        host = np.ascontiguousarray(distinct.transpose(order), self.held_as(array.dtype))
        uploaded = self.empty(host.shape, host.dtype)
        uploaded.set(host)
        runtime = self.xp.cuda.runtime
        if runtime.pointerGetAttributes(host.ctypes.data).type == runtime.memoryTypeHost:
            # From pinned memory the copy is only queued, and the caller may soon change it.
            self.xp.cuda.get_current_stream().synchronize()
        uploaded = uploaded.transpose(np.argsort(order).tolist())
        return (
            uploaded if distinct.size == array.size else self.xp.broadcast_to(uploaded, array.shape)
        )

    def empty_like(self, array: Array, dtype: np.dtype) -> DeviceArray:
        return self.xp.empty_like(array, self.held_as(dtype))

    def deliver(self, target: Array, result: Array) -> None:
        if self.owns(target):
            target[...] = result
            return
        order = memory_order(result)
        target, result = target.transpose(order), result.transpose(order)
        if target.flags.c_contiguous and target.dtype == result.dtype:
            as_device(result).get(out=target)
        else:
            target[...] = as_device(result).get()

    def _start(self) -> launches.Device:
        runtime = self.xp.cuda.runtime
        count = runtime.getDeviceCount()
        if not 0 <= self.device < count:
            raise BackendError(f"There is no CUDA device {self.device}: CUDA sees {count}.")
        try:
            with self.active():
                asked_for, usual, in_all = (
                    runtime.deviceGetAttribute(attribute, self.device)
                    for attribute in (
                        runtime.cudaDevAttrMaxSharedMemoryPerBlockOptin,
                        runtime.cudaDevAttrMaxSharedMemoryPerBlock,
                        runtime.cudaDevAttrMaxSharedMemoryPerMultiprocessor,
                    )
                )
                self.limits = launches.Device(asked_for or usual, in_all)
                error = self_check(self)
        except Exception as cause:
            raise startup.explained(
                f"CUDA device {self.device} cannot run a kernel", cause
            ) from cause
        if not error <= TOLERANCE:
            raise BackendError(
                f"CUDA device {self.device} failed its self-check, by {error:.2g} of the data "
                "range. Update the driver, and report this with what `gpu-nlm doctor` prints."
            )
        return self.limits


def cupy() -> ModuleType:
    """CuPy, ready to use, or a BackendError."""
    return _once(None, startup.load_cupy)


def cupy_for_arrays() -> ModuleType:
    """Any CuPy that is imported will do to hold arrays, also one that cannot run our kernels."""
    return sys.modules.get("cupy") or cupy()


def _once(key: int | None, attempt: Callable[[], T]) -> T:
    if key not in _outcomes:
        try:
            _outcomes[key] = attempt()
        except BackendError as error:
            if not isinstance(error, startup.PassingError):
                _outcomes[key] = str(error)
            raise
    if isinstance(_outcomes[key], str):
        raise BackendError(_outcomes[key])
    return _outcomes[key]


@functools.cache
def _name_at(bus_id: str) -> str | None:
    """Asking starts and stops NVML, which is too slow to do for each file."""
    gpu = machine.inspect().gpu_at(bus_id)
    return gpu.name if gpu else None


@functools.cache
def _kernel(xp: ModuleType, device: int, launch: Launch) -> RawKernel:
    """Kept for each device, since the shared-memory limit is set on the current one only."""
    kernel = xp.RawKernel(source(launch.file), launch.kernel, options=launch.options)
    if launch.shared_bytes > 48 * 1024:
        kernel.max_dynamic_shared_size_bytes = launch.shared_bytes
    return kernel


def _conversion(
    conversion: Conversion, parameters: np.ndarray, place: Place, wide: bool
) -> arguments.Table:
    items = None if place.items is None else place.items.astype(np.int64).tobytes()
    return arguments.conversion(parameters, conversion, items, wide)


def _too_large(nlm: Filter) -> str:
    largest = (tiles.STREAMED_SIDE - tiles.STREAMED_LEAST) // (4 if nlm.patchwise else 2)
    return (
        f"patch_radius={max(nlm.patch_radius[1:])} is too large for the tiled GPU kernels here, so "
        f"a far slower one runs. A radius of up to {largest} always fits."
    )


def _channels_as_items(planes: Array) -> tuple[int, ...]:
    items, channels, *sides = planes.shape
    return items * channels, *sides
