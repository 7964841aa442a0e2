"""What NVML says about the driver and the GPUs. It needs neither CuPy nor a CUDA context."""

import functools
import glob
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

PACKAGES = {
    "cuda12": ["cupy-cuda12x>=14", "nvidia-cuda-nvrtc-cu12", "nvidia-cuda-runtime-cu12"],
    "cuda13": ["cupy-cuda13x>=14", "nvidia-cuda-nvrtc==13.*", "nvidia-cuda-runtime==13.*"],
}
"""The extras in pyproject.toml."""

OLDEST_DRIVER = {"cuda12": 525, "cuda13": 580}


@dataclass(frozen=True)
class Gpu:
    """A field is None where the device does not support the query."""

    name: str | None
    uuid: str | None
    pci_bus_id: str | None
    compute_capability: tuple[int, int] | None
    memory_total: int | None
    memory_used: int | None
    load_percent: int | None


@dataclass(frozen=True)
class Machine:
    driver: str | None = None
    gpus: tuple[Gpu, ...] = ()
    nvml_error: str | None = None

    @property
    def extra(self) -> str | None:
        """The extra that suits this driver and all its GPUs. None with no driver, or too old."""
        major = int(self.driver.split(".")[0]) if self.driver else 0
        recent = all((gpu.compute_capability or (7, 5)) >= (7, 5) for gpu in self.gpus)
        if major >= OLDEST_DRIVER["cuda13"] and recent:
            return "cuda13"
        return "cuda12" if major >= OLDEST_DRIVER["cuda12"] else None

    @property
    def install_command(self) -> str | None:
        if self.extra is None:
            return None
        return "pip install " + " ".join(f'"{name}"' for name in PACKAGES[self.extra])

    def gpu_at(self, pci_bus_id: str) -> Gpu | None:
        """NVML and CUDA number the GPUs differently, so they are matched by their place on the bus.

        NVML writes the domain with eight digits and CUDA with four.
        """
        wanted = pci_bus_id[-12:].lower()
        return next((g for g in self.gpus if (g.pci_bus_id or "").lower().endswith(wanted)), None)


def inspect() -> Machine:
    try:
        import pynvml
    except ImportError:
        return Machine(nvml_error="pynvml is not installed. Run: pip install nvidia-ml-py")

    def ask(query: Callable[..., Any], *args: Any, field: str | None = None) -> Any:
        try:
            answer = query(*args)
        except pynvml.NVMLError:
            return None
        answer = getattr(answer, field) if field else answer
        return answer.decode() if isinstance(answer, bytes) else answer

    try:
        pynvml.nvmlInit()
    except pynvml.NVMLError as error:
        return Machine(nvml_error=str(error))
    try:
        count = ask(pynvml.nvmlDeviceGetCount) or 0
        handles = [ask(pynvml.nvmlDeviceGetHandleByIndex, index) for index in range(count)]
        gpus = [
            Gpu(
                ask(pynvml.nvmlDeviceGetName, handle),
                ask(pynvml.nvmlDeviceGetUUID, handle),
                ask(pynvml.nvmlDeviceGetPciInfo, handle, field="busId"),
                ask(pynvml.nvmlDeviceGetCudaComputeCapability, handle),
                ask(pynvml.nvmlDeviceGetMemoryInfo, handle, field="total"),
                ask(pynvml.nvmlDeviceGetMemoryInfo, handle, field="used"),
                ask(pynvml.nvmlDeviceGetUtilizationRates, handle, field="gpu"),
            )
            for handle in handles
            if handle is not None
        ]
        return Machine(ask(pynvml.nvmlSystemGetDriverVersion), tuple(gpus))
    finally:
        ask(pynvml.nvmlShutdown)


def hidden() -> bool:
    """Whether the user has asked CUDA to show no GPU."""
    return os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1")


@functools.cache
def gpu_expected() -> bool:
    """Whether there is a GPU that the user would expect us to use."""
    return not hidden() and bool(inspect().gpus or glob.glob("/dev/nvidia[0-9]*"))
