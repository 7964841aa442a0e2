"""Picks a back end. Back ends differ in speed, never in the mathematics."""

from .cpu import Cpu
from .cuda import Cuda, machine
from .interface import Backend, BackendError, warn_once
from .reference import Reference

NAMES = ("cuda", "cpu", "numpy")


def select(name: str, threads: int | None = None, device: int | None = None) -> Backend:
    """The named back end, or for "auto" the first that works. `device` is a CUDA index."""
    if name == "cuda":
        return Cuda(device)
    if name == "cpu":
        return Cpu(threads)
    if name == "numpy":
        return Reference()
    try:
        return Cuda(device)
    except BackendError as error:
        if machine.gpu_expected():
            warn_once(f"gpu-nlm cannot use this machine's GPU and runs on the CPU. {error}")
    return on_host(threads)


def on_host(threads: int | None = None) -> Backend:
    try:
        return Cpu(threads)
    except BackendError as error:
        warn_once(f"gpu-nlm falls back on NumPy, which is far slower. {error}")
    return Reference()
