"""Finds what can run here, and why the rest cannot."""

import importlib.metadata
import platform
import sys
from dataclasses import asdict
from types import ModuleType
from typing import Any

from . import NAMES, cuda, select
from .check import self_check
from .cuda import machine
from .interface import TOLERANCE, BackendError


def examine(version: str) -> dict[str, Any]:
    found = machine.inspect()
    checks = {name: _check(name) for name in NAMES}
    versions: dict[str, str | None] = {"gpu-nlm": version, "python": platform.python_version()}
    versions |= {name: _installed(name) for name in ("numpy", "numba")}
    devices, cupy = [], None
    try:
        cupy = cuda.cupy()
    except BackendError:
        cupy = sys.modules.get("cupy")
    else:
        for index in range(cupy.cuda.runtime.getDeviceCount()):
            bus_id = cupy.cuda.Device(index).pci_bus_id
            gpu = found.gpu_at(bus_id)
            devices.append({"index": index, "pci_bus_id": bus_id, "name": gpu and gpu.name})
            devices[-1] |= _check("cuda", index)
    return {
        "versions": {**versions, "cupy": cupy and cupy.__version__, "nvrtc": _nvrtc_version(cupy)},
        "driver": found.driver,
        "nvml_error": found.nvml_error,
        "gpus": [asdict(gpu) for gpu in found.gpus],
        "cuda_devices": devices,
        "extra": found.extra,
        "install_command": found.install_command,
        "backends": checks,
        "auto": next(name for name, check in checks.items() if check["works"]),
    }


def _check(name: str, device: int | None = None) -> dict[str, Any]:
    try:
        error = self_check(select(name, device=device))
    except BackendError as problem:
        return {"works": False, "reason": str(problem), "self_check_error": None}
    reason = None if error <= TOLERANCE else f"It failed its self-check, by {error:.2g}."
    return {"works": reason is None, "reason": reason, "self_check_error": error}


def _installed(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _nvrtc_version(cupy: ModuleType | None) -> str | None:
    try:
        return ".".join(map(str, cupy.cuda.nvrtc.getVersion())) if cupy else None
    except (RuntimeError, OSError):
        return None
