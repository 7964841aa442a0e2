"""Loads CuPy and finds a device, or says why not and what to do about it."""

import importlib.util
import os
import sys
import tempfile
from pathlib import Path
from types import ModuleType

from ..interface import BackendError
from . import machine

INSUFFICIENT_DRIVER, NO_DEVICE = 35, 100
"""cudaError_t values."""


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
            raise BackendError(
                f"CUDA does not start ({error}). Check that nvidia-smi works. A process forked "
                "after its parent used the GPU cannot use it: start workers with 'spawn'."
            ) from error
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
    """Import CuPy, and keep its kernels in memory if their folder cannot be written.

    CuPy makes that folder on import and writes to it on each compilation, and fails in both.
    """
    if sys.modules.get("cupy") is None and importlib.util.find_spec("cupy") is None:
        raise BackendError(f"CuPy is not installed. {install_advice()}")
    folder = os.environ.get("CUPY_CACHE_DIR", os.path.expanduser("~/.cupy/kernel_cache"))
    if not _writable(Path(folder)):
        os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
        if not os.path.isdir(folder):
            # Any folder that exists will do. With the cache in memory, nothing is read from it.
            os.environ["CUPY_CACHE_DIR"] = os.path.dirname(__file__)
    try:
        import cupy
    except (ImportError, OSError) as error:
        reason = f"CuPy cannot be imported ({first_line(error)})."
        raise BackendError(f"{reason} {install_advice()}") from error
    if int(cupy.__version__.split(".")[0]) < 14:
        raise BackendError(f"CuPy {cupy.__version__} is older than 14. {install_advice()}")
    return cupy


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
