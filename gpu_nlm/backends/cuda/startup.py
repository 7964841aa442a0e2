"""Loads CuPy and finds a device, or says why not and what to do about it."""

import contextlib
import ctypes
import importlib.metadata
import importlib.util
import os
import sys
from pathlib import Path
from types import ModuleType

from ..caches import own_folder
from ..interface import BackendError
from . import machine

OUT_OF_MEMORY, NOT_INITIALISED, INSUFFICIENT_DRIVER, BUSY, NO_DEVICE = 2, 3, 35, 46, 100
"""cudaError_t values. The driver's CUresult has the same numbers."""

FORKED = "A process forked after its parent used the GPU cannot use it: start workers with 'spawn'."


class PassingError(BackendError):
    """The next call may find it gone, so it is not remembered."""


def explained(what: str, cause: Exception) -> BackendError:
    """One of CuPy's errors, which share no base class, with its cure."""
    status, reason = getattr(cause, "status", None), f"{what} ({first_line(cause)})."
    if isinstance(cause, MemoryError) or status == OUT_OF_MEMORY:
        return PassingError(f"{reason} Free some of its memory.")
    if status == BUSY:
        return PassingError(f"{reason} It is held by another process: see nvidia-smi.")
    if status == NOT_INITIALISED:
        return BackendError(f"{reason} Check that nvidia-smi works. {FORKED}")
    return BackendError(f"{reason} {_other_nvrtc() or install_advice()}")


def load_cupy() -> ModuleType:
    """CuPy, with a driver, a device and a compiler that it can use."""
    cupy = _import_cupy()
    runtime = cupy.cuda.runtime
    try:
        count = runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        if error.status == INSUFFICIENT_DRIVER:
            raise BackendError(_driver_problem(runtime.driverGetVersion())) from error
        if error.status != NO_DEVICE:
            raise explained("CUDA does not start", error) from error
        count = 0
    if count == 0:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        raise BackendError(
            "CUDA finds no device. "
            + (f"Check CUDA_VISIBLE_DEVICES, which is {visible!r}. " if visible is not None else "")
            + "In Docker, run with --gpus all."
        )
    try:
        cupy.cuda.nvrtc.getVersion()
    except (RuntimeError, OSError) as error:
        reason = f"NVRTC, the kernel compiler, does not load ({first_line(error)})."
        raise BackendError(f"{reason} {install_advice()}") from error
    return cupy


def install_advice() -> str:
    found = machine.inspect()
    if found.install_command:
        return f"With any other CuPy package removed, run: {found.install_command}"
    if found.driver:
        oldest = machine.OLDEST_DRIVER["cuda12"]
        return f"NVIDIA driver {found.driver} is too old: upgrade it to {oldest} or newer."
    return "With an NVIDIA GPU and its driver, install gpu-nlm's cuda12 or cuda13 extra."


def first_line(error: BaseException) -> str:
    return next((line for line in str(error).splitlines() if line.strip("= ")), repr(error))


def _driver_problem(driver_version: int) -> str:
    if driver_version == 0:
        return "No NVIDIA driver is loaded. Install one; in Docker, run with --gpus all."
    supported = f"{driver_version // 1000}.{driver_version % 1000 // 10}"
    return f"The driver supports CUDA {supported}, too old for this CuPy. {install_advice()}"


def _import_cupy() -> ModuleType:
    if sys.modules.get("cupy") is None and importlib.util.find_spec("cupy") is None:
        raise BackendError(f"CuPy is not installed. {install_advice()}")
    if "cupy" not in sys.modules:
        _choose_cache()
    if major := built_for():
        preload_nvrtc(major)
    try:
        import cupy
    except (ImportError, OSError) as error:
        reason = f"CuPy cannot be imported ({first_line(error)})."
        raise BackendError(f"{reason} {install_advice()}") from error
    if int(cupy.__version__.split(".")[0]) < 14:
        raise BackendError(f"CuPy {cupy.__version__} is older than 14. {install_advice()}")
    return cupy


def _choose_cache() -> None:
    """CuPy makes its folder on import and writes to it on each compilation, and fails in both."""
    wanted = os.environ.get("CUPY_CACHE_DIR", os.path.expanduser("~/.cupy/kernel_cache"))
    if (folder := own_folder(wanted)) is None:
        # Any folder that exists will do. With the cache in memory, nothing is read from it.
        os.environ["CUPY_CACHE_IN_MEMORY"], folder = "1", os.path.dirname(__file__)
    if folder != wanted:
        os.environ["CUPY_CACHE_DIR"] = folder


def built_for() -> int | None:
    """The major version of CUDA that the installed CuPy wheel is for."""
    for major in (12, 13):
        if any(importlib.metadata.distributions(name=f"cupy-cuda{major}x")):
            return major
    return None


def preload_nvrtc(major: int) -> None:
    """CuPy takes an NVRTC that is loaded already, and otherwise the newest that it finds.

    Another package may have installed NVRTC 13, which cannot compile for Maxwell to Volta.
    """
    name = f"lib/libnvrtc.so.{major}" if os.name == "posix" else f"bin/nvrtc64_{major}0_0.dll"
    for entry in sys.path:
        if (library := Path(entry, "nvidia", "cuda_nvrtc", name)).is_file():
            with contextlib.suppress(OSError):  # Then CuPy's own attempt says why.
                ctypes.CDLL(str(library))
            return


def _other_nvrtc() -> str | None:
    try:
        loaded, wanted = sys.modules["cupy"].cuda.nvrtc.getVersion()[0], built_for()
    except (KeyError, RuntimeError, OSError):
        return None
    if wanted in (None, loaded):
        return None
    return (
        f"NVRTC {loaded} was loaded, but this CuPy is for CUDA {wanted}. Uninstall the package "
        "that brought it, or call gpu-nlm before that is imported."
    )
