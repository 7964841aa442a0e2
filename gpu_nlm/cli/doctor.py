"""gpu-nlm doctor: what can run here, and why the rest cannot."""

import importlib.metadata
import json
import platform
import sys
from dataclasses import asdict
from typing import Any

import click

from .. import __version__, backends
from ..backends import cuda
from ..backends.check import self_check
from ..backends.cuda import machine
from ..backends.interface import TOLERANCE, BackendError
from . import flags


@click.command()
@flags.as_json
@click.option("--require", type=click.Choice(backends.NAMES), help="Exit with 1 unless it works.")
def doctor(as_json: bool, require: str | None) -> None:
    """Check each back end against the reference, and say how to mend what fails."""
    report = examine()
    click.echo(json.dumps(report, indent=2) if as_json else "\n".join(_lines(report)))
    if require and not report["backends"][require]["works"]:
        raise click.ClickException(
            f"The {require} back end does not work. {report['backends'][require]['reason']}"
        )


def examine() -> dict[str, Any]:
    found = machine.inspect()
    checks = {name: _check(name) for name in backends.NAMES}
    versions = {"gpu-nlm": __version__, "python": platform.python_version()}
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
        error = self_check(backends.select(name, device=device))
    except BackendError as problem:
        return {"works": False, "reason": str(problem), "self_check_error": None}
    reason = None if error <= TOLERANCE else f"It failed its self-check, by {error:.2g}."
    return {"works": reason is None, "reason": reason, "self_check_error": error}


def _installed(package: str) -> Any:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _nvrtc_version(cupy: Any) -> str | None:
    try:
        return ".".join(map(str, cupy.cuda.nvrtc.getVersion())) if cupy else None
    except (RuntimeError, OSError):
        return None


def _lines(report: dict[str, Any]) -> list[str]:
    def verdict(check: dict[str, Any]) -> str:
        if check["works"]:
            return f"works (self-check error {check['self_check_error']:.1e})"
        return f"cannot run. {check['reason']}"

    def known(value: Any, form: str, scale: float = 1) -> str:
        return "unknown" if value is None else form.format(value / scale)

    versions = [f"{name} {version or 'not found'}" for name, version in report["versions"].items()]
    missing = f"not found (NVML: {report['nvml_error']})"
    lines = [", ".join(versions), f"NVIDIA driver: {report['driver'] or missing}"]
    for gpu in report["gpus"]:
        capability = ".".join(map(str, gpu["compute_capability"] or ["unknown"]))
        memory = [known(gpu[part], "{:.1f} GiB", 2**30) for part in ("memory_used", "memory_total")]
        lines.append(
            f"GPU at {gpu['pci_bus_id']}: {gpu['name']}, compute capability {capability}, "
            f"memory {' of '.join(memory)}, load {known(gpu['load_percent'], '{:.0f}%')}"
        )
    for device in report["cuda_devices"]:
        place = f"{device['name'] or 'GPU'} at {device['pci_bus_id']}"
        lines.append(f"CUDA device {device['index']} ({place}): {verdict(device)}")
    if report["install_command"]:
        lines.append(f"For this driver: {report['install_command']}")
    lines += [f"{name}: {verdict(check)}" for name, check in report["backends"].items()]
    return [*lines, f"auto takes {report['auto']}"]
